package btrfs

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"sort"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The layout of a chunk item, which its stripes follow.
const (
	chunkLength      = 0
	chunkType        = 24
	chunkStripeCount = 44
	chunkSubStripes  = 46
	chunkItemBytes   = 48

	stripeDeviceNumber = 0
	stripeOffset       = 8
	stripeDeviceUUID   = 16
	stripeItemBytes    = 32
)

// The profiles in a chunk's type. The bits below them say what the chunk holds.
const (
	profileSingle  = 0
	profileRAID0   = 1 << 3
	profileRAID1   = 1 << 4
	profileDUP     = 1 << 5
	profileRAID10  = 1 << 6
	profileRAID5   = 1 << 7
	profileRAID6   = 1 << 8
	profileRAID1C3 = 1 << 9
	profileRAID1C4 = 1 << 10

	chunkContentBits = profileRAID0 - 1
)

const (
	// stripeUnitBytes is how much RAID0 and RAID10 put on a device before they go on to the next.
	stripeUnitBytes = 64 << 10
	maxCopies       = 4
	// maxAddress keeps the sum of any few addresses and lengths inside an int64.
	maxAddress = math.MaxInt64 / 4
)

// chunk maps a range of logical addresses.
type chunk struct {
	start, length uint64
	// Each run of copies stripes holds the same bytes. Several runs take turns.
	copies  int
	stripes []stripe
}

// stripe is a chunk's space on one device.
type stripe struct {
	deviceNumber uint64
	device       rangemap.Source // nil if it is missing or stale
	offset       int64
}

// chunkMap is in the order of the addresses.
type chunkMap []chunk

// loadChunks reads the chunk tree, through the chunks that the superblock holds.
func (f *fileSystem) loadChunks() error {
	for rest := f.super.systemChunks; len(rest) > 0; {
		if len(rest) < keyBytes {
			return filesystem.Damaged("the superblock's system chunks are cut off")
		}
		c, err := f.parseChunk(parseKey(rest).offset, rest[keyBytes:])
		if err != nil {
			return err
		}
		f.chunks = append(f.chunks, c)
		rest = rest[keyBytes+chunkItemBytes+len(c.stripes)*stripeItemBytes:]
	}
	sort.Slice(f.chunks, func(i, j int) bool { return f.chunks[i].start < f.chunks[j].start })

	var all chunkMap
	var damage error
	for item, err := range (tree{f, f.super.chunkTree}).series(chunkObject, typeChunk) {
		var c chunk
		if err == nil {
			c, err = f.parseChunk(item.offset, item.data)
		}
		switch {
		case errors.Is(err, errors.ErrUnsupported):
			return err
		case err != nil:
			damage = cmp.Or(damage, err)
		case len(all) > 0 && c.start-all[len(all)-1].start < all[len(all)-1].length:
			return filesystem.Damaged("two chunks claim the address %d", c.start)
		default:
			all = append(all, c)
		}
	}
	if damage != nil {
		if len(all) == 0 {
			return damage
		}
		f.warn("a part of the chunk tree cannot be read: %v", damage)
	}
	f.chunks = all
	return nil
}

func (f *fileSystem) parseChunk(start uint64, b []byte) (chunk, error) {
	malformed := func() (chunk, error) { return chunk{}, filesystem.Damaged("the chunk at %d is malformed", start) }
	if len(b) < chunkItemBytes {
		return malformed()
	}
	c := chunk{start: start, length: le.Uint64(b[chunkLength:])}
	count := int(le.Uint16(b[chunkStripeCount:]))
	switch profile := le.Uint64(b[chunkType:]) &^ chunkContentBits; profile {
	case profileSingle, profileDUP, profileRAID1, profileRAID1C3, profileRAID1C4:
		c.copies = count
	case profileRAID0:
		c.copies = 1
	case profileRAID10:
		c.copies = int(le.Uint16(b[chunkSubStripes:]))
	case profileRAID5:
		return chunk{}, filesystem.Unsupported("the Btrfs profile RAID5 is not supported")
	case profileRAID6:
		return chunk{}, filesystem.Unsupported("the Btrfs profile RAID6 is not supported")
	default:
		return chunk{}, filesystem.Unsupported("the unknown Btrfs profile %#x is not supported", profile)
	}
	if count == 0 || c.copies == 0 || c.copies > maxCopies || count%c.copies != 0 || len(b) < chunkItemBytes+count*stripeItemBytes ||
		max(c.start, c.length) > maxAddress || !f.sectorAligned(c.start|c.length) {
		return malformed()
	}
	for i := range count {
		s := b[chunkItemBytes+i*stripeItemBytes:]
		id, offset := deviceID{le.Uint64(s[stripeDeviceNumber:]), uuid(s[stripeDeviceUUID:])}, le.Uint64(s[stripeOffset:])
		if offset > maxAddress {
			return malformed()
		}
		c.stripes = append(c.stripes, stripe{id.number, f.device(id), int64(offset)})
	}
	return c, nil
}

func (f *fileSystem) sectorAligned(n uint64) bool { return n&uint64(f.super.sectorBytes-1) == 0 }

// placement is where the bytes from a logical address on lie.
type placement struct {
	copies [maxCopies]rangemap.Run
	count  int // at least 1
	length int64
}

// locate returns the copies of an address that are on devices at hand.
func (m chunkMap) locate(address uint64) (p placement, err error) {
	i := sort.Search(len(m), func(i int) bool { return m[i].start > address }) - 1
	if i < 0 || address-m[i].start >= m[i].length {
		return p, filesystem.Damaged("no chunk holds the address %d", address)
	}
	c := &m[i]
	skip, stripes := int64(address-c.start), c.stripes
	p.length = int64(c.length) - skip
	if width := int64(len(stripes) / c.copies); width > 1 {
		unit, inUnit := skip/stripeUnitBytes, skip%stripeUnitBytes
		stripes = stripes[int(unit%width)*c.copies:][:c.copies]
		skip, p.length = unit/width*stripeUnitBytes+inUnit, min(p.length, stripeUnitBytes-inUnit)
	}
	for _, s := range stripes {
		if s.device != nil {
			p.copies[p.count] = rangemap.At(s.device, s.offset+skip, p.length)
			p.count++
		}
	}
	if p.count == 0 {
		return p, fmt.Errorf("it lies on device %d of the Btrfs, which is missing or stale", stripes[0].deviceNumber)
	}
	return p, nil
}

// readBlock fills a node or a sector from the first copy that passes verify.
func (m chunkMap) readBlock(block []byte, address uint64, verify func([]byte) error) error {
	p, err := m.locate(address)
	if err != nil {
		return err
	}
	// Nodes that old versions of btrfs-convert wrote may straddle two stripes.
	head, tail := block[:min(int64(len(block)), p.length)], p
	if len(head) < len(block) {
		if tail, err = m.locate(address + uint64(len(head))); err != nil {
			return err
		}
	}
	var firstErr error
	for i, run := range p.copies[:p.count] {
		err := rangemap.ReadFull(run.From, head, run.Offset)
		if rest := tail.copies[i%tail.count]; err == nil && len(head) < len(block) {
			err = rangemap.ReadFull(rest.From, block[len(head):], rest.Offset)
		}
		if err == nil {
			err = verify(block)
		}
		if err == nil {
			return nil
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return firstErr
}
