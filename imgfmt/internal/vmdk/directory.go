package vmdk

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// survey is what the directories, read whole, say about a sparse extent's file.
type survey struct {
	metadata layer.Regions
	// contested holds, sorted, the sectors of tables that overlap another.
	contested []uint32
	// hasTables says for each directory whether any of its entries is sound.
	hasTables [2]bool
	// noisy holds, for each directory, the sorted numbers of its overwritten sectors.
	noisy [2][]int64
	// erased is set if the directory of a stream lacks tables that it once had.
	erased error
}

// survey reads the directories when they are first needed.
func (s *sparse) survey() *survey {
	if v := s.surveyed.Load(); v != nil {
		return v
	}
	s.surveyMu.Lock()
	defer s.surveyMu.Unlock()
	if v := s.surveyed.Load(); v != nil {
		return v
	}
	v := s.surveyPreallocated()
	if v == nil {
		v = s.surveyEntries()
	}
	s.surveyed.Store(v)
	return v
}

// surveyPreallocated is surveyEntries for the usual hosted extent, in which each
// directory's tables follow one another. It returns nil for any other. It keeps
// the first read of a huge disk as quick as that of a small one.
func (s *sparse) surveyPreallocated() *survey {
	size := s.perTable * entryBytes
	if s.stream != nil || s.tables() < 2 || size%sector != 0 {
		return nil
	}
	buffer := blockcache.NewBuffer(32 << 10)
	defer buffer.Free()
	v := &survey{metadata: s.fixed}
	for c, dir := range s.dirs {
		first, err := dir.At(0)
		tables := layer.Span{Start: int64(first) * sector, End: int64(first)*sector + s.tables()*size}
		if err != nil || tables.End > min(s.overhead, s.file.Size(), layer.MaxFileBytes) || v.metadata.Overlaps(tables.Start, tables.End-tables.Start) {
			return nil
		}
		want := uint32(first)
		for off, end := dir.Offset(0), dir.Offset(s.tables()); off < end; off += int64(len(buffer.B)) {
			entries := buffer.B[:min(int64(len(buffer.B)), end-off)]
			if layer.Read(s.file, entries, off) != nil {
				return nil
			}
			for ; len(entries) > 0; entries, want = entries[entryBytes:], want+uint32(size/sector) {
				if le.Uint32(entries) != want {
					return nil
				}
			}
		}
		v.metadata, v.hasTables[c] = layer.NewRegions(append(slices.Clone(v.metadata), tables)...), true
	}
	return v
}

func (s *sparse) surveyEntries() *survey {
	v := &survey{}
	var found [2][]uint32
	batch := min(s.tables(), 1024)
	pages := [2][]uint64{make([]uint64, batch), make([]uint64, batch)}
	for first := int64(0); first < s.tables(); first += batch {
		count := min(batch, s.tables()-first)
		for c, dir := range s.dirs {
			// What cannot be read here is reported when it is mapped.
			clear(pages[c])
			_ = dir.Read(pages[c][:count], first)
			for i := int64(0); i < count; i += entriesPerSector {
				part := pages[c][i:min(i+entriesPerSector, count)]
				if s.overwritten(len(part), func(i int) uint32 { return uint32(part[i]) }) {
					v.noisy[c] = append(v.noisy[c], (first+i)/entriesPerSector)
					clear(part)
				}
			}
		}
		for i := range count {
			for c := range s.dirs {
				if !s.plausible(first+i, pages[c][i], pages[1-c][i]) {
					continue
				}
				v.hasTables[c] = true
				if c == 0 || pages[0][i] != pages[1][i] { // the directories may share a table
					found[c] = append(found[c], uint32(pages[c][i]))
				}
			}
		}
	}
	// Usually each list is sorted, and the redundant tables come first.
	tables := append(found[1], found[0]...)
	slices.Sort(tables)
	spans, size := slices.Clone(s.fixed), s.perTable*entryBytes
	if s.tables() == 1 {
		size = int64(s.tableBytes(0))
	}
	for i, table := range tables {
		start := int64(table) * sector
		if i == 0 || start > spans[len(spans)-1].End {
			spans = append(spans, layer.Span{Start: start})
		} else if start < spans[len(spans)-1].End {
			v.contested = append(v.contested, tables[i-1], table)
		}
		spans[len(spans)-1].End = start + size
	}
	v.contested = slices.Compact(v.contested)
	v.metadata = layer.NewRegions(spans...)
	if s.checksMarkers() && s.directoryHidesGrains() {
		v.erased = layer.Damaged(s.file, s.dirs[0].Offset(0), "the grain directory lacks grains that the stream holds")
	}
	return v
}

// plausible reports whether a directory entry can point to a table, given the
// entry of the other directory. The two copies of a table are made together, so
// if one lies in the preallocated area, the other does not lie among the grains.
func (s *sparse) plausible(table int64, entry, twin uint64) bool {
	fits := func(entry uint64) bool {
		off, size := int64(entry)*sector, int64(s.tableBytes(table))
		return entry > entryZeroed && off+size <= s.file.Size() && !s.fixed.Overlaps(off, size)
	}
	strayed := int64(entry)*sector >= s.overhead && int64(twin)*sector < s.overhead && fits(twin)
	return !strayed && fits(entry)
}

// place is where a grain table is.
type place struct {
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
func (s *sparse) locate(table, limit int64) place {
	v := s.survey()
	at := place{count: limit}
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

func (s *sparse) badTable(entryAt, tableAt int64) error {
	if tableAt+s.perTable*entryBytes > s.file.Size() {
		return layer.CutOff(s.file)
	}
	return layer.Damaged(s.file, entryAt, "a grain directory entry points into other metadata, or lies among damaged ones")
}
