package vmdk

import (
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	sesparseVersion = 0x200000001
	volatileMagic   = 0xcafecafe

	seEntryBytes = 8
	// seTablePresent is the high half of a directory entry that has a table.
	seTablePresent = 0x10000000

	// The states of a grain, in the top four bits of its entry.
	seUnallocated = 0
	seUnmapped    = 1
	seZero        = 2
	seAllocated   = 3
)

// area is a part of a SESparse file, in sectors.
type area struct{ Offset, Size uint64 }

func (a area) span() layer.Span {
	return layer.Span{Start: bytesOf(a.Offset), End: bytesOf(a.Offset) + bytesOf(a.Size)}
}

type sesparseHeader struct {
	Magic, Version                      uint64
	Capacity, GrainSize, GrainTableSize uint64 // in sectors
	Flags                               uint64
	_                                   [4]uint64

	Volatile, JournalHeader, Journal area
	Directory, Tables                area
	FreeBitmap, BackMap, Grains      area
}

type volatileHeader struct {
	Magic, NextFreeTable, NextTransaction, ReplayJournal uint64
}

// sesparse is ESXi's space-efficient sparse extent. Its entries are indexes
// into fixed areas of the file.
type sesparse struct {
	geometry
	file      hostfs.File
	directory *layer.Array
	grains    layer.Pages // the grain tables
	tableArea layer.Span
	grainsAt  int64
	metadata  layer.Regions
	journal   error // set if a salvaged extent's tables may be stale
	// shared returns, sorted, the tables that several directory entries claim.
	shared func() []uint32
}

func openSESparse(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	h, err := readStruct[sesparseHeader](f, 0)
	if err != nil {
		return nil, err
	}
	s := &sesparse{
		geometry: geometry{bytesOf(h.Capacity), bytesOf(h.GrainSize), bytesOf(h.GrainTableSize) / seEntryBytes},
		file:     f, tableArea: h.Tables.span(), grainsAt: bytesOf(h.Grains.Offset), grains: layer.NewPages(env.Cache, f),
	}
	switch {
	case h.Version != sesparseVersion || h.Flags != 0:
		return nil, layer.Malformed(f, 8, "the SESparse header has the unknown version %#x or flags %#x", h.Version, h.Flags)
	case h.Capacity > maxSectors:
		return nil, layer.TooLarge(f.Name())
	}
	if err := s.validate(f, 1<<20); err != nil {
		return nil, err
	}
	header, directory := layer.Span{End: sector}, h.Directory.span()
	others := layer.NewRegions(header, h.Volatile.span(), h.JournalHeader.span(), h.Journal.span(), h.FreeBitmap.span(), h.BackMap.span())
	if size := s.tables() * seEntryBytes; size > directory.End-directory.Start || others.Overlaps(directory.Start, size) ||
		layer.NewRegions(append(others, directory)...).Overlaps(s.tableArea.Start, s.tableArea.End-s.tableArea.Start) {
		return nil, layer.Malformed(f, 0, "the SESparse header's areas overlap, or its directory is too small")
	}
	s.metadata = layer.NewRegions(header, h.Volatile.span(), h.JournalHeader.span(), h.Journal.span(),
		h.FreeBitmap.span(), h.BackMap.span(), directory, s.tableArea)
	s.directory = layer.NewArray(env.Cache, f, directory.Start, s.tables(), layer.LittleEndian64)
	s.shared = sync.OnceValue(func() []uint32 {
		return s.directory.Contested(func(_ int64, entry uint64) (start, length uint32) {
			if entry>>32 != seTablePresent {
				return 0, 0
			}
			return uint32(entry), 1
		})
	})

	at := bytesOf(h.Volatile.Offset)
	volatile, err := readStruct[volatileHeader](f, at)
	switch {
	case err != nil:
		return nil, err
	case volatile.Magic != volatileMagic:
		return nil, layer.Malformed(f, at, "the SESparse volatile header is missing")
	case volatile.ReplayJournal != 0:
		s.journal = layer.ErrorAt(f, at, "the SESparse extent has a journal to replay, so its tables may be stale").
			Advise("let ESXi open and close the disk, then copy it again; or pass --salvage to read it as it is")
		if !env.Salvage {
			return nil, s.journal
		}
		env.Warn(s.journal)
	}
	return s, nil
}

func (s *sesparse) shape() shape {
	return shape{geometry: s.geometry, unclean: s.journal != nil, readOnly: "it is a SESparse extent"}
}

// tableOffset returns where the table of a directory entry lies.
func (s *sesparse) tableOffset(table int64, entry uint64) (int64, error) {
	size := s.perTable * seEntryBytes
	at := s.tableArea.Start + int64(uint32(entry))*size
	if entry>>32 != seTablePresent || at+size > s.tableArea.End {
		return 0, layer.Damaged(s.file, s.directory.Offset(table), "a grain directory entry does not point to a grain table")
	}
	if _, shared := slices.BinarySearch(s.shared(), uint32(entry)); shared {
		return 0, layer.Damaged(s.file, at, "several grain directory entries point to this grain table")
	}
	return at, nil
}

