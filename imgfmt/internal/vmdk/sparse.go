package vmdk

import (
	"sync"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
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

// sparse is a hosted or COWD extent: two levels of 32-bit sector numbers.
type sparse struct {
	geometry
	file hostfs.File
	env  *layer.Env

	cowd     bool
	zeroed   bool    // entryZeroed has its meaning
	stream   *stream // set if the grains are compressed
	overhead int64   // where the preallocated metadata ends, in bytes
	fixed    layer.Regions
	// headerFault is a directory that the header places outside the file.
	headerFault error

	mu     sync.RWMutex   // guards the directories and tables of a writable extent
	dirs   []*layer.Array // the primary directory, then the redundant one
	grains layer.Pages    // the grain tables

	surveyMu sync.Mutex
	surveyed atomic.Pointer[survey]

	agreedOnce sync.Once
	agreed     grainSet

	unclean    bool  // the flag on disk
	next       int64 // where the next grain or table goes, in bytes
	freeSector int64 // as a COWD header has it
}

func openHosted(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	h, err := readHostedHeader(f, 0)
	if err != nil {
		return nil, err
	}
	metadata := []layer.Span{{End: 2 * sector}}
	compressed, maxGrain := h.Flags&flagCompressed != 0, int64(maxGrainBytes)
	var lostFooter error
	if compressed || h.GDOffset == directoryAtEnd {
		maxGrain = maxCompressedGrainBytes
		footer, at, err := readFooter(f, h)
		switch {
		case err != nil && (!env.Salvage || h.Flags&flagMarkers == 0):
			return nil, err
		case err != nil:
			lostFooter = err
		case footer != nil:
			if marked := markedDirectory(f, footer, at); marked != 0 && marked != footer.GDOffset {
				env.Warn(layer.ErrorAt(f, at, "the footer misplaces the grain directory; the one after the directory marker is used"))
				footer.GDOffset = marked
			}
			h = footer
			metadata = append(metadata, layer.Span{Start: at, End: at + sector})
		}
	}
	s := &sparse{
		geometry: h.geometry(),
		file:     f, env: env,
		zeroed: h.Flags&flagZeroedGrain != 0, overhead: bytesOf(h.OverHead), unclean: h.UncleanShutdown != 0,
	}
	if err := s.validate(f, maxGrain); err != nil {
		return nil, err
	}
	if h.DescriptorOffset != 0 {
		// A check walks over all metadata, so it must not be larger than the file.
		start := min(bytesOf(h.DescriptorOffset), f.Size())
		metadata = append(metadata, layer.Span{Start: start, End: min(start+bytesOf(h.DescriptorSize), f.Size())})
	}
	if compressed {
		s.stream = &stream{geometry: s.geometry, file: f, markers: h.Flags&flagMarkers != 0, owner: blockcache.NewOwner()}
	}
	salvageable := env.Salvage && compressed && s.stream.markers
	if lostFooter == nil {
		offsets := []int64{bytesOf(h.GDOffset)}
		if h.Flags&flagRedundant != 0 && h.RGDOffset != 0 && h.RGDOffset != h.GDOffset && h.RGDOffset != directoryAtEnd {
			offsets = append(offsets, bytesOf(h.RGDOffset))
		}
		if err = s.openDirectories(metadata, offsets...); err != nil && !salvageable {
			return nil, err
		}
	}
	if salvageable {
		return newRebuilt(s, lostFooter, err), nil
	}
	s.next = layer.RoundUp(max(f.Size(), min(s.overhead, layer.MaxFileBytes)), s.grainBytes)
	return s, nil
}

func openCOWD(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	h, err := readStruct[cowdHeader](f, 0)
	if err != nil {
		return nil, err
	}
	if h.Version != 1 {
		return nil, layer.Malformed(f, 4, "the COWD header has the unknown version %d", h.Version)
	}
	s := &sparse{
		geometry: geometry{int64(h.NumSectors) * sector, int64(h.GrainSize) * sector, cowdTableEntries},
		file:     f, env: env,
		cowd: true, unclean: h.UncleanShutdown != 0, freeSector: int64(h.FreeSector),
		// qemu appends without moving freeSector, so only a check may lower this.
		next: layer.RoundUp(f.Size(), sector),
	}
	if err := s.validate(f, maxGrainBytes); err != nil {
		return nil, err
	}
	if int64(h.NumGDEntries) < s.tables() {
		return nil, layer.Malformed(f, 24, "a grain directory of %d entries is too small for the extent", h.NumGDEntries)
	}
	return s, s.openDirectories([]layer.Span{{End: cowdHeaderBytes}}, int64(h.GDOffset)*sector)
}

// openDirectories keeps those of the header's directories that can be there.
func (s *sparse) openDirectories(metadata []layer.Span, offsets ...int64) error {
	size := s.tables() * entryBytes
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
	s.grains = layer.NewPages(s.env.Cache, s.file)
	return nil
}

func (s *sparse) shape() shape {
	sh := shape{geometry: s.geometry, unclean: s.unclean}
	if s.stream != nil {
		sh.readOnly = "its grains are compressed (streamOptimized)"
	}
	return sh
}

func (s *sparse) Map(off, length int64) layer.Run {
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
	if spanned > 2 && inTable == 0 && !s.checksMarkers() {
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
func (s *sparse) tableBytes(table int64) int { return int(s.grainsIn(table) * entryBytes) }

// emptyTables counts the tables from first on that lie in holes of the host
// file, which saves reading the preallocated tables of a huge, empty disk.
func (s *sparse) emptyTables(first, limit int64) (count int64) {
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
func (s *sparse) mapGrains(entries []byte, off, length int64) layer.Run {
	skip := off & (s.grainBytes - 1)
	wanted := layer.CeilDiv(skip+length, s.grainBytes)
	first := int64(le.Uint32(entries))
	// series counts the entries that go on from the first in equal steps.
	series := func(step int64) (count int64) {
		for count = 1; count < wanted && int64(le.Uint32(entries[count*entryBytes:])) == first+count*step; {
			count++
		}
		return count
	}
	upTo := func(grains int64) int64 { return min(length, grains*s.grainBytes-skip) }

	at := first * sector
	switch {
	case first == entryAbsent:
		return layer.Run{Kind: layer.Absent, Length: upTo(series(0))}
	case first == entryZeroed && s.zeroed:
		return layer.Run{Kind: layer.Zero, Length: upTo(series(0))}
	case first == entryDisputed:
		return layer.Unreadable(upTo(series(0)), layer.Errorf(s.file.Name(),
			"the grain tables have no entry that can be trusted for byte %d of the extent", off-skip).Advise(layer.AdviceSalvage))
	case at >= s.file.Size():
		return layer.Unreadable(upTo(series(s.grainBytes/sector)), layer.CutOff(s.file))
	case s.survey().metadata.Overlaps(at, s.grainNeeds(off-skip)):
		return layer.Unreadable(upTo(1), s.intoMetadata(at))
	case s.stream != nil:
		var packed int64
		if len(entries) >= 2*entryBytes {
			packed = int64(le.Uint32(entries[entryBytes:]))*sector - at
		}
		return s.stream.run(off, upTo(1), at, packed)
	}
	grains := series(s.grainBytes / sector)
	if grains > 1 {
		grains = max(s.survey().metadata.Clear(at, grains*s.grainBytes)/s.grainBytes, 1)
	}
	return layer.StoredRun(s.file, at+skip, upTo(grains))
}

// grainNeeds returns the fewest bytes that the grain at start takes in the file.
func (s *sparse) grainNeeds(start int64) int64 {
	if s.stream != nil {
		return 1
	}
	return min(s.grainBytes, s.capacity-start)
}

func (s *sparse) intoMetadata(at int64) error {
	return layer.Damaged(s.file, at, "a grain table points into metadata here")
}
