package vmdk

import (
	"bytes"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// agreement is how the two copies of a grain table compare.
type agreement uint8

const (
	same     agreement = iota
	settled            // they differ, and every entry could be chosen
	disputed           // some entry could not
)

// loadTable reads a grain table into dst, mended from its redundant copy.
func (s *grainMap) loadTable(dst []byte, table int64, at tablePlace) error {
	outcome, err := s.readTable(dst, table, at)
	if err == nil && outcome != same {
		s.env.Warn(layer.Errorf(s.file.Name(), "a grain table and its redundant copy disagree; the sound entries are used").
			Advise(adviceRepair))
	}
	return err
}

// readTable always reads both copies, because a table that damage has zeroed
// looks sound by itself.
func (s *grainMap) readTable(dst []byte, table int64, at tablePlace) (agreement, error) {
	if at.homes[0] == 0 || at.homes[1] == 0 {
		return same, s.readSoleCopy(dst, table, at)
	}
	twin := blockcache.NewBuffer(len(dst))
	defer twin.Free()
	primaryErr, twinErr := layer.Read(s.file, dst, at.homes[0]), layer.Read(s.file, twin.B, at.homes[1])
	switch {
	case primaryErr != nil && (twinErr != nil || s.env.Writable):
		return same, primaryErr
	case twinErr != nil && s.env.Writable: // a table is never written back from half of the evidence
		return same, twinErr
	case primaryErr != nil:
		copy(dst, twin.B)
		return settled, nil
	case twinErr != nil:
		return settled, nil
	case bytes.Equal(dst, twin.B):
		return same, nil
	}
	return s.referee.reconcile(dst, twin.B, table), nil
}

// readSoleCopy reads a table that has no usable twin.
func (s *grainMap) readSoleCopy(dst []byte, table int64, at tablePlace) error {
	home := at.homes[0] + at.homes[1]
	if err := layer.Read(s.file, dst, home); err != nil {
		return err
	}
	if at.denied && !blockcache.AllZero(dst) {
		s.referee.reconcile(dst, make([]byte, len(dst)), table)
	}
	s.distrustNoise(dst)
	if s.audit != nil && s.audit.tableHidesGrains(dst, table, home) {
		return layer.Damaged(s.file, home, "the grain table lacks grains that the stream holds")
	}
	return nil
}

const entriesPerSector = sector / entryBytes

// overwritten reports whether a sector's worth of entries is noise. In a large
// file some of those point inside it by chance, and only their neighbours, which
// point further than even a truncated file can have gone, give them away.
func (s *grainMap) overwritten(count int, entry func(i int) uint32) bool {
	const metadataSlackBytes = 64 << 20
	reach, wild := (s.file.Size()+2*s.capacity+metadataSlackBytes)/sector, 0
	for i := range count {
		if int64(entry(i)) > reach {
			wild++
		}
	}
	return wild > max(count/4, 2)
}

// distrustNoise marks the entries in the overwritten sectors of a table.
func (s *grainMap) distrustNoise(table []byte) {
	for part := range slices.Chunk(table, sector) {
		if s.overwritten(len(part)/entryBytes, func(i int) uint32 { return le.Uint32(part[i*entryBytes:]) }) {
			for i := 0; i < len(part); i += entryBytes {
				le.PutUint32(part[i:], entryDisputed)
			}
		}
	}
}
