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
func (s *grainMap) survey() *survey {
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
func (s *grainMap) surveyPreallocated() *survey {
	size := s.perTable * entryBytes
	if s.tables() < 2 || size%sector != 0 {
		return nil
	}
	buffer := blockcache.NewBuffer(32 << 10)
	defer buffer.Free()
	v := &survey{metadata: s.fixed}
	for c, dir := range s.dirs {
		first, err := dir.At(0)
		tables := layer.Span{Start: int64(first) * sector, End: int64(first)*sector + (s.tables()-1)*size + int64(s.tableBytes(s.tables()-1))}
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

func (s *grainMap) surveyEntries() *survey {
	v := &survey{}
	var found [2][]uint32
	var lastTable []uint32 // its copies, which may end with their last entry in use
	// A header may claim millions of entries that the file does not hold.
	var present int64
	for _, dir := range s.dirs {
		present = max(present, dir.Present())
	}
	batch := min(present, 1024)
	pages := [2][]uint64{make([]uint64, batch), make([]uint64, batch)}
	for first := int64(0); first < present; first += batch {
		count := min(batch, present-first)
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
				if first+i == s.tables()-1 {
					lastTable = append(lastTable, uint32(pages[c][i]))
				}
				if c == 0 || pages[0][i] != pages[1][i] { // the directories may share a table
					found[c] = append(found[c], uint32(pages[c][i]))
				}
			}
		}
	}
	// Usually each list is sorted, and the redundant tables come first.
	tables := append(found[1], found[0]...)
	slices.Sort(tables)
	spans := slices.Clone(s.fixed)
	for i, table := range tables {
		start, size := int64(table)*sector, s.perTable*entryBytes
		if slices.Contains(lastTable, table) {
			size = int64(s.tableBytes(s.tables() - 1))
		}
		if i == 0 || start > spans[len(spans)-1].End {
			spans = append(spans, layer.Span{Start: start})
		} else if start < spans[len(spans)-1].End {
			v.contested = append(v.contested, tables[i-1], table)
		}
		spans[len(spans)-1].End = max(spans[len(spans)-1].End, start+size)
	}
	v.contested = slices.Compact(v.contested)
	v.metadata = layer.NewRegions(spans...)
	if s.audit != nil && s.audit.directoryHidesGrains() {
		v.erased = layer.Damaged(s.file, s.dirs[0].Offset(0), "the grain directory lacks grains that the stream holds")
	}
	return v
}
