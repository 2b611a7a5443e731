package ntfs

import (
	"cmp"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lznt1"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	compressionLZNT1 = 1
	// Windows makes units of 16 clusters, and none larger than this.
	usualUnitShift    = 4
	maxUsualUnitBytes = 64 << 10
	maxUnitBytes      = 1 << 20
)

// compressed maps a value that is compressed in units, usually of 16 clusters.
// The runs tell how each unit is stored:
//
//	| clusters                  |   as it is
//	| clusters | hole           |   compressed
//	| hole                      |   zeros
type compressed struct {
	*stream
	stored    *rangemap.View
	unitBytes int64
}

func newCompressed(s *stream, head attribute) (rangemap.Mapper, error) {
	unitBytes := 1 << (s.file.volume.clusterShift + int(cmp.Or(head[pieceUnitShift], usualUnitShift)))
	// Where clusters are too large for compression, a file can have the flag but no units.
	if head[pieceUnitShift] == 0 && unitBytes > maxUsualUnitBytes {
		return s, nil
	}
	if method := head.flags() & attributeCompression; method != compressionLZNT1 {
		return nil, filesystem.Unsupported("the file is compressed by the unknown method %d", method)
	}
	if !powerOfTwo(unitBytes, lznt1.ChunkBytes, maxUnitBytes) {
		return nil, s.file.damaged("it is compressed in units of 2^%d clusters", head[pieceUnitShift])
	}
	return &compressed{s, rangemap.NewView(rangemap.MapFunc(s.mapStored), s.allocated), int64(unitBytes)}, nil
}

// Stored implements [filesystem.Packed].
func (c *compressed) Stored() *rangemap.View { return c.stored }

// Map implements [rangemap.Mapper].
func (c *compressed) Map(off, length int64) (rangemap.Run, error) {
	if off >= c.valid {
		return c.stream.Map(off, length)
	}
	start := off &^ (c.unitBytes - 1)
	end := min(start+c.unitBytes, c.allocated)
	first, storedBytes, err := c.measureUnit(start, end)
	if err != nil {
		return rangemap.Run{}, err
	}
	v := c.file.volume
	if storedBytes == 0 || storedBytes >= end-start {
		// Every further unit that the first run covers is stored in the same way.
		end = max(end, first.end<<v.clusterShift&^(c.unitBytes-1))
		plain, err := c.stream.Map(off, length)
		plain.Length = min(plain.Length, end-off)
		return plain, err
	}
	// Chunks past the valid data length are stale, and need not be sound.
	valid := min(c.unitBytes, c.valid-start)
	wanted := (valid + lznt1.ChunkBytes - 1) &^ (lznt1.ChunkBytes - 1)
	unit := v.lznt1Units.Unit(first.lcn, int(wanted), func(out []byte) error {
		return zerosIfLost(out, withStored(c.stored, start, int(storedBytes), func(in []byte) error {
			if err := lznt1.Decompress(out, in); err != nil {
				return c.file.damaged("at byte %d, %v", start, err)
			}
			return nil
		}))
	})
	return rangemap.At(unit, off-start, start+valid-off), nil
}

// measureUnit returns the first run of a unit, and how many bytes precede its hole.
func (c *compressed) measureUnit(start, end int64) (first run, storedBytes int64, err error) {
	shift := c.file.volume.clusterShift
	for at := start; at < end; {
		r, err := c.runAt(at >> shift)
		if err != nil {
			return run{}, 0, err
		}
		if at == start {
			first = r
		}
		next := min(r.end<<shift, end)
		if !r.sparse() {
			if at != start+storedBytes {
				return run{}, 0, c.file.damaged("its compressed unit at byte %d has clusters after a hole", start)
			}
			storedBytes = next - start
		}
		at = next
	}
	return first, storedBytes, nil
}
