package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// tableCheck is the state of one check of a sparse extent.
type tableCheck struct {
	*grainMap
	c     *layer.Checker
	space layer.Space
	end   int64 // of the last thing that is pointed to
	// mended holds the tables on which the directories disagree.
	mended []mendedTable
}

type mendedTable struct {
	table int64
	sound tablePlace // as found
	at    tablePlace // with a home for the lost copy, where it has a usual one
}

// check reports the faults of the tables. checkEnd then looks at the space that
// they leave, and mend is the cure for directories that disagree. Either may be nil.
func (s *grainMap) check(c *layer.Checker, checkEnd func(*tableCheck), mend func(mendedTable) error) {
	k := &tableCheck{grainMap: s, c: c}
	before := c.Unmendable
	if s.headerFault != nil {
		c.Report(layer.Redundancy, s.headerFault)
	}
	for _, span := range s.fixed {
		k.claim(span.Start, span.End-span.Start)
	}
	k.checkTables()
	if c.Stopped() {
		return
	}
	for i := range k.mended {
		k.findHome(&k.mended[i])
	}
	if checkEnd != nil {
		checkEnd(k)
	}
	for _, m := range k.mended {
		fault := layer.Fault{Class: layer.Redundancy,
			Err: layer.ErrorAt(s.file, s.dirs[0].Offset(m.table), "the grain directory and its redundant copy disagree")}
		if c.Unmendable == before && mend != nil {
			fault.Fix, fault.Cure = func() error { return mend(m) }, "rewrote the entry from the sound copy"
		}
		c.Add(fault)
	}
	if s.unclean.set {
		fault := layer.Fault{Class: layer.Unclean, Err: layer.ErrorAt(s.file, s.unclean.offset, "the unclean-shutdown flag is set")}
		if c.Unmendable == before {
			fault.Fix, fault.Cure = func() error { return s.unclean.write(s.file, false) }, "cleared the flag"
		}
		c.Add(fault)
	}
}

func (k *tableCheck) claim(off, length int64) bool {
	k.end = max(k.end, off+length)
	return k.space.Claim(off, length)
}

func (k *tableCheck) checkTables() {
	buffer := make([]byte, k.perTable*entryBytes)
	var empty int64 // how many tables from here are known to be so
	for table := int64(0); table < k.tables() && !k.c.Stopped(); {
		at := k.locate(table, k.tables()-table)
		if at.mended {
			at.count = 1
			if len(k.mended) <= layer.MaxFaults {
				k.mended = append(k.mended, mendedTable{table, at, at})
			}
		}
		if at.err != nil {
			k.c.Report(layer.Damage, at.err)
		}
		if at.kind == layer.Stored {
			for _, home := range at.homes {
				if home != 0 {
					k.claim(home, layer.RoundUp(int64(k.tableBytes(table)), sector))
				}
			}
			if empty == 0 {
				empty = k.emptyTables(table, k.tables()-table)
			}
			if empty > 0 {
				empty--
			} else {
				k.checkTable(buffer[:k.tableBytes(table)], table, at)
			}
		}
		table += at.count
	}
}

func (k *tableCheck) checkTable(entries []byte, table int64, at tablePlace) {
	outcome, err := k.readTable(entries, table, at)
	if err != nil {
		k.c.Report(layer.Damage, err)
		return
	}
	if outcome != same {
		fault := layer.Fault{Class: layer.Redundancy,
			Err: layer.ErrorAt(k.file, at.homes[0], "the grain table and its redundant copy at byte %d disagree", at.homes[1])}
		if outcome == settled {
			s := k.grainMap
			fault.Fix, fault.Cure = func() error { return s.mendTable(table, at) }, "rewrote both from the sound entries"
		}
		k.c.Add(fault)
	}
	start := table * k.coverage()
	end := min(start+k.coverage(), k.capacity)
	for off := start; off < end && !k.c.Stopped(); {
		run := k.mapGrains(entries[(off-start)/k.grainBytes*entryBytes:], off, end-off)
		switch run.Kind {
		case layer.Bad:
			k.c.Report(layer.Damage, run.Err)
		case layer.Stored:
			for done := int64(0); done < run.Length; done += k.grainBytes {
				if !k.claim(run.Offset+done, min(k.grainBytes, run.Length-done)) {
					k.c.Report(layer.Overlap, layer.ErrorAt(k.file, run.Offset+done,
						"the grain for byte %d of the extent overlaps another", off+done))
				}
			}
		}
		off += run.Length
	}
}

// claimSpare claims what the entries past the capacity point to. No read reaches
// it, but it is no leak: a disk that was shrunk can be grown again.
func (k *tableCheck) claimSpare(directoryEntries int64) {
	entries, size := make([]byte, k.perTable*entryBytes), k.file.Size()
	for _, dir := range k.dirs {
		whole := layer.NewArray(k.env.Cache, k.file, dir.Offset(0), directoryEntries, layer.LittleEndian32)
		k.claim(dir.Offset(0), whole.Present()*entryBytes)
		for table := max(k.tables()-1, 0); table < whole.Present(); table++ {
			entry, _ := whole.At(table) // what cannot be read points to nothing
			home := int64(entry) * sector
			if entry <= entryZeroed || !hostfs.Contains(k.file, home, int64(len(entries))) {
				continue
			}
			// The last table in use is claimed already. No other is read twice.
			if free := k.claim(home, int64(len(entries))); !free && table >= k.tables() || layer.Read(k.file, entries, home) != nil {
				continue
			}
			for i := k.grainsIn(table) * entryBytes; i < int64(len(entries)); i += entryBytes {
				if grain := le.Uint32(entries[i:]); k.isGrain(grain) && int64(grain)*sector < size {
					k.claim(int64(grain)*sector, min(k.grainBytes, size-int64(grain)*sector))
				}
			}
		}
	}
}

// findHome gives the lost copy of a preallocated table its usual place, which
// is as far from its directory as the other copy is from the other directory.
func (k *tableCheck) findHome(m *mendedTable) {
	size := layer.RoundUp(k.perTable*entryBytes, sector)
	for c, home := range m.at.homes {
		twin := m.at.homes[1-c]
		if home != 0 || twin == 0 || twin >= k.overhead {
			continue
		}
		home = twin + k.dirs[c].Offset(0) - k.dirs[1-c].Offset(0)
		if home+size <= k.overhead && hostfs.Contains(k.file, home, size) && k.claim(home, size) {
			m.at.homes[c] = home
		} else {
			k.c.Report(layer.Redundancy, layer.ErrorAt(k.file, twin, "the other copy of this grain table has lost its place"))
		}
	}
}

func (s *grainMap) mendTable(table int64, at tablePlace) error {
	s.mu.Lock()
	_, err := s.grains.Edit(table, s.tableBytes(table), func(b []byte) error {
		_, err := s.readTable(b, table, at)
		return err
	}, at.homes[:]...)
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.commit()
}
