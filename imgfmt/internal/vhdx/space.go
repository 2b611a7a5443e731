package vhdx

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// freeSpace says where new blocks go.
//
// They follow the last thing that anything points to. That is not always the
// file's end: a crash leaves blocks that were never committed, and qemu makes a
// fixed disk as a file of the full size with an empty BAT.
type freeSpace struct {
	file hostfs.File
	end  int64 // of what is in use; a multiple of 1 MiB
	// kept holds, by BAT index, the places that trimmed blocks still have to themselves.
	kept map[int64]int64
}

func (d *disk) findFreeSpace() (*freeSpace, error) {
	free := &freeSpace{file: d.file.File, kept: make(map[int64]int64)}
	var used layer.Space
	claim := func(off, length int64) bool {
		free.end = max(free.end, off+length)
		return used.Claim(off, length)
	}
	for _, region := range d.regions.all {
		claim(region.Start, region.End-region.Start)
	}
	// Blocks that are present come first, so that no stale offset can take their place.
	for _, trimmed := range []bool{false, true} {
		err := d.eachPlacedEntry(func(index int64, e batEntry) {
			length := d.params.blockBytes
			if index == d.bitmapIndex(index/(d.chunkRatio+1)) {
				length = bitmapBlockBytes
			}
			if e.empty() == trimmed && claim(e.offset(), length) && trimmed {
				free.kept[index] = e.offset()
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return free, nil
}

// eachPlacedEntry visits the entries of the BAT on disk whose offset lies in the
// file, those past the disk's size too. It reads around the cache, which a long
// and mostly empty table would only fill.
func (d *disk) eachPlacedEntry(visit func(index int64, e batEntry)) error {
	buffer, bat, size := blockcache.NewBuffer(mib), d.regions.bat, d.file.Size()
	defer buffer.Free()
	for off := bat.Start; off < bat.End; off += int64(len(buffer.B)) {
		if data, _ := d.file.NextData(off); data >= off+int64(len(buffer.B)) {
			continue
		}
		if err := layer.Read(d.file, buffer.B, off); err != nil {
			return err
		}
		if blockcache.AllZero(buffer.B) {
			continue
		}
		for at := 0; at < len(buffer.B); at += batEntryBytes {
			if e := batEntry(le.Uint64(buffer.B[at:])); e.offset() > 0 && e.offset() < size {
				visit((off-bat.Start+int64(at))/batEntryBytes, e)
			}
		}
	}
	return nil
}

func (s *freeSpace) keepsPlace(index int64) bool { return s.kept[index] != 0 }

// zeroed returns a place for the block with a BAT index, which lies in the file
// and reads as zeros. It stays free until take.
func (s *freeSpace) zeroed(index, length int64) (int64, error) {
	at, size := s.end, s.file.Size()
	if s.keepsPlace(index) {
		at = s.kept[index]
	}
	if at < size {
		if err := s.file.Punch(at, min(length, size-at)); err != nil {
			return 0, err
		}
	}
	if at+length > size {
		return at, s.file.Truncate(at + length)
	}
	return at, nil
}

// take records that the place which zeroed gave, and which ends at end, is in use.
func (s *freeSpace) take(index, end int64) {
	delete(s.kept, index)
	s.end = max(s.end, end)
}
