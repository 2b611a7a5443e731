package vmdk

import (
	"sort"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// mapper is an extent's content, addressed from the extent's start.
type mapper interface {
	Map(off, length int64) layer.Run
	Check(c *layer.Checker)
}

// sparseMapper is an extent with a header of its own.
type sparseMapper interface {
	mapper
	shape() shape
}

type shape struct {
	geometry
	unclean  bool
	readOnly string // why it cannot be written
}

type extent struct {
	mapper
	start, size int64
	access      access
}

// constant is an extent with no file behind it.
type constant struct {
	kind     layer.Kind
	err      error
	intended bool // the descriptor asks for the error
}

func (c constant) Map(_, length int64) layer.Run {
	return layer.Run{Kind: c.kind, Length: length, Err: c.err}
}

func (c constant) Check(checker *layer.Checker) {
	if c.err != nil && !c.intended {
		checker.Report(layer.Damage, c.err)
	}
}

// link is a descriptor with its extents.
type link struct {
	source  *source
	info    layer.Info
	extents []extent

	renewed  bool     // the CID has changed
	changed  []writer // extents that need a Commit
	begun    []writer // extents that need a Finish
	hasBegun map[writer]bool
}

func (l *link) Info() *layer.Info { return &l.info }

func (l *link) extentAt(off int64) *extent {
	return &l.extents[sort.Search(len(l.extents), func(i int) bool { return l.extents[i].start > off })-1]
}

func (l *link) Map(off, length int64) layer.Run {
	e := l.extentAt(off)
	off -= e.start
	return e.Map(off, min(length, e.size-off))
}

func (l *link) Check(c *layer.Checker) {
	checked := make(map[sparseMapper]bool)
	for _, e := range l.extents {
		if c.Stopped() {
			return
		}
		if m, ok := e.mapper.(sparseMapper); ok {
			if capacity := m.shape().capacity; capacity < e.size {
				c.Report(layer.Damage, m.Map(capacity, 1).Err)
			}
			if checked[m] {
				continue
			}
			checked[m] = true
		}
		if e.access == readWrite {
			e.Check(c)
		} else {
			c.WithdrawFixes(e.Check)
		}
	}
}

// pastCapacity is the run for what a descriptor promises and the extent lacks.
func pastCapacity(f hostfs.File, length int64) layer.Run {
	return layer.Unreadable(length, layer.Damaged(f, 0, "the extent is smaller than its descriptor says"))
}
