package vmdk

import (
	"sync"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	entryBytes = 4

	entryAbsent = 0
	entryZeroed = 1 // only with flagZeroedGrain
	// entryDisputed replaces, in memory, an entry on which the two copies of a
	// table disagree with nothing to choose between them.
	entryDisputed = 1<<32 - 1

	// maxSkippedTables bounds one call's search for empty tables.
	maxSkippedTables = 256
)

// grainMap is the two levels of 32-bit sector numbers that hosted, COWD and
// stream extents share: a grain directory that points to grain tables.
type grainMap struct {
	geometry
	file hostfs.File
	env  *layer.Env

	storage  grainStorage
	zeroed   bool  // entryZeroed has its meaning
	overhead int64 // where the preallocated metadata ends, in bytes
	unclean  uncleanFlag
	// fixed is the metadata that the header places: all but the tables.
	fixed layer.Regions
	// headerFault is a directory that the header places outside the file.
	headerFault error

	mu     sync.RWMutex   // guards the directories and tables of a writable extent
	dirs   []*layer.Array // the primary directory, then the redundant one
	grains layer.Pages    // the grain tables

	surveyMu sync.Mutex
	surveyed atomic.Pointer[survey]

	referee *referee
	// audit is set where markers are the only second opinion on the tables.
	audit *markerAudit
}

// grainStorage is how grains lie in the file: plain or compressed.
type grainStorage interface {
	// leastBytes returns the fewest bytes of the file that the grain at start takes.
	leastBytes(start int64) int64
	// aligned reports whether writers start a grain where entry points.
	aligned(entry uint32) bool
	// mapStored maps from off, whose grain is in the file and has the first of entries.
	mapStored(entries []byte, off, length int64) layer.Run
}

func (s *grainMap) Map(off, length int64) layer.Run {
	if off >= s.capacity {
		return pastCapacity(s.file, length)
	}
	if s.env.Writable {
		s.mu.RLock()
		defer s.mu.RUnlock()
	}
	length = min(length, s.capacity-off)
	coverage := s.coverage()
	table, inTable := off/coverage, off%coverage
	spanned := layer.CeilDiv(inTable+length, coverage)
	upTo := func(tables int64) int64 { return min(length, tables*coverage-inTable) }

	at := s.locate(table, spanned)
	if at.kind != layer.Stored {
		return layer.Run{Kind: at.kind, Length: upTo(at.count), Err: at.err}
	}
	if spanned > 2 && inTable == 0 && s.audit == nil {
		if empty := s.emptyTables(table, min(spanned, maxSkippedTables)); empty > 0 {
			return layer.Run{Kind: layer.Absent, Length: upTo(empty)}
		}
	}
	view, err := s.grains.View(table, s.tableBytes(table), func(b []byte) error { return s.loadTable(b, table, at) })
	if err != nil {
		return layer.Unreadable(upTo(1), err)
	}
	defer view.Release()
	return s.mapGrains(view.B[inTable/s.grainBytes*entryBytes:], off, upTo(1))
}

// tableBytes returns the size of the part of a table that is in use.
func (s *grainMap) tableBytes(table int64) int { return int(s.grainsIn(table) * entryBytes) }

// emptyTables counts the tables from first on that lie in holes of the host
// file, which saves reading the preallocated tables of a huge, empty disk.
func (s *grainMap) emptyTables(first, limit int64) (count int64) {
	var holes [2]layer.Span
	for ; count < limit; count++ {
		at := s.locate(first+count, 1)
		if at.kind != layer.Stored || s.grains.IsDirty(first+count) {
			return count
		}
		for c, home := range at.homes {
			end := home + int64(s.tableBytes(first+count))
			if home == 0 || holes[c].Start <= home && end <= holes[c].End {
				continue
			}
			holes[c].Start = home
			if holes[c].End, _ = s.file.NextData(home); end > holes[c].End {
				return count
			}
		}
	}
	return count
}

// mapGrains maps from off, whose grain has the first of entries.
func (s *grainMap) mapGrains(entries []byte, off, length int64) layer.Run {
	first, start := le.Uint32(entries), off&^(s.grainBytes-1)
	series := func(step int64) int64 { return s.series(entries, step, off, length) }
	switch at := int64(first) * sector; {
	case first == entryAbsent:
		return layer.Run{Kind: layer.Absent, Length: series(0)}
	case first == entryZeroed && s.zeroed:
		return layer.Run{Kind: layer.Zero, Length: series(0)}
	case first == entryDisputed:
		return layer.Unreadable(series(0), layer.Errorf(s.file.Name(),
			"the grain tables have no entry that can be trusted for byte %d of the extent", start).Advise(layer.AdviceSalvage))
	case at >= s.file.Size():
		return layer.Unreadable(series(s.grainBytes/sector), layer.CutOff(s.file))
	case s.survey().metadata.Overlaps(at, s.storage.leastBytes(start)):
		return layer.Unreadable(s.upTo(1, off, length), layer.Damaged(s.file, at, "a grain table points into metadata here"))
	}
	return s.storage.mapStored(entries, off, length)
}

// series returns how much of a range has entries that go on from the first in equal steps.
func (s *grainMap) series(entries []byte, step, off, length int64) int64 {
	first, count := int64(le.Uint32(entries)), int64(1)
	for wanted := layer.CeilDiv(off&(s.grainBytes-1)+length, s.grainBytes); count < wanted; count++ {
		if int64(le.Uint32(entries[count*entryBytes:])) != first+count*step {
			break
		}
	}
	return s.upTo(count, off, length)
}

func (s *grainMap) isGrain(entry uint32) bool {
	return entry != entryAbsent && (entry != entryZeroed || !s.zeroed)
}

// commit makes the changed tables and directories durable.
func (s *grainMap) commit() error {
	sets := []*layer.Pages{&s.grains}
	for _, dir := range s.dirs {
		sets = append(sets, &dir.Pages)
	}
	return layer.Commit(s.file, &s.mu, sets...)
}
