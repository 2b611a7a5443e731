package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// median is 0 for no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	s := slices.Sorted(slices.Values(values))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}

// spread is half the range of the values, as a share of their median.
func spread(values []float64) float64 {
	m := median(values)
	if m == 0 {
		return 0
	}
	return (slices.Max(values) - slices.Min(values)) / 2 / m
}

func withSpread(values []float64) string {
	return fmt.Sprintf("%s ±%.0f%%", number(median(values)), 100*spread(values))
}

// number gives three significant digits, with commas between thousands.
func number(v float64) string {
	switch {
	case v < 9.995:
		return fmt.Sprintf("%.2f", v)
	case v < 99.95:
		return fmt.Sprintf("%.1f", v)
	}
	step := math.Pow(10, math.Floor(math.Log10(v))-2)
	s := strconv.FormatFloat(math.Round(v/step)*step, 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func byteSize(n int64) string {
	switch {
	case n%tib == 0:
		return fmt.Sprintf("%d TiB", n/tib)
	case n%gib == 0:
		return fmt.Sprintf("%d GiB", n/gib)
	}
	return fmt.Sprintf("%d MiB", n/mib)
}

type verdict string

const (
	unjudged verdict = "n/a"
	failed   verdict = "FAILED"
	short    verdict = "SHORT"
	met      verdict = "met"
)

// judge compares speeds with a row's targets. A speed of 0 was not measured.
func (r row) judge(ours, fasterPeer, raw float64) verdict {
	if ours == 0 || fasterPeer == 0 {
		return unjudged
	}
	return metIf(ours >= r.atLeast*fasterPeer && ours >= r.ofRaw*raw)
}

func metIf(ok bool) verdict {
	if ok {
		return met
	}
	return short
}
