package qcow2

import (
	"maps"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Check implements [layer.Layer]. It covers the whole file, snapshots included.
func (s *state) Check(c *layer.Checker) {
	if s.has(dirty) {
		c.Report(layer.Unclean, layer.ErrorAt(s.file, incompatibleAt, "the image is marked dirty, so its refcounts may be out of date"))
	}
	for _, fault := range s.faults {
		c.Report(layer.Damage, fault)
	}
	for off := int64(0); off < s.info.Size && !c.Stopped(); {
		run := s.Map(off, s.info.Size-off)
		if off += run.Length; run.Kind == layer.Bad {
			c.Report(layer.Damage, run.Err)
		}
	}

	a := &audit{image: s.image, checker: c, uses: make(map[int64]*usePage)}
	a.claim(s.clusterAt(0))
	a.claim(s.snapshotTable)
	a.countMappings()
	a.countBitmaps()
	// A dirty image is expected to have stale refcounts, and a writer rebuilds them.
	if !s.has(dirty) && !c.Stopped() {
		a.compareRefcounts()
	}
}

// audit counts the uses of each cluster of the file.
type audit struct {
	*image
	checker *layer.Checker
	// tables holds the structures that may not be shared. None is read twice, so
	// the work is bounded by the file.
	tables layer.Space
	uses   map[int64]*usePage
}

const clustersPerUsePage = 128

type usePage [clustersPerUsePage]uint32

func (a *audit) report(err error) {
	if err != nil {
		a.checker.Report(layer.Damage, err)
	}
}

// use counts the clusters of the file that a span touches.
func (a *audit) use(span layer.Span, times uint32) {
	for off := span.Start; off < min(span.End, a.file.Size()); off += a.clusterBytes() - off%a.clusterBytes() {
		cluster := off >> a.ClusterBits
		page := a.uses[cluster/clustersPerUsePage]
		if page == nil {
			page = new(usePage)
			a.uses[cluster/clustersPerUsePage] = page
		}
		page[cluster%clustersPerUsePage] += times
	}
}

// claim counts a structure that may not be shared, and reports whether it is
// whole and alone in its place.
func (a *audit) claim(span layer.Span) bool {
	switch {
	case span.End == span.Start || a.checker.Stopped():
		return false
	case !hostfs.Contains(a.file, span.Start, span.End-span.Start):
		a.report(layer.CutOff(a.file))
		return false
	case !a.tables.Claim(span.Start, span.End-span.Start):
		a.checker.Report(layer.Overlap, layer.ErrorAt(a.file, span.Start, "two tables claim this place"))
		return false
	}
	a.use(span, 1)
	return true
}

// l2Use is how the L1 tables use an L2 table, which snapshots share.
type l2Use struct {
	times uint32
	start int64 // of the range of the disk that it maps
}

// countMappings counts every L1 and L2 table, and the data that they lead to.
func (a *audit) countMappings() {
	l1Tables := []l1Table{a.activeL1()}
	for _, s := range a.snapshots {
		if _, err := a.openSnapshot(s); err != nil {
			a.report(err)
		} else {
			l1Tables = append(l1Tables, s.table)
		}
	}
	l2Tables := make(map[int64]l2Use)
	for _, t := range l1Tables {
		if !a.claim(t.span()) {
			continue
		}
		a.report(a.eachEntry(t.span(), func(i int64, entry uint64) {
			if off, valid := a.clusterOffset(entry, copiedFlag); !valid {
				a.report(a.badL1(t))
			} else if off != 0 {
				l2Tables[off] = l2Use{l2Tables[off].times + 1, i * a.l2Reach()}
			}
		}))
	}
	for _, off := range slices.Sorted(maps.Keys(l2Tables)) {
		if use := l2Tables[off]; a.claim(a.clusterAt(off)) {
			a.use(a.clusterAt(off), use.times-1)
			a.report(a.countL2(off, use))
		}
	}
}

func (a *audit) countL2(table int64, use l2Use) error {
	if data, _ := a.file.NextData(table); data >= table+a.clusterBytes() {
		return nil
	}
	raw := blockcache.NewBuffer(int(a.clusterBytes()))
	defer raw.Free()
	if err := layer.Read(a.file, raw.B, table); err != nil {
		return err
	}
	var fault error
	for rest, off := raw.B, use.start; len(rest) > 0; rest, off = rest[a.l2EntryBytes():], off+a.clusterBytes() {
		e := a.decodeL2(rest)
		kind, place := a.stretchAt(e, off).kind, a.clusterAt(int64(e.descriptor&offsetMask))
		if kind == layer.Compressed {
			place = a.packedSpan(e.descriptor)
		}
		switch {
		case kind == layer.Bad:
			if fault == nil {
				fault = a.badL2(table)
			}
		case place.Start == 0 || a.has(externalDataFile): // whose clusters have no refcounts
		case place.Start < a.file.Size():
			a.use(place, use.times)
		case fault == nil && (kind == layer.Stored || kind == layer.Compressed || e.allocated != 0):
			fault = layer.CutOff(a.file)
		}
	}
	return fault
}
