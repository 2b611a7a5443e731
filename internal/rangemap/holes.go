package rangemap

import "math"

// NextData returns where the first data at or after off starts, or else the size.
func NextData(s Source, off int64) int64 {
	for start := range s.DataRanges(off, s.Size()) {
		return start
	}
	return s.Size()
}

// NextHole returns where the first hole at or after off starts. It looks ahead
// in growing steps, so that a vast hole is not walked to its far end.
func NextHole(s Source, off int64) int64 {
	for step := int64(1 << 20); off < s.Size(); step = min(step, math.MaxInt64/2) * 2 {
		limit := off + min(step, s.Size()-off)
		for start, length := range s.DataRanges(off, limit-off) {
			if start > off {
				return off
			}
			off = start + length
		}
		if off < limit {
			break
		}
	}
	return off
}
