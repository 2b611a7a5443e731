package vmdk

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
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
		return same, layer.Read(s.file, dst, at.homes[0]+at.homes[1])
	}
	twin := layer.NewBuffer(len(dst))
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

// witness is one copy of a table that differs from the other.
type witness struct {
	entries []byte
	uses    map[uint32]int
	garbled bool // it has an impossible entry that the other copy lacks
}

func (w *witness) entry(i int) uint32 { return le.Uint32(w.entries[i*entryBytes:]) }

// reconcile chooses each entry of a table, into primary. The copies differ
// after a crash, where one has an entry that the other still lacks and either
// is right, or after damage.
func (s *sparse) reconcile(primary, redundant []byte, table int64) agreement {
	count := len(primary) / entryBytes
	isGrain := func(e uint32) bool { return e != entryAbsent && (e != entryZeroed || !s.zeroed) }
	aligned := func(e uint32) bool { return s.stream != nil || int64(e)*sector%s.grainBytes == 0 }
	possible := func(e uint32, i int) bool {
		off, needs := int64(e)*sector, s.grainNeeds(table*s.coverage()+int64(i)*s.grainBytes)
		return !isGrain(e) || off+needs <= s.file.Size() && !s.survey().metadata.Overlaps(off, needs)
	}
	copies := [2]*witness{{entries: primary}, {entries: redundant}}
	for c, w := range copies {
		w.uses = make(map[uint32]int)
		for i := range count {
			w.uses[w.entry(i)]++
			w.garbled = w.garbled || w.entry(i) != copies[1-c].entry(i) && !possible(w.entry(i), i)
		}
	}
	sound := func(w *witness, i int) bool {
		e := w.entry(i)
		return !isGrain(e) || possible(e, i) && w.uses[e] == 1 && (aligned(e) || !w.garbled)
	}

	outcome := settled
	for i := range count {
		p, r := copies[0].entry(i), copies[1].entry(i)
		pSound, rSound := sound(copies[0], i), sound(copies[1], i)
		chosen := p
		switch {
		case p == r, pSound && !rSound:
		case !pSound && r == entryAbsent && aligned(p) && int64(p)*sector >= s.file.Size() && s.stream == nil:
			outcome = disputed // a real grain that was cut off, for all we know
		case !pSound && rSound && (r != entryAbsent || !copies[1].garbled):
			chosen = r
		case pSound && p == entryAbsent:
			chosen = r
		case pSound && (!isGrain(p) || !isGrain(r) || aligned(p) && !aligned(r)):
		case pSound && aligned(r) && !aligned(p):
			chosen = r
		default:
			chosen, outcome = entryDisputed, disputed
		}
		le.PutUint32(primary[i*entryBytes:], chosen)
	}
	return outcome
}
