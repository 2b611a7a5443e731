package vmdk

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// plain is what hosted and COWD extents share: grains that are stored as they
// are, and that a write adds at the end of the file.
type plain struct {
	*grainMap
	next int64 // where the next grain or table goes, in bytes
}

func (s *plain) leastBytes(start int64) int64 { return min(s.grainBytes, s.capacity-start) }
func (s *plain) aligned(entry uint32) bool    { return int64(entry)*sector%s.grainBytes == 0 }

func (s *plain) mapStored(entries []byte, off, length int64) layer.Run {
	at, skip := int64(le.Uint32(entries))*sector, off&(s.grainBytes-1)
	length = s.series(entries, s.grainBytes/sector, off, length)
	if grains := layer.CeilDiv(skip+length, s.grainBytes); grains > 1 {
		length = s.upTo(max(s.survey().metadata.Clear(at, grains*s.grainBytes)/s.grainBytes, 1), off, length)
	}
	return layer.StoredRun(s.file, at+skip, length)
}

func (s *plain) shape() shape { return shape{geometry: s.geometry, unclean: s.unclean.set} }

func (s *plain) Prepare(int64) error { return s.unclean.write(s.file, true) }

func (s *plain) MarkClean() error {
	s.unclean.flickers = true
	return s.unclean.write(s.file, false)
}

func (s *plain) Finish() error {
	if err := s.unclean.write(s.file, false); err != nil || !s.unclean.flickers {
		return err
	}
	return s.file.Sync()
}

// truncate cuts off the end of the file, to which nothing points.
func (s *plain) truncate(size int64) error {
	if err := s.file.Truncate(size); err != nil {
		return err
	}
	s.next = size
	return s.file.Sync()
}

func (s *plain) Unit(off int64) (layer.Unit, error) {
	limit := min(layer.RoundUp(off+1, s.coverage()), s.capacity)
	return layer.Unit{Start: off &^ (s.grainBytes - 1), Size: s.grainBytes, Limit: limit}, nil
}

func (s *plain) Allocate(start, end int64, fill layer.Fill) error {
	entries, err := s.editTable(start / s.coverage())
	if err != nil {
		return err
	}
	entries = entries[start%s.coverage()/s.grainBytes*entryBytes:]
	count := layer.CeilDiv(end-start, s.grainBytes)
	entry, step := int64(entryZeroed), int64(0)
	if fill != nil || !s.zeroed {
		at, err := s.appendSpace(count*s.grainBytes, fill)
		if err != nil {
			return err
		}
		entry, step = at/sector, s.grainBytes/sector
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range count {
		le.PutUint32(entries[i*entryBytes:], uint32(entry+i*step))
	}
	return nil
}

// appendSpace fills size bytes after everything else, and returns their offset.
// What fill leaves out of fresh space stays a hole in the host file.
func (s *plain) appendSpace(size int64, fill layer.Fill) (at int64, err error) {
	at, before := s.next, s.file.Size()
	if at+size > layer.MaxFileBytes {
		return 0, layer.Full(s.file)
	}
	if fill != nil {
		err = fill(s.file, at, at >= before)
	} else if at < before {
		err = s.file.Punch(at, min(size, before-at))
	}
	if err == nil && s.file.Size() < at+size {
		err = s.file.Truncate(at + size)
	}
	if err != nil {
		// If this fails too, the space is not fresh when it is next used.
		_ = s.file.Truncate(before)
		return 0, err
	}
	s.next = at + size
	return at, nil
}

// editTable returns a grain table for changing, and makes it if there is none.
func (s *plain) editTable(table int64) ([]byte, error) {
	at := s.locate(table, 1)
	if at.kind == layer.Absent || at.kind == layer.Zero {
		content := make([]byte, s.perTable*entryBytes)
		if at.kind == layer.Zero {
			content = bytes.Repeat(le.AppendUint32(nil, entryZeroed), int(s.perTable))
		}
		if err := s.placeTable(table, content, tablePlace{}); err != nil {
			return nil, err
		}
		at = s.locate(table, 1)
	}
	if at.err != nil {
		return nil, at.err
	}
	if at.homes[0] == 0 || at.homes[len(s.dirs)-1] == 0 {
		return nil, layer.Errorf(s.file.Name(), "one copy of a grain table cannot be found, so it cannot be updated").Advise(adviceRepair)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.grains.Edit(table, s.tableBytes(table), func(b []byte) error { return s.loadTable(b, table, at) }, at.homes[:len(s.dirs)]...)
}

// placeTable writes each copy of a table at its home, or at the end of the file
// if it has none, and points the directories there.
func (s *plain) placeTable(table int64, content []byte, at tablePlace) error {
	for c := range s.dirs {
		var err error
		if at.homes[c] == 0 {
			if at.homes[c], err = s.appendSpace(layer.RoundUp(s.perTable*entryBytes, s.grainBytes), nil); err != nil {
				return err
			}
		}
		if _, err = s.file.WriteAt(content, at.homes[c]); err != nil {
			return err
		}
	}
	return s.setDirectories(table, [2]uint64{uint64(at.homes[0] / sector), uint64(at.homes[1] / sector)})
}

// setDirectories changes a table's entry in both directories, or in neither.
func (s *plain) setDirectories(table int64, entries [2]uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, dir := range s.dirs {
		old, err := dir.At(table)
		if err == nil {
			err = dir.Set(table, old)
		}
		if err != nil {
			return err
		}
	}
	for c, dir := range s.dirs {
		if err := dir.Set(table, entries[c]); err != nil {
			return err
		}
	}
	return nil
}

func (s *plain) Pending() int64 { return s.grains.Dirty() * s.perTable * entryBytes }

func (s *plain) mendDirectories(m mendedTable) (err error) {
	switch m.at.kind {
	case layer.Stored:
		content := make([]byte, s.perTable*entryBytes)
		if _, err = s.readTable(content[:s.tableBytes(m.table)], m.table, m.sound); err == nil {
			err = s.placeTable(m.table, content, m.at)
		}
	case layer.Zero:
		err = s.setDirectories(m.table, [2]uint64{entryZeroed, entryZeroed})
	default:
		err = s.setDirectories(m.table, [2]uint64{entryAbsent, entryAbsent})
	}
	if err != nil {
		return err
	}
	s.surveyed.Store(nil)
	return s.commit()
}