func (s *sesparse) Map(off, length int64) layer.Run {
	if off >= s.capacity {
		return pastCapacity(s.file, length)
	}
	length = min(length, s.capacity-off)
	table, inTable := off/s.coverage(), off%s.coverage()
	upTo := func(tables int64) int64 { return min(length, tables*s.coverage()-inTable) }
	entry, count, err := s.directory.Run(table, layer.CeilDiv(inTable+length, s.coverage()))
	if err == nil && entry == 0 {
		return layer.Run{Kind: layer.Absent, Length: upTo(count)}
	}
	var at int64
	if err == nil {
		at, err = s.tableOffset(table, entry)
	}
	if err != nil {
		return layer.Unreadable(upTo(count), err)
	}
	view, err := s.grains.View(table, int(s.grainsIn(table)*seEntryBytes), func(b []byte) error { return s.readTable(b, at) })
	if err != nil {
		return layer.Unreadable(upTo(1), err)
	}
	defer view.Release()
	first := inTable / s.grainBytes * seEntryBytes
	return s.mapGrains(view.B[first:], at+first, off%s.grainBytes, upTo(1))
}

// readTable fails for a table that is noise, since some of its entries would
// pass for grains of zeros.
func (s *sesparse) readTable(dst []byte, at int64) error {
	if err := layer.Read(s.file, dst, at); err != nil {
		return err
	}
	for part := range slices.Chunk(dst, sector) {
		unknown := 0
		for i := 0; i < len(part); i += seEntryBytes {
			if le.Uint64(part[i:])>>60 > seAllocated {
				unknown++
			}
		}
		if unknown > max(len(part)/seEntryBytes/4, 2) {
			return layer.Damaged(s.file, at, "the grain table is overwritten")
		}
	}
	return nil
}

// decodeGrain returns an entry's kind, and a stored grain's index in the grain area.
func decodeGrain(entry uint64) (kind layer.Kind, index int64) {
	switch entry >> 60 {
	case seUnallocated:
		if entry == 0 {
			return layer.Absent, 0
		}
	case seUnmapped, seZero:
		return layer.Zero, 0
	case seAllocated:
		// The index's low 12 bits are kept above its other 48.
		return layer.Stored, int64(entry>>48&0xfff | entry&(1<<48-1)<<12)
	}
	return layer.Bad, 0
}

// mapGrains maps from skip bytes into the grain of the first entry, which lies at entryAt.
func (s *sesparse) mapGrains(entries []byte, entryAt, skip, length int64) layer.Run {
	kind, index := decodeGrain(le.Uint64(entries))
	grains := int64(1)
	for wanted := layer.CeilDiv(skip+length, s.grainBytes); grains < wanted; grains++ {
		nextKind, next := decodeGrain(le.Uint64(entries[grains*seEntryBytes:]))
		if nextKind != kind || kind == layer.Stored && next != index+grains {
			break
		}
	}
	upTo := func(grains int64) int64 { return min(length, grains*s.grainBytes-skip) }
	switch {
	case kind == layer.Bad:
		return layer.Unreadable(upTo(1), layer.Damaged(s.file, entryAt, "a grain table entry has an unknown state"))
	case kind != layer.Stored:
		return layer.Run{Kind: kind, Length: upTo(grains)}
	case index > s.file.Size()/s.grainBytes:
		return layer.Unreadable(upTo(grains), layer.CutOff(s.file))
	}
	at := s.grainsAt + index*s.grainBytes
	if grains = s.metadata.Clear(at, grains*s.grainBytes) / s.grainBytes; grains == 0 {
		return layer.Unreadable(upTo(1), layer.Damaged(s.file, at, "a grain table points into metadata here"))
	}
	return layer.StoredRun(s.file, at+skip, upTo(grains))
}

// Check does not look for leaks: ESXi frees and reuses grains.
func (s *sesparse) Check(c *layer.Checker) {
	if s.journal != nil {
		c.Report(layer.Unclean, s.journal)
	}
	var space layer.Space
	for off := int64(0); off < s.capacity && !c.Stopped(); {
		run := s.Map(off, s.capacity-off)
		if run.Kind == layer.Bad {
			c.Report(layer.Damage, run.Err)
		}
		if run.Kind == layer.Stored && !space.Claim(run.Offset, run.Length) {
			c.Report(layer.Overlap, layer.ErrorAt(s.file, run.Offset, "the grains from byte %d of the extent overlap others", off))
		}
		off += run.Length
	}
}
