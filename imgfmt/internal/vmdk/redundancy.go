package vmdk

import (
	"bytes"
	"slices"
	"sort"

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
func (s *sparse) loadTable(dst []byte, table int64, at place) error {
	outcome, err := s.readTable(dst, table, at)
	if err == nil && outcome != same {
		s.env.Warn(layer.Errorf(s.file.Name(), "a grain table and its redundant copy disagree; the sound entries are used").
			Advise(adviceRepair))
	}
	return err
}

// readTable always reads both copies, because a table that damage has zeroed
// looks sound by itself.
func (s *sparse) readTable(dst []byte, table int64, at place) (agreement, error) {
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
	return s.reconcile(dst, twin.B, table), nil
}

// readSoleCopy reads a table that has no usable twin.
func (s *sparse) readSoleCopy(dst []byte, table int64, at place) error {
	home := at.homes[0] + at.homes[1]
	if err := layer.Read(s.file, dst, home); err != nil {
		return err
	}
	if at.denied && !blockcache.AllZero(dst) {
		s.reconcile(dst, make([]byte, len(dst)), table)
	}
	s.distrustNoise(dst)
	if s.checksMarkers() && s.tableHidesGrains(dst, table, home) {
		return layer.Damaged(s.file, home, "the grain table lacks grains that the stream holds")
	}
	return nil
}

// witness is one copy of a table that differs from the other.
type witness struct {
	entries []uint32
	// verdicts judges the entries that differ from the other copy's.
	verdicts []verdict
	counts   [verdictCount]int
}

type verdict uint8

const (
	noGrain    verdict = iota // absent or zeroed
	ownGrain                  // in the file, where nothing else is
	cutGrain                  // where the next grain would be, had the file not ended
	impossible                // anywhere else
	verdictCount
)

func (s *sparse) isGrain(entry uint32) bool {
	return entry != entryAbsent && (entry != entryZeroed || !s.zeroed)
}

func (s *sparse) aligned(entry uint32) bool {
	return s.stream != nil || int64(entry)*sector%s.grainBytes == 0
}

// examine judges the entries in which a copy of a table differs from the other.
func (s *sparse) examine(own, other []byte, table int64) *witness {
	count := len(own) / entryBytes
	w := &witness{entries: make([]uint32, count), verdicts: make([]verdict, count)}
	uses := make(map[uint32]int)
	var differing []int
	for i := range count {
		w.entries[i] = le.Uint32(own[i*entryBytes:])
		uses[w.entries[i]]++
		if s.isGrain(w.entries[i]) && w.entries[i] != le.Uint32(other[i*entryBytes:]) {
			differing = append(differing, i)
		}
	}
	for _, i := range differing {
		entry, agreed := w.entries[i], s.agreedGrains()
		off, needs := int64(entry)*sector, s.grainNeeds(table*s.coverage()+int64(i)*s.grainBytes)
		// Grains are appended, so this is as far as the file can have gone.
		reach := max(s.file.Size(), agreed.end()) + int64(len(differing))*s.grainBytes
		switch {
		case uses[entry] > 1 || s.survey().metadata.Overlaps(off, needs) || agreed.overlaps(off, needs):
			w.verdicts[i] = impossible
		case off+needs <= s.file.Size():
			w.verdicts[i] = ownGrain
		case off < reach && s.aligned(entry):
			w.verdicts[i] = cutGrain
		default:
			w.verdicts[i] = impossible
		}
		w.counts[w.verdicts[i]]++
	}
	return w
}

// noise reports whether the copy is overwritten so far that those of its
// entries that look sound do so by chance.
func (w *witness) noise() bool { return w.counts[impossible] > 8*w.counts[ownGrain]+8 }

// reconcile chooses each entry of a table, into primary. The copies differ
// after a crash, where one has an entry that the other still lacks and either
// is right, or after damage.
func (s *sparse) reconcile(primary, redundant []byte, table int64) agreement {
	p, r := s.examine(primary, redundant, table), s.examine(redundant, primary, table)
	outcome := settled
	for i, chosen := range p.entries {
		switch {
		case chosen == r.entries[i], s.outranks(p, r, i):
		case s.outranks(r, p, i):
			chosen = r.entries[i]
		case !p.noise() && p.verdicts[i] != impossible && (chosen == entryZeroed || r.entries[i] == entryZeroed) && s.zeroed:
			// A grain was being zeroed or filled, and the primary copy is written first.
		default:
			chosen, outcome = entryDisputed, disputed
		}
		le.PutUint32(primary[i*entryBytes:], chosen)
	}
	return outcome
}

// outranks reports whether entry i of a is to be believed rather than that of b.
func (s *sparse) outranks(a, b *witness, i int) bool {
	switch mine, theirs := a.verdicts[i], b.verdicts[i]; {
	case a.noise() || mine == impossible:
		return false
	case b.noise():
		return true
	case theirs == impossible:
		// Where both copies are damaged, an empty entry may be damage as well.
		return a.entries[i] != entryAbsent || a.counts[impossible] == 0
	case mine == cutGrain:
		return false
	case b.entries[i] == entryAbsent:
		return mine == noGrain || s.aligned(a.entries[i]) || a.counts[impossible] == 0
	case mine == ownGrain:
		return theirs == cutGrain || theirs == ownGrain && s.aligned(a.entries[i]) && !s.aligned(b.entries[i])
	}
	return false
}

// grainSet is the places of grains in a file.
type grainSet struct {
	sectors    []uint32 // sorted
	grainBytes int64
}

func (g *grainSet) overlaps(off, length int64) bool {
	i := sort.Search(len(g.sectors), func(i int) bool { return int64(g.sectors[i])*sector+g.grainBytes > off })
	return i < len(g.sectors) && int64(g.sectors[i])*sector < off+length
}

func (g *grainSet) end() int64 {
	if len(g.sectors) == 0 {
		return 0
	}
	return int64(g.sectors[len(g.sectors)-1])*sector + g.grainBytes
}

// agreedGrains returns the whole grains on which both copies of the tables
// agree. Only they tell an entry that a crash kept from one copy from a damaged
// one that points to another's grain. It reads every table, once.
func (s *sparse) agreedGrains() *grainSet {
	s.agreedOnce.Do(func() {
		s.agreed.grainBytes = s.grainNeeds(0)
		buffer := make([]byte, 2*s.perTable*entryBytes)
		for table := int64(0); table < s.tables(); {
			at := s.locate(table, s.tables()-table)
			size := min(s.perTable, s.capacity/s.grainBytes-table*s.perTable) * entryBytes
			p, r := buffer[:size], buffer[size:2*size]
			// What cannot be read is no evidence, and is reported when it is mapped.
			if at.homes[0] != 0 && at.homes[1] != 0 && layer.Read(s.file, p, at.homes[0]) == nil && layer.Read(s.file, r, at.homes[1]) == nil {
				for i := 0; i < len(p); i += entryBytes {
					if entry := le.Uint32(p[i:]); s.isGrain(entry) && entry == le.Uint32(r[i:]) {
						s.agreed.sectors = append(s.agreed.sectors, entry)
					}
				}
			}
			table += at.count
		}
		slices.Sort(s.agreed.sectors)
	})
	return &s.agreed
}
