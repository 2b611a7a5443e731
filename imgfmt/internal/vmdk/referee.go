package vmdk

import (
	"slices"
	"sort"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// referee settles the differences between a grain table and its redundant copy.
// Each copy is examined by itself, and then each entry goes to the sounder one.
type referee struct {
	extent     *grainMap
	agreedOnce sync.Once
	agreed     grainSet
}

// tableCopy is one copy of a table that differs from the other.
type tableCopy struct {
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

// examine judges the entries in which a copy of a table differs from the other.
func (r *referee) examine(own, other []byte, table int64) *tableCopy {
	s, count := r.extent, len(own)/entryBytes
	c := &tableCopy{entries: make([]uint32, count), verdicts: make([]verdict, count)}
	uses := make(map[uint32]int)
	var differing []int
	for i := range count {
		c.entries[i] = le.Uint32(own[i*entryBytes:])
		uses[c.entries[i]]++
		if s.isGrain(c.entries[i]) && c.entries[i] != le.Uint32(other[i*entryBytes:]) {
			differing = append(differing, i)
		}
	}
	for _, i := range differing {
		entry, agreed := c.entries[i], r.agreedGrains()
		off, needs := int64(entry)*sector, s.storage.leastBytes(table*s.coverage()+int64(i)*s.grainBytes)
		// Grains are appended, so this is as far as the file can have gone.
		reach := max(s.file.Size(), agreed.end()) + int64(len(differing))*s.grainBytes
		switch {
		case uses[entry] > 1 || s.survey().metadata.Overlaps(off, needs) || agreed.overlaps(off, needs):
			c.verdicts[i] = impossible
		case off+needs <= s.file.Size():
			c.verdicts[i] = ownGrain
		case off < reach && s.storage.aligned(entry):
			c.verdicts[i] = cutGrain
		default:
			c.verdicts[i] = impossible
		}
		c.counts[c.verdicts[i]]++
	}
	return c
}

// noise reports whether the copy is overwritten so far that those of its
// entries that look sound do so by chance.
func (c *tableCopy) noise() bool { return c.counts[impossible] > 8*c.counts[ownGrain]+8 }

// reconcile chooses each entry of a table, into primary. The copies differ
// after a crash, where one has an entry that the other still lacks and either
// is right, or after damage.
func (r *referee) reconcile(primary, redundant []byte, table int64) agreement {
	first, second := r.examine(primary, redundant, table), r.examine(redundant, primary, table)
	outcome := settled
	for i, chosen := range first.entries {
		switch {
		case chosen == second.entries[i], r.outranks(first, second, i):
		case r.outranks(second, first, i):
			chosen = second.entries[i]
		case !first.noise() && first.verdicts[i] != impossible && (chosen == entryZeroed || second.entries[i] == entryZeroed) && r.extent.zeroed:
			// A grain was being zeroed or filled, and the primary copy is written first.
		default:
			chosen, outcome = entryDisputed, disputed
		}
		le.PutUint32(primary[i*entryBytes:], chosen)
	}
	return outcome
}

// outranks reports whether entry i of a is to be believed rather than that of b.
func (r *referee) outranks(a, b *tableCopy, i int) bool {
	s := r.extent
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
		return mine == noGrain || s.storage.aligned(a.entries[i]) || a.counts[impossible] == 0
	case mine == ownGrain:
		return theirs == cutGrain || theirs == ownGrain && s.storage.aligned(a.entries[i]) && !s.storage.aligned(b.entries[i])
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
func (r *referee) agreedGrains() *grainSet {
	s := r.extent
	r.agreedOnce.Do(func() {
		r.agreed.grainBytes = s.storage.leastBytes(0)
		buffer := make([]byte, 2*s.perTable*entryBytes)
		for table := int64(0); table < s.tables(); {
			at := s.locate(table, s.tables()-table)
			size := min(s.perTable, s.capacity/s.grainBytes-table*s.perTable) * entryBytes
			primary, redundant := buffer[:size], buffer[size:2*size]
			// What cannot be read is no evidence, and is reported when it is mapped.
			if at.homes[0] != 0 && at.homes[1] != 0 && layer.Read(s.file, primary, at.homes[0]) == nil && layer.Read(s.file, redundant, at.homes[1]) == nil {
				for i := 0; i < len(primary); i += entryBytes {
					if entry := le.Uint32(primary[i:]); s.isGrain(entry) && entry == le.Uint32(redundant[i:]) {
						r.agreed.sectors = append(r.agreed.sectors, entry)
					}
				}
			}
			table += at.count
		}
		slices.Sort(r.agreed.sectors)
	})
	return &r.agreed
}
