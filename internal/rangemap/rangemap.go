// Package rangemap is the one walker behind volumes and guest files.
//
// Each floor of the stack only says where a range lies on the floor below:
//
//	file     |  hole  |   run    | inline |
//	volume            |  run  | run |
//	disk      | run |             | run |
//
// A [View] follows a [Mapper]'s answers down, and so gives any floor reads,
// holes and splicing from the host's files.
package rangemap

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
)

// Source is bytes that know their holes and their host files. A disk, a volume
// and a [View] are each one. The methods mean what they do on imgfmt.Disk.
type Source interface {
	io.ReaderAt
	Size() int64
	Borrow(off, length int64, fn func(fd int, off, length int64) error) error
	DataRanges(off, length int64) iter.Seq2[int64, int64]
}

// Run is a range whose bytes have one origin.
type Run struct {
	Length int64
	// From holds the bytes at Offset, or is nil for a hole. If it is a [Source],
	// its holes and host files show through. Any other reader serves bytes that are
	// inline, decompressed, decrypted or verified.
	From   io.ReaderAt
	Offset int64
	fate   fate
}

// Hole returns a run of zeros.
func Hole(length int64) Run { return Run{Length: length} }

// At returns a run that lies at off in from.
func At(from io.ReaderAt, off, length int64) Run { return Run{Length: length, From: from, Offset: off} }

// Mapper says where ranges lie. It is safe for concurrent use.
type Mapper interface {
	// Map returns the run that starts at off, of at least one byte. The caller
	// wants length bytes, all inside the view, and cuts a longer run short.
	Map(off, length int64) (Run, error)
}

// MapFunc is a function that is a [Mapper].
type MapFunc func(off, length int64) (Run, error)

// Map implements [Mapper].
func (f MapFunc) Map(off, length int64) (Run, error) { return f(off, length) }

// ErrPastEnd is the cause where a map points outside what it lies on.
var ErrPastEnd = errors.New("its data lies past the end of the volume, which is damaged or cut off")

// View is the [Source] that a [Mapper] describes.
type View struct {
	mapper Mapper
	size   int64
	// searchBytes is how much of the floor below one search for holes may look at.
	searchBytes int64
}

// NewView returns the first size bytes that m maps.
func NewView(m Mapper, size int64) *View { return NewFileView(m, size, math.MaxInt64) }

// NewFileView is NewView for a file, whose map may name its volume's bytes again and
// again. Once DataRanges has looked at volumeBytes of them, it shows only the file's own holes.
func NewFileView(m Mapper, size, volumeBytes int64) *View { return &View{m, max(size, 0), volumeBytes} }

// Slice returns a view of size bytes at start in from.
func Slice(from io.ReaderAt, start, size int64) *View {
	return NewView(MapFunc(func(off, length int64) (Run, error) { return At(from, start+off, length), nil }), size)
}

// Size returns the view's length in bytes.
func (v *View) Size() int64 { return v.size }

// Map implements [Mapper]. The run that it returns has been checked and cut to length.
func (v *View) Map(off, length int64) (Run, error) {
	run, err := v.mapper.Map(off, length)
	if err != nil {
		return Run{}, err
	}
	if run.Length <= 0 {
		return Run{}, fmt.Errorf("nothing maps byte %d", off)
	}
	run.Length = min(run.Length, length)
	if run.From != nil && run.Offset < 0 {
		return Run{}, ErrPastEnd
	}
	if below, ok := run.From.(Source); ok {
		if run.Offset >= below.Size() {
			return Run{}, ErrPastEnd
		}
		run.Length = min(run.Length, below.Size()-run.Offset)
	}
	return run, nil
}

// end returns where the part of a range that lies inside the view ends.
func (v *View) end(off, length int64) int64 {
	if off < 0 || off >= v.size || length <= 0 {
		return off
	}
	return off + min(length, v.size-off)
}

// ReadAt implements [io.ReaderAt]. At a range that cannot be read it stops, and
// returns the bytes before it with the reason.
func (v *View) ReadAt(p []byte, off int64) (n int, err error) {
	for at, end := off, v.end(off, int64(len(p))); at < end; at = off + int64(n) {
		run, err := v.Map(at, end-at)
		if err != nil {
			return n, err
		}
		part := p[n:][:run.Length]
		if run.From == nil {
			clear(part)
		} else if got, err := run.From.ReadAt(part, run.Offset); got < len(part) {
			return n + got, shortRead(err)
		}
		n += len(part)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Borrow implements [Source].
func (v *View) Borrow(off, length int64, fn func(fd int, off, length int64) error) error {
	for end := v.end(off, length); off < end; {
		run, err := v.Map(off, end-off)
		if below, lends := run.From.(Source); lends {
			err = below.Borrow(run.Offset, run.Length, fn)
		} else if err == nil && run.From == nil {
			err = fn(-1, 0, run.Length)
		} else {
			err = errors.ErrUnsupported
		}
		if err != nil {
			return err
		}
		off += run.Length
	}
	return nil
}

// DataRanges implements [Source]. From a range that cannot be mapped on, all
// counts as data, so that whoever copies the view meets the error.
func (v *View) DataRanges(off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		searchBytes := v.searchBytes
		for at, end := off, v.end(off, length); at < end; {
			run, err := v.Map(at, end-at)
			if err != nil {
				yield(at, end-at)
				return
			}
			if below, ok := run.From.(Source); ok && searchBytes > 0 {
				searchBytes -= run.Length
				for start, n := range below.DataRanges(run.Offset, run.Length) {
					if !yield(at+start-run.Offset, n) {
						return
					}
				}
			} else if run.From != nil && !yield(at, run.Length) {
				return
			}
			at += run.Length
		}
	}
}

// ReadFull fills p from off in r, where off may come from hostile metadata.
func ReadFull(r io.ReaderAt, p []byte, off int64) error {
	if off < 0 {
		return ErrPastEnd
	}
	if n, err := r.ReadAt(p, off); n < len(p) {
		return shortRead(err)
	}
	return nil
}

// shortRead keeps an early end below from passing for the end of the file above.
func shortRead(err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // io.ReaderAt returns EOF bare
		return ErrPastEnd
	}
	return err
}

// Bytes returns a view of b.
func Bytes(b []byte) *View { return Slice(bytes.NewReader(b), 0, int64(len(b))) }
