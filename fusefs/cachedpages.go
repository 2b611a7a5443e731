package fusefs

import (
	"math/bits"
	"os"
)

// maxCacheUnits bounds the memory that one file's record takes, at a bit each.
const maxCacheUnits = 8 << 20

// span is the bytes from start up to end.
type span struct{ start, end int64 }

func (s span) length() int64 { return s.end - s.start }

// within returns the part of s inside other, whose length is not positive if there is none.
func (s span) within(other span) span { return span{max(s.start, other.start), min(s.end, other.end)} }

// appendOutside appends the parts of s that lie outside cut.
func (s span) appendOutside(parts []span, cut span) []span {
	if s.within(cut).length() <= 0 {
		return append(parts, s)
	}
	if s.start < cut.start {
		parts = append(parts, span{s.start, cut.start})
	}
	if cut.end < s.end {
		parts = append(parts, span{cut.end, s.end})
	}
	return parts
}

// cachedPages records which parts of a file the kernel may have cached, so that a
// write anywhere else costs no invalidation. A unit is a page, or in a very large
// file several.
type cachedPages struct {
	unitBytes int64
	words     []uint64
	count     int // of the bits that are set
}

func newCachedPages(fileBytes int64) cachedPages {
	unit := int64(os.Getpagesize())
	for fileBytes/unit > maxCacheUnits {
		unit *= 2
	}
	return cachedPages{unitBytes: unit, words: make([]uint64, fileBytes/unit/64+1)}
}

// eachWord visits the bits of the units that s touches.
func (c *cachedPages) eachWord(s span, visit func(word *uint64, mask uint64)) {
	for unit, last := s.start/c.unitBytes, (s.end-1)/c.unitBytes; unit <= last; {
		n := min(64-unit%64, last-unit+1)
		visit(&c.words[unit/64], ^uint64(0)>>(64-n)<<(unit%64))
		unit += n
	}
}

func (c *cachedPages) add(s span) {
	c.eachWord(s, func(word *uint64, mask uint64) {
		c.count += bits.OnesCount64(mask &^ *word)
		*word |= mask
	})
}

// take forgets the units that s touches. If any was cached, the caller must have
// the kernel drop the span that is returned.
func (c *cachedPages) take(s span) (units span, cached bool) {
	before := c.count
	if before > 0 {
		c.eachWord(s, func(word *uint64, mask uint64) {
			c.count -= bits.OnesCount64(mask & *word)
			*word &^= mask
		})
	}
	return span{s.start &^ (c.unitBytes - 1), (s.end + c.unitBytes - 1) &^ (c.unitBytes - 1)}, c.count < before
}
