package layer

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Class is the kind of a fault. The values are part of the JSON output.
type Class string

// The classes of fault.
const (
	Unclean    Class = "unclean"    // not closed properly
	Leak       Class = "leak"       // space that nothing points to
	Redundancy Class = "redundancy" // two copies of one structure disagree, or one is lost
	Checksum   Class = "checksum"
	Overlap    Class = "overlap"    // two things claim the same bytes
	Damage     Class = "unreadable" // data cannot be read
)

// Fault is one finding of a check.
type Fault struct {
	Class Class
	Err   error
	// Fix mends the fault durably, and is set only where the cure is certain. A
	// layer's fixes run in the order reported, and only on writable files.
	Fix func() error
	// Cure says what Fix does, in the past tense.
	Cure string
}

// Harmless reports whether the layer may be written with this fault in it.
func (f Fault) Harmless() bool { return f.Class == Leak || f.Class == Unclean }

// MaxFaults is how many faults a check reports for a layer before it gives up.
const MaxFaults = 10000

// Checker collects a layer's faults.
type Checker struct {
	ctx    context.Context
	Faults []Fault
	seen   map[string]bool
	// Unmendable counts the harmful faults that have no Fix.
	Unmendable int
}

// NewChecker returns a checker that stops when ctx ends.
func NewChecker(ctx context.Context) *Checker {
	return &Checker{ctx: ctx, seen: make(map[string]bool)}
}

// Stopped reports whether a check should return now.
func (c *Checker) Stopped() bool { return len(c.Faults) > MaxFaults || c.ctx.Err() != nil }

// Report records a fault that has no cure.
func (c *Checker) Report(class Class, err error) { c.Add(Fault{Class: class, Err: err}) }

// Add records a fault, unless one with the same message is known.
func (c *Checker) Add(f Fault) {
	if f.Fix == nil && !f.Harmless() {
		c.Unmendable++
	}
	if c.seen[f.Err.Error()] || len(c.Faults) > MaxFaults {
		return
	}
	c.seen[f.Err.Error()] = true
	c.Faults = append(c.Faults, f)
	if len(c.Faults) == MaxFaults {
		gaveUp := Errorf("", "the check stopped after %d faults", MaxFaults)
		if known := new(Error); errors.As(f.Err, &known) {
			gaveUp.File = known.File
		}
		c.Report(Damage, gaveUp)
	}
}

// WithdrawFixes takes the cures from the faults that check reports, which
// concern a file that must not change.
func (c *Checker) WithdrawFixes(check func(*Checker)) {
	before := len(c.Faults)
	check(c)
	for i := before; i < len(c.Faults); i++ {
		c.Faults[i].Fix = nil
	}
}

// Leaks reports the gaps of at least minimum bytes that space has before end.
// If trim is not nil, it is the cure for a gap at the end, and gets its start.
func (c *Checker) Leaks(f hostfs.File, space *Space, end, minimum int64, trim func(size int64) error) {
	for gap := range space.Gaps(end) {
		if gap.End-gap.Start < minimum {
			continue
		}
		fault := Fault{Class: Leak, Err: ErrorAt(f, gap.Start, "%d bytes are leaked: nothing points to them", gap.End-gap.Start)}
		// With other damage about, the leak may be all that is left of the data.
		if gap.End == end && trim != nil && c.Unmendable == 0 {
			fault.Fix, fault.Cure = func() error { return trim(gap.Start) }, "cut them off the end of the file"
		}
		if c.Add(fault); len(c.Faults) > MaxFaults/2 {
			return
		}
	}
}

const spacePageBytes = 16 << 20

// Space records which bytes of a file are claimed. Its memory grows with the
// number of fragments, not with the file.
type Space struct {
	pages map[int64][]fragment
}

type fragment struct{ start, end int32 }

// Claim marks a range, and reports whether all of it was free.
func (s *Space) Claim(off, length int64) bool {
	if s.pages == nil {
		s.pages = make(map[int64][]fragment)
	}
	free := true
	for length > 0 {
		page, start := off/spacePageBytes, off%spacePageBytes
		n := min(length, spacePageBytes-start)
		list, add := s.pages[page], fragment{int32(start), int32(start + n)}
		first := sort.Search(len(list), func(i int) bool { return list[i].end >= add.start })
		last, merged := first, add
		for ; last < len(list) && list[last].start <= add.end; last++ {
			free = free && (list[last].end == add.start || list[last].start == add.end)
			merged = fragment{min(merged.start, list[last].start), max(merged.end, list[last].end)}
		}
		s.pages[page] = slices.Replace(list, first, last, merged)
		off, length = off+n, length-n
	}
	return free
}

// Gaps yields the unclaimed ranges before end, in order.
func (s *Space) Gaps(end int64) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		at := int64(0)
		for _, page := range slices.Sorted(maps.Keys(s.pages)) {
			for _, f := range s.pages[page] {
				start := min(page*spacePageBytes+int64(f.start), end)
				if start > at && !yield(Span{at, start}) {
					return
				}
				at = page*spacePageBytes + int64(f.end)
			}
		}
		if at < end {
			yield(Span{at, end})
		}
	}
}
