package guesttree

import (
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// uncheckedVolumes is how many times its own size a walk takes from a volume
// before it looks for blocks that are shared. Only vast holes, strong compression
// or damage lead that far, and a few cross-linked files are read as Linux reads them.
const uncheckedVolumes = 2

var errShared = filesystem.Damaged("it shares its blocks with another file, or uses them twice")

// ledger bounds what one walk takes from a file system whose files may not share
// blocks. If they do, a tiny image can hold its own content millions of times.
type ledger struct {
	unitBytes      int64 // 0 where sharing is allowed
	uncheckedBytes int64
	// claimed has a bit for each unit, in words by their number.
	claimed map[int64]uint64
}

func newLedger(m *mount) *ledger {
	if m.volume == nil {
		return &ledger{}
	}
	return &ledger{m.files.Summary().UnsharedUnit, uncheckedVolumes * m.volume.Source.Size(), map[int64]uint64{}}
}

// admit counts a file or folder, which it must not have been shown before.
func (l *ledger) admit(n *Node) error {
	switch {
	case l.unitBytes == 0:
		return nil
	case n.Stat.Size <= l.uncheckedBytes:
		l.uncheckedBytes -= n.Stat.Size
		return nil
	case l.overlaps(n):
		return n.fail(errShared)
	}
	return nil
}

// overlaps claims n's blocks, up to the first that is taken. What cannot be
// mapped is left for the reading to report.
func (l *ledger) overlaps(n *Node) bool {
	mapper, err := n.inode.Content()
	if err != nil {
		return false
	}
	stored := rangemap.NewView(mapper, n.Stat.Size)
	if packed, ok := mapper.(filesystem.Packed); ok {
		stored = packed.Stored()
	}
	for off := int64(0); off < stored.Size(); {
		run, err := stored.Map(off, stored.Size()-off)
		if err != nil {
			return false
		}
		if _, onVolume := run.From.(rangemap.Source); onVolume && !l.claim(run.Offset/l.unitBytes, (run.Length-1)/l.unitBytes+1) {
			return true
		}
		off += run.Length
	}
	return false
}

// claim takes units, and reports whether they were all free.
func (l *ledger) claim(first, count int64) bool {
	const wordBits = 64
	for count > 0 {
		word, skip := first/wordBits, first%wordBits
		n := min(count, wordBits-skip)
		mask := (uint64(1)<<n - 1) << skip
		if l.claimed[word]&mask != 0 {
			return false
		}
		l.claimed[word] |= mask
		first, count = first+n, count-n
	}
	return true
}
