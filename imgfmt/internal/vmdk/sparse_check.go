package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// sparseCheck is the state of one check of a sparse extent.
type sparseCheck struct {
	*sparse
	c     *layer.Checker
	space layer.Space
	end   int64 // of the last thing that is pointed to
	// mended holds the tables on which the directories disagree.
	mended []mendedTable
}

type mendedTable struct {
	table int64
	sound place // as found
	at    place // with a home for the lost copy, where it has a usual one
}

func (s *sparse) Check(c *layer.Checker) {
	k := &sparseCheck{sparse: s, c: c}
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
	if s.stream == nil { // a stream's grains are checked by their markers
		k.checkEnd()
	}
	for _, m := range k.mended {
		fault := layer.Fault{Class: layer.Redundancy,
			Err: layer.ErrorAt(s.file, s.dirs[0].Offset(m.table), "the grain directory and its redundant copy disagree")}
		if c.Unmendable == before && s.stream == nil {
			fault.Fix, fault.Cure = func() error { return s.mendDirectories(m) }, "rewrote the entry from the sound copy"
		}
		c.Add(fault)
	}
	if s.unclean {
		at := int64(hostedUncleanAt)
		if s.cowd {
			at = cowdUncleanAt
		}
		fault := layer.Fault{Class: layer.Unclean, Err: layer.ErrorAt(s.file, at, "the unclean-shutdown flag is set")}
		if c.Unmendable == before {
			fault.Fix, fault.Cure = s.Finish, "cleared the flag"
		}
		c.Add(fault)
	}
}

func (k *sparseCheck) claim(off, length int64) bool {
	k.end = max(k.end, off+length)
	return k.space.Claim(off, length)
}

func (k *sparseCheck) checkTables() {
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
					k.claim(home, layer.RoundUp(k.perTable*entryBytes, sector))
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

func (k *sparseCheck) checkTable(entries []byte, table int64, at place) {
	outcome, err := k.readTable(entries, table, at)
	if err != nil {
		k.c.Report(layer.Damage, err)
		return
	}
	if outcome != same {
		fault := layer.Fault{Class: layer.Redundancy,
			Err: layer.ErrorAt(k.file, at.homes[0], "the grain table and its redundant copy at byte %d disagree", at.homes[1])}
		if outcome == settled {
			s := k.sparse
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

// findHome gives the lost copy of a preallocated table its usual place, which
// is as far from its directory as the other copy is from the other directory.
func (k *sparseCheck) findHome(m *mendedTable) {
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

// checkEnd finds leaks, and holds a COWD's freeSector against its tables.
func (k *sparseCheck) checkEnd() {
	s, end, used := k.sparse, k.file.Size(), layer.RoundUp(k.end, sector)
	if !s.cowd {
		k.claim(0, min(s.overhead, end))
		k.c.Leaks(s.file, &k.space, end, s.grainBytes, s.trim)
		return
	}
	// ESXi grows the file ahead of freeSector.
	free := s.freeSector * sector
	if free < used || free > layer.RoundUp(end, sector) {
		fault := layer.Fault{Class: layer.Overlap,
			Err: layer.ErrorAt(s.file, cowdFreeSectorAt, "freeSector is %d, but the data ends at sector %d", s.freeSector, used/sector)}
		if k.c.Unmendable == 0 {
			fault.Fix, fault.Cure = func() error { return s.setFreeSector(used) }, "moved it to the end of the data"
		}
		k.c.Add(fault)
		free = used
	}
	if k.c.Unmendable == 0 {
		s.next = free
	}
	// ESXi also rounds the directory up, by less than a table.
	k.c.Leaks(s.file, &k.space, min(free, end), max(s.grainBytes, cowdHeaderBytes), s.trim)
}

// trim cuts off the end of the file, to which nothing points.
func (s *sparse) trim(size int64) error {
	if s.cowd {
		size = layer.RoundUp(size, sector)
		if err := s.setFreeSector(size); err != nil {
			return err
		}
	} else {
		size = layer.RoundUp(size, s.grainBytes)
	}
	if err := s.file.Truncate(size); err != nil {
		return err
	}
	s.next = size
	return s.file.Sync()
}

func (s *sparse) mendTable(table int64, at place) error {
	s.mu.Lock()
	_, err := s.grains.Edit(table, s.tableBytes(table), func(b []byte) error {
		_, err := s.readTable(b, table, at)
		return err
	}, at.homes[:]...)
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.Commit()
}

func (s *sparse) mendDirectories(m mendedTable) (err error) {
	switch m.at.kind {
	case layer.Stored:
		content := make([]byte, s.perTable*entryBytes)
		if _, err = s.readTable(content[:s.tableBytes(m.table)], m.table, m.sound); err == nil {
			err = s.placeTable(m.table, content, m.at)
		}
	case layer.Zero:
		err = s.setDirectories(m.table, [2]uint64{entryZeroed, entryZeroed})
	default:
		err = s.setDirectories(m.table, [2]uint64{entryAbsent, entryAbsent})
	}
	if err != nil {
		return err
	}
	s.surveyed.Store(nil)
	return s.Commit()
}
