package vhd

import (
	"bytes"
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	batEntryBytes = 4
	unusedBlock   = 0xffffffff
)

// sparse is a dynamic or differencing disk.
type sparse struct {
	*image
	writable    bool
	blockBytes  int64
	bitmapBytes int64 // with its padding
	blocks      int64 // that the BAT has for the disk
	// spare holds the entries that the BAT has past the end of the disk.
	spare *layer.Array
	// unlisted is the last, partial block if the writer rounded the BAT down, or -1.
	unlisted int64
	bitOrder layer.BitOrder
	metadata layer.Regions
	// overlapping returns, sorted, the sectors of blocks that lie over another.
	overlapping func() []uint32
	// footerRaw is the footer to write, with a right checksum.
	footerRaw []byte

	mu      sync.RWMutex // guards bat, bitmaps and end in a writable disk
	bat     *layer.Array
	bitmaps layer.Pages
	end     int64 // of the blocks, where the footer belongs

	growth growth
}

func newSparse(im *image, env *layer.Env) *sparse {
	h, f := im.header, im.file
	d := &sparse{image: im, writable: env.Writable, blockBytes: int64(h.BlockSize), end: f.Size(), bitmaps: layer.NewPages(env.Cache, f)}
	d.bitmapBytes = layer.RoundUp(layer.CeilDiv(d.blockBytes/sector, 8), sector)
	d.blocks = min(layer.CeilDiv(im.info.Size, d.blockBytes), int64(h.MaxTableEntries))
	d.bitOrder, d.unlisted = im.best.bitOrder(), -1
	if h.sound && im.info.Size%d.blockBytes != 0 && d.blocks == im.info.Size/d.blockBytes {
		d.unlisted, im.info.ReadOnly = d.blocks, "its block allocation table has no entry for the end of the disk"
	}
	if im.tail != nil {
		d.end = im.tail.offset
	}
	d.footerRaw = bytes.Clone(im.best.raw)
	be.PutUint32(d.footerRaw[footerChecksumAt:], checksum(d.footerRaw, footerChecksumAt))

	table := layer.Offset(h.TableOffset)
	d.bat = layer.NewArray(env.Cache, f, table, d.blocks, layer.BigEndian32)
	d.spare = layer.NewArray(env.Cache, f, d.bat.Offset(d.blocks), min(int64(h.MaxTableEntries)-d.blocks, maxBlocks), layer.BigEndian32)
	spans := []layer.Span{{End: footerBytes}, {Start: h.offset, End: h.offset + headerBytes}}
	if layer.NewRegions(spans...).Overlaps(table, batEntryBytes*d.blocks) {
		d.blocks = 0
	}
	spans = append(spans, layer.Span{Start: table, End: table + layer.RoundUp(batEntryBytes*d.blocks, sector)})
	for _, l := range h.Locators {
		if span, ok := l.span(f); ok && im.info.Parent != nil { // other disks may have stale ones
			spans = append(spans, span)
		}
	}
	d.metadata = layer.NewRegions(spans...)
	d.overlapping = sync.OnceValue(func() []uint32 { return d.bat.Contested(d.claim) })
	return d
}

// claim returns the sectors that a BAT entry takes, unless it is unused or
// refused for another reason.
func (d *sparse) claim(block int64, entry uint64) (start, sectors uint32) {
	at, size := int64(entry)*sector, d.bitmapBytes+d.blockNeeds(block)
	if entry == unusedBlock || at+d.bitmapBytes > d.end || d.metadata.Overlaps(at, size) {
		return 0, 0
	}
	return uint32(entry), uint32(layer.CeilDiv(size, sector))
}

// overrun reports whether any block runs past the footer.
func (d *sparse) overrun() bool {
	for block := int64(0); block < d.blocks; {
		entry, count, err := d.bat.Run(block, d.blocks-block)
		if err != nil || entry != unusedBlock && int64(entry)*sector+d.bitmapBytes+d.blockNeeds(block) > d.end {
			return true
		}
		block += count
	}
	return false
}

// blockNeeds returns how many of a block's bytes lie within the disk.
func (d *sparse) blockNeeds(block int64) int64 {
	return min(d.blockBytes, d.info.Size-block*d.blockBytes)
}

// findBlock returns where a block's bitmap is, or 0 if the block is unused, and
// how many blocks from there, up to limit, have the same answer.
func (d *sparse) findBlock(block, limit int64) (at, count int64, err error) {
	if block == d.unlisted {
		return 0, 1, nil
	}
	if block >= d.blocks {
		return 0, limit, layer.Damaged(d.file, d.header.offset+16, "the block allocation table is misplaced, or too short for the disk")
	}
	entry, count, err := d.bat.Run(block, min(limit, d.blocks-block))
	at = int64(entry) * sector
	switch {
	case err != nil || entry == unusedBlock:
		return 0, count, err
	case at+d.bitmapBytes > d.end:
		return 0, count, layer.CutOff(d.file)
	case d.metadata.Overlaps(at, d.bitmapBytes+d.blockNeeds(block)):
		return 0, count, layer.Damaged(d.file, at, "the block allocation table points into metadata here")
	}
	return at, 1, nil
}

func (d *sparse) viewBitmap(block, at int64) (blockcache.View, error) {
	return d.bitmaps.View(block, int(d.bitmapBytes), func(b []byte) error { return layer.Read(d.file, b, at) })
}

func (d *sparse) Map(off, length int64) layer.Run {
	if d.writable {
		d.mu.RLock()
		defer d.mu.RUnlock()
	}
	block, inBlock := off/d.blockBytes, off%d.blockBytes
	at, count, err := d.findBlock(block, layer.CeilDiv(inBlock+length, d.blockBytes))
	length = min(length, count*d.blockBytes-inBlock)
	if err != nil {
		return layer.Unreadable(length, err)
	}
	if at == 0 {
		return layer.Run{Kind: layer.Absent, Length: length}
	}
	if _, overlaps := slices.BinarySearch(d.overlapping(), uint32(at/sector)); overlaps {
		return layer.Unreadable(length, layer.Damaged(d.file, at, "the block allocation table puts two blocks here"))
	}
	bitmap, err := d.viewBitmap(block, at)
	if err != nil {
		return layer.Unreadable(length, err)
	}
	skip := inBlock % sector
	present, sectors := d.bitOrder.Run(bitmap.B, inBlock/sector, layer.CeilDiv(skip+length, sector))
	bitmap.Release()
	length, at = min(length, sectors*sector-skip), at+d.bitmapBytes+inBlock
	switch {
	case !present:
		return layer.Run{Kind: layer.Absent, Length: length}
	case at >= d.end:
		return layer.Unreadable(length, layer.CutOff(d.file))
	}
	return layer.StoredRun(d.file, at, min(length, d.end-at))
}
