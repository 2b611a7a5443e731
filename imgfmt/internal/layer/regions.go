package layer

import (
	"cmp"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Span is the byte range [Start, End) of a file.
type Span struct{ Start, End int64 }

// Regions is the parts of a file that hold metadata, where no data may lie.
// It is sorted and has no two spans that touch.
type Regions []Span

// NewRegions returns the union of spans. It reorders them.
func NewRegions(spans ...Span) Regions {
	slices.SortFunc(spans, func(a, b Span) int { return cmp.Compare(a.Start, b.Start) })
	var union Regions
	for _, s := range spans {
		if last := len(union) - 1; last >= 0 && s.Start <= union[last].End {
			union[last].End = max(union[last].End, s.End)
		} else if s.End > s.Start {
			union = append(union, s)
		}
	}
	return union
}

// Clear returns how many bytes from off, at most length, come before metadata.
func (r Regions) Clear(off, length int64) int64 {
	i := sort.Search(len(r), func(i int) bool { return r[i].End > off })
	if i == len(r) {
		return length
	}
	return min(length, max(r[i].Start-off, 0))
}

// EndBefore returns the end of the last span that lies wholly before off, or 0.
func (r Regions) EndBefore(off int64) int64 {
	if i := sort.Search(len(r), func(i int) bool { return r[i].End > off }); i > 0 {
		return r[i-1].End
	}
	return 0
}

// Overlaps reports whether a range touches metadata.
func (r Regions) Overlaps(off, length int64) bool { return r.Clear(off, length) < length }

// StoredRun returns the run for a range of f, as far as the file goes.
func StoredRun(f hostfs.File, off, length int64) Run {
	left := f.Size() - off
	if off < 0 || left <= 0 {
		return Unreadable(length, CutOff(f))
	}
	return Run{Kind: Stored, Length: min(length, left), File: f, Offset: off}
}
