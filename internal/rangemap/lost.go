package rangemap

import (
	"errors"
	"io"
)

// A salvaged disk reads as zeros where it has lost a range. A map that only passes
// bytes on need not care. One that computes with them would make noise of the
// zeros, and one that has another copy should use that, so both call [Examine].

// Lossy is a source that may have lost ranges.
type Lossy interface {
	// Lost reports whether the byte at off is lost, and for how many of length bytes, at least one, that holds.
	Lost(off, length int64) (lost bool, same int64)
}

// ErrLost is the cause where zeros cannot stand in for what is lost.
var ErrLost = errors.New("a part that it needs is lost from the salvaged image")

// fate is what is known of a run's bytes. With it, nested maps examine each floor once.
type fate uint8

const (
	unexamined fate = iota
	intact
	lost
)

// Lost returns a run of zeros that stand in for what is lost.
func Lost(length int64) Run { return Run{Length: length, fate: lost} }

// IsLost reports whether the run is known to be lost.
func (r Run) IsLost() bool { return r.fate == lost }

// Examine is [At], cut to where its bytes are all lost or all intact. What cannot
// be mapped counts as intact, so that a read of it meets the error.
func Examine(from io.ReaderAt, off, length int64) Run {
	result := Run{length, from, off, intact}
	for run := At(from, off, length); ; {
		below, ok := run.From.(Source)
		if run.fate != unexamined || !ok || run.Offset < 0 || run.Offset >= below.Size() {
			result.fate = max(run.fate, intact)
			return result
		}
		result.Length = min(result.Length, below.Size()-run.Offset)
		switch below := below.(type) {
		case Lossy:
			var isLost bool
			if isLost, result.Length = below.Lost(run.Offset, result.Length); isLost {
				result.fate = lost
			}
			return result
		case Mapper:
			var err error
			if run, err = below.Map(run.Offset, result.Length); err != nil {
				return result
			}
			result.Length = min(result.Length, run.Length)
		default:
			return result
		}
	}
}

// AnyLost reports whether zeros stand in for any byte of the range.
func AnyLost(from io.ReaderAt, off, length int64) bool {
	for length > 0 {
		run := Examine(from, off, length)
		if run.IsLost() {
			return true
		}
		off, length = off+run.Length, length-run.Length
	}
	return false
}

// ReadIntact is [ReadFull] for bytes in which zeros would pass for something else.
func ReadIntact(r io.ReaderAt, p []byte, off int64) error {
	if AnyLost(r, off, int64(len(p))) {
		return ErrLost
	}
	return ReadFull(r, p, off)
}

// UnlessLost takes a run whose sectors are each computed from the one at the same
// offset in stored. It returns its start, as lost if any of that sector is.
func (r Run) UnlessLost(stored io.ReaderAt, sectorBytes int64) Run {
	skip := r.Offset % sectorBytes
	first := Examine(stored, r.Offset-skip, skip+r.Length)
	r.Length = min(r.Length, max(first.Length-first.Length%sectorBytes, sectorBytes)-skip)
	if first.IsLost() || first.Length < sectorBytes && AnyLost(stored, r.Offset-skip, sectorBytes) {
		return Lost(r.Length)
	}
	return r
}
