package rangemap

import (
	"cmp"
	"math"
	"slices"
	"sort"
)

// Span is the bytes from Start up to End.
type Span struct{ Start, End int64 }

// Spans is a set of bytes.
type Spans []Span

// Merged returns the set in order, with no span that is empty or touches another.
func (s Spans) Merged() (merged Spans) {
	for _, next := range slices.SortedFunc(slices.Values(s), func(a, b Span) int { return cmp.Compare(a.Start, b.Start) }) {
		if last := len(merged) - 1; last >= 0 && next.Start <= merged[last].End {
			merged[last].End = max(merged[last].End, next.End)
		} else if next.Start < next.End {
			merged = append(merged, next)
		}
	}
	return merged
}

// Find reports whether off is in a merged set, and for how many bytes that stays so.
func (s Spans) Find(off int64) (inside bool, length int64) {
	i := sort.Search(len(s), func(i int) bool { return s[i].End > off })
	switch {
	case i == len(s):
		return false, math.MaxInt64
	case s[i].Start > off:
		return false, s[i].Start - off
	}
	return true, s[i].End - off
}
