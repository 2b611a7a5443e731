package ewf

import (
	"cmp"
	"hash/adler32"
	"math"
	"slices"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// A table is a header, an entry for each chunk, and but for SMART's a checksum of the entries.
const (
	tableCount       = 0
	tableBase        = 8
	tableHeaderBytes = 24

	entryBytes = 4
	// An entry is an offset from the base, and this bit.
	entryCompressed = 1 << 31

	// pageEntries is how many chunks one page in the cache locates. With the entry
	// before them and the one after, it has 8 KiB.
	pageEntries = 2046
	// surveyBytes is how much of a table is verified at a time.
	surveyBytes = 256 << 10
)

type tableHeader struct {
	count int64
	base  int64 // zero before EnCase 6
}

// table locates a run of chunks.
type table struct {
	tableHeader
	// section is that of the first copy, and sectors the last sectors section before it.
	section
	sectors section
	// copies are those with a sound header.
	copies []section
	// lost says why the chunks cannot be located, if they cannot.
	lost error

	image      *image
	firstChunk int64
	surveyed   atomic.Pointer[survey]
}

// survey is what a pass over a copy's entries found.
type survey struct {
	entriesAt int64
	checksum  uint32
	// overflowFrom is the first entry whose top bit is a part of its offset. EnCase 6.7
	// writes those once 2 GiB are past, and then compresses no more.
	overflowFrom int64
	err          error
}

func readTableHeader(s section) (tableHeader, error) {
	b, err := s.readSealed(0, tableHeaderBytes)
	if err != nil {
		return tableHeader{}, err
	}
	h := tableHeader{int64(le.Uint32(b[tableCount:])), layer.Offset(le.Uint64(b[tableBase:]))}
	if end := s.bodyStart() + tableHeaderBytes + h.count*entryBytes; end > s.end {
		return tableHeader{}, s.damaged("is too short for its entries")
	} else if end > s.file.Size() {
		return tableHeader{}, layer.CutOff(s.file)
	}
	return h, nil
}

// survey verifies one copy's entries.
func (t *table) survey(from section) *survey {
	s := &survey{entriesAt: from.bodyStart() + tableHeaderBytes, overflowFrom: t.count}
	end := s.entriesAt + t.count*entryBytes
	buffer := blockcache.NewBuffer(int(min(surveyBytes, end-s.entriesAt)))
	defer buffer.Free()
	sum := adler32.New()
	hasChecksum := !t.image.volume.smart && end+checksumBytes <= from.end
	mayOverflow, previous := t.start-t.base > math.MaxInt32, t.sectors.start-t.base
	for i := int64(0); i < t.count; {
		entries := buffer.B[:min(int64(len(buffer.B)), (t.count-i)*entryBytes)]
		if s.err = layer.Read(t.file, entries, s.entriesAt+i*entryBytes); s.err != nil {
			return s
		}
		_, _ = sum.Write(entries)
		if i == 0 && t.base+int64(le.Uint32(entries)&^entryCompressed) == end {
			hasChecksum = false // the chunks start in its place
		}
		for entry := range slices.Chunk(entries, entryBytes) {
			offset := int64(le.Uint32(entry) &^ entryCompressed)
			if mayOverflow && offset < previous {
				s.overflowFrom, mayOverflow = i, false
			}
			i, previous = i+1, offset
		}
	}
	if s.checksum = sum.Sum32(); hasChecksum {
		var stored [checksumBytes]byte
		if s.err = layer.Read(t.file, stored[:], end); s.err == nil && le.Uint32(stored[:]) != s.checksum {
			s.err = layer.Damaged(t.file, from.start, "the entries of the %s section fail their checksum", from.kind)
		}
	}
	return s
}

// soundCopy surveys the copies when the table is first used, up to one that is sound.
func (t *table) soundCopy() *survey {
	if s := t.surveyed.Load(); s != nil {
		return s
	}
	var first, s *survey
	for _, from := range t.copies {
		if s = t.survey(from); layer.FromHost(s.err) {
			return s // it may go better next time
		}
		if first = cmp.Or(first, s); s.err == nil {
			break
		}
	}
	if s.err != nil {
		s = first
	} else if s != first {
		t.image.warn(layer.Errorf(t.file.Name(), "the table at byte %d is damaged, so its second copy is used", t.start))
	}
	t.surveyed.Store(s)
	return s
}

// place is where a chunk is stored.
type place struct {
	start, end int64
	compressed bool
}

func (t *table) locate(chunk int64) (place, error) {
	s := t.soundCopy()
	if s.err != nil {
		return place{}, s.err
	}
	index := chunk - t.firstChunk
	pageStart := index / pageEntries * pageEntries
	first, end := max(pageStart-1, 0), min(pageStart+pageEntries+1, t.count)
	key := blockcache.Key{Owner: t.image.pagesOwner, Index: t.firstChunk + pageStart}
	page, err := t.image.cache.Get(key, int(end-first)*entryBytes, func(page []byte) error {
		return layer.Read(t.file, page, s.entriesAt+first*entryBytes)
	})
	if err != nil {
		return place{}, err
	}
	defer page.Release()
	entry := func(i int64) (start int64, compressed bool) {
		stored := le.Uint32(page.B[(i-first)*entryBytes:])
		if i >= s.overflowFrom {
			return t.base + int64(stored), false
		}
		return t.base + int64(stored&^entryCompressed), stored&entryCompressed != 0
	}
	var p place
	p.start, p.compressed = entry(index)
	switch {
	case index+1 < t.count:
		p.end, _ = entry(index + 1)
	case p.start >= t.start: // the table holds its chunks
		p.end = t.end
	case p.start < t.sectors.end:
		p.end = t.sectors.end
	default:
		p.end = t.start
	}
	// Where entries have no checksum, their order keeps one chunk from passing for another.
	previous := int64(0)
	if index > 0 {
		previous, _ = entry(index - 1)
	} else if t.image.volume.smart {
		previous = t.start
	}
	if p.start <= previous || p.end <= p.start {
		return place{}, layer.Damaged(t.file, t.start, "the table's entries are out of order")
	}
	return p, nil
}

// check compares the copies.
func (t *table) check(c *layer.Checker) {
	var sound []*survey
	for _, from := range t.copies {
		if s := t.survey(from); s.err == nil {
			sound = append(sound, s)
		} else if t.soundCopy().err == nil {
			c.Report(layer.Redundancy, s.err)
		}
	}
	if len(sound) > 1 && sound[0].checksum != sound[1].checksum {
		c.Report(layer.Redundancy, t.copies[1].damaged("has other entries than the table before it, which is used"))
	}
}
