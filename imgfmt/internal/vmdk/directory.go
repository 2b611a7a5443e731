package vmdk

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// openDirectories keeps those of the header's directories that can be there.
func (s *grainMap) openDirectories(metadata []layer.Span, offsets ...int64) error {
	size, metadata := s.tables()*entryBytes, slices.Clone(metadata)
	for _, off := range offsets {
		switch {
		case off >= s.file.Size() && size > 0:
			s.headerFault = layer.Damaged(s.file, 0, "the header puts a grain directory at byte %d, past the end of the file", off)
		case off == 0 || off > sector && layer.NewRegions(metadata...).Overlaps(off, size):
			s.headerFault = layer.Damaged(s.file, 0, "the header puts a grain directory at byte %d, inside other metadata", off)
		default:
			s.dirs = append(s.dirs, layer.NewArray(s.env.Cache, s.file, off, s.tables(), layer.LittleEndian32))
			metadata = append(metadata, layer.Span{Start: off, End: off + layer.RoundUp(size, sector)})
		}
	}
	if len(s.dirs) == 0 {
		return s.headerFault
	}
	if s.headerFault != nil {
		s.env.Warn(layer.Errorf(s.file.Name(), "the header misplaces one grain directory; its redundant copy is used"))
	}
	s.fixed = layer.NewRegions(metadata...)
	s.referee = &referee{extent: s}
	s.grains = layer.NewPages(s.env.Cache, s.file)
	return nil
}

// plausible reports whether a directory entry can point to a table, given the
// entry of the other directory. The two copies of a table are made together, so
// if one lies in the preallocated area, the other does not lie among the grains.
func (s *grainMap) plausible(table int64, entry, twin uint64) bool {
	fits := func(entry uint64) bool {
		off, size := int64(entry)*sector, int64(s.tableBytes(table))
		return entry > entryZeroed && off+size <= s.file.Size() && !s.fixed.Overlaps(off, size)
	}
	strayed := int64(entry)*sector >= s.overhead && int64(twin)*sector < s.overhead && fits(twin)
	return !strayed && fits(entry)
}

// tablePlace is where a grain table is.
type tablePlace struct {
	// kind is Stored for a table that exists. Otherwise it is the kind of the
	// table's whole range, and of count tables from there.
	kind  layer.Kind
	count int64
	err   error
	// homes holds the offset of each copy, or 0 for one that is unusable.
	homes [2]int64
	// mended says that one directory's entry was passed over.
	mended bool
	// denied says that a directory that is kept up has no such table.
	denied bool
}

// locate reads the directories' entries for a table.
func (s *grainMap) locate(table, limit int64) tablePlace {
	v := s.survey()
	at := tablePlace{count: limit}
	var entries [2]uint64
	var failed [2]error
	for c, dir := range s.dirs {
		entries[c], at.count, failed[c] = dir.Run(table, at.count)
	}
	var kinds [2]layer.Kind // Absent where there is no second directory
	for c := range s.dirs {
		_, contested := slices.BinarySearch(v.contested, uint32(entries[c]))
		_, noisy := slices.BinarySearch(v.noisy[c], table/entriesPerSector)
		switch {
		case failed[c] != nil || noisy && entries[c] != entryAbsent:
			kinds[c] = layer.Bad
		case entries[c] == entryAbsent:
		case entries[c] == entryZeroed && s.zeroed:
			kinds[c] = layer.Zero
		case !contested && s.plausible(table, entries[c], entries[1-c]):
			kinds[c], at.homes[c] = layer.Stored, int64(entries[c])*sector
		default:
			kinds[c] = layer.Bad
		}
	}
	either := func(kind layer.Kind) bool { return kinds[0] == kind || kinds[1] == kind }
	bad := slices.Index(kinds[:], layer.Bad)
	switch {
	case either(layer.Stored):
		at.kind, at.count = layer.Stored, 1
		absent := slices.Index(kinds[:], layer.Absent)
		at.denied = absent >= 0 && v.hasTables[absent]
	case v.erased != nil:
		at.kind, at.err = layer.Bad, v.erased
		return at
	case either(layer.Zero):
		at.kind = layer.Zero
	// A directory with no tables at all may never have been kept up.
	case bad >= 0 && (kinds[1-bad] == layer.Bad || !v.hasTables[1-bad]):
		at.kind, at.err = layer.Bad, failed[bad]
		if at.err == nil {
			at.err = s.badTable(s.dirs[bad].Offset(table), int64(entries[bad])*sector)
		}
		return at
	}
	if at.mended = len(s.dirs) == 2 && kinds[0] != kinds[1]; at.mended {
		s.env.Warn(layer.Errorf(s.file.Name(), "the grain directory and its redundant copy disagree; the sound entries are used").
			Advise(adviceRepair))
	}
	return at
}

const adviceRepair = "diskfuse check --repair mends it"

func (s *grainMap) badTable(entryAt, tableAt int64) error {
	if tableAt+s.perTable*entryBytes > s.file.Size() {
		return layer.CutOff(s.file)
	}
	return layer.Damaged(s.file, entryAt, "a grain directory entry points into other metadata, or lies among damaged ones")
}
