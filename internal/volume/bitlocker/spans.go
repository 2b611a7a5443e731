package bitlocker

import (
	"cmp"
	"math"
	"slices"
	"sort"
)

// span is a range of bytes, up to but without end.
type span struct{ start, end int64 }

// spans is a set of bytes.
type spans []span

// add takes in the sectors that a range touches. One that lies outside every volume is dropped.
func (s *spans) add(start, size, sectorBytes int64) {
	if start >= 0 && start <= maxOffset && size > 0 && size <= maxOffset {
		*s = append(*s, span{start - start%sectorBytes, roundUp(start+size, sectorBytes)})
	}
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// sorted returns the set in order and without overlaps.
func (s spans) sorted() (merged spans) {
	slices.SortFunc(s, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for _, next := range s {
		if last := len(merged) - 1; last >= 0 && next.start <= merged[last].end {
			merged[last].end = max(merged[last].end, next.end)
		} else {
			merged = append(merged, next)
		}
	}
	return merged
}

// find reports whether off is in a sorted set, and for how many bytes that stays so.
func (s spans) find(off int64) (inside bool, length int64) {
	i := sort.Search(len(s), func(i int) bool { return s[i].end > off })
	switch {
	case i == len(s):
		return false, math.MaxInt64
	case s[i].start > off:
		return false, s[i].start - off
	}
	return true, s[i].end - off
}
