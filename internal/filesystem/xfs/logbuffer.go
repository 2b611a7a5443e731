package xfs

import (
	"errors"
	"math"
)

// A buffer item changes a run of sectors. Its format ends in a bitmap of the chunks
// that its regions hold.
const (
	bufferFlagsAt       = 4
	bufferSectorsAt     = 6
	bufferFirstSectorAt = 8
	bufferBitmapWordsAt = 16
	bufferBitmapAt      = 20
	bufferChunkBytes    = 128

	// bufferOfInodes marks an item that counts only for the list of unlinked inodes, which
	// no name leads to. The rest of what it holds may be older than the inodes' own items.
	bufferOfInodes  = 0x01
	bufferCancelled = 0x02
	bufferOfQuotas  = 0x1c

	maxBufferSectors = 1 << maxBlockShift / sectorBytes
	// unknownLSN is in a block that was written from outside the log.
	unknownLSN       = math.MaxUint64
	afterEveryChange = unknownLSN - 1
)

var errBadBufferItem = errors.New("it has a broken buffer item")

type bufferItem struct {
	flags          uint16
	first, sectors int64
	bitmap         []byte
}

func parseBufferItem(format []byte) (bufferItem, error) {
	if len(format) < bufferBitmapAt {
		return bufferItem{}, errBadBufferItem
	}
	b := bufferItem{
		flags: le.Uint16(format[bufferFlagsAt:]),
		first: int64(le.Uint64(format[bufferFirstSectorAt:])), sectors: int64(le.Uint16(format[bufferSectorsAt:])),
	}
	bitmapBytes := int64(le.Uint32(format[bufferBitmapWordsAt:])) * 4
	if bitmapBytes > int64(len(format)-bufferBitmapAt) || b.sectors == 0 || b.first < 0 || b.first > math.MaxInt64/sectorBytes/2 {
		return bufferItem{}, errBadBufferItem
	}
	b.bitmap = format[bufferBitmapAt:][:bitmapBytes]
	return b, nil
}

func (b bufferItem) holds(chunk int) bool {
	return chunk/8 < len(b.bitmap) && b.bitmap[chunk/8]>>(chunk%8)&1 != 0
}

// cancelBuffer forgets all earlier changes to a buffer that was freed, since its
// sectors may since have been given something that the log does not hold.
func (r *replay) cancelBuffer(_ lsn, item logItem) error {
	b, err := parseBufferItem(item.format)
	if err != nil || b.flags&bufferCancelled == 0 {
		return err
	}
	r.cancelled[b.first] = b.sectors
	delete(r.written, b.first)
	for i := range min(b.sectors, maxBufferSectors) {
		delete(r.metadata.sectors, b.first+i)
	}
	return nil
}

func (r *replay) applyBuffer(at lsn, item logItem) error {
	b, err := parseBufferItem(item.format)
	if err != nil || b.flags&(bufferCancelled|bufferOfInodes|bufferOfQuotas) != 0 || r.cancelled[b.first] == b.sectors {
		return err
	}
	if b.sectors > maxBufferSectors {
		return errBadBufferItem
	}
	if skip, err := r.isInPlace(b, at); skip || err != nil {
		return err
	}
	chunk := 0
	for _, region := range item.regions {
		for chunk < len(b.bitmap)*8 && !b.holds(chunk) {
			chunk++
		}
		off := int64(chunk) * bufferChunkBytes
		if len(region)%bufferChunkBytes != 0 || off+int64(len(region)) > b.sectors*sectorBytes {
			return errBadBufferItem
		}
		for range len(region) / bufferChunkBytes {
			if !b.holds(chunk) {
				return errBadBufferItem
			}
			chunk++
		}
		if err := r.metadata.write(region, b.first*sectorBytes+off); err != nil {
			return err
		}
	}
	return nil
}

// isInPlace reports whether the volume's block was written after a change was made.
// Version 4 cannot tell, and relies on the later changes being replayed as well.
func (r *replay) isInPlace(b bufferItem, change lsn) (bool, error) {
	if !r.v5 || r.metadata.sectors[b.first] != nil {
		return false, nil
	}
	if written, known := r.written[b.first]; known {
		return written >= change, nil
	}
	var first sector
	if _, err := r.metadata.read(first[:], b.first*sectorBytes); err != nil {
		return false, err
	}
	layout := superblockHeader
	if b.first != 0 {
		kind := r.kindOf(first[:], loggedKinds)
		if kind == nil || uuid(first[kind.uuidAt:]) != r.metadataUUID {
			return false, nil
		}
		layout = kind.headerLayout
	}
	written := lsn(be.Uint64(first[layout.lsnAt:]))
	if written == unknownLSN || written < change {
		return false, nil
	}
	// No later change may pass a torn block off as sound. The checksum cannot be
	// tried on what may be one piece of a directory block.
	if size := int(b.sectors * sectorBytes); size >= r.directoryBlockBytes {
		block := make([]byte, size)
		if _, err := r.metadata.read(block, b.first*sectorBytes); err != nil {
			return false, err
		}
		if !checksumMatches(block, layout.checksumAt) {
			written = afterEveryChange
		}
	}
	r.written[b.first] = written
	return true, nil
}
