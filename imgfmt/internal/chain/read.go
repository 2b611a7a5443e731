package chain

import (
	"errors"
	"io"
	"io/fs"
	"iter"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// ReadAt stops at a range that cannot be read, and returns the bytes before it.
func (d *Disk) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, &fs.PathError{Op: "read", Path: d.links[0].Source.String(), Err: fs.ErrInvalid}
	}
	_, length := d.clip(off, int64(len(p)))
	n, err := d.read(p[:length], off)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (d *Disk) read(p []byte, off int64) (int, error) {
	r := readRequest{shared: d.shared, buffer: p, start: off, good: int64(len(p))}
	if len(p) > 0 {
		d.walk(0, off, int64(len(p)), r.add)
	}
	r.flush()
	if r.grains != nil {
		r.grains.finish(r.fail)
	}
	return int(r.good), r.err
}

// readRequest is one call of ReadAt.
type readRequest struct {
	*shared
	buffer []byte
	start  int64

	stored Piece       // not read yet, as the next piece may extend it
	grains *grainBatch // not inflated yet

	good int64 // how much of buffer comes before err
	err  error
}

func (r *readRequest) part(p Piece) []byte { return r.buffer[p.At-r.start:][:p.Length] }

func (r *readRequest) fail(at int64, err error) {
	if at-r.start < r.good {
		r.good, r.err = at-r.start, err
	}
}

func (r *readRequest) add(p Piece) bool {
	switch p.Kind {
	case layer.Stored:
		if r.stored.continuesAs(p) {
			r.stored.Length += p.Length
		} else {
			r.flush()
			r.stored = p
		}
	case layer.Compressed:
		if r.grains == nil {
			r.grains = newGrainBatch(r.shared)
		}
		r.grains.add(p, r.part(p))
	case layer.Synthetic:
		if err := hostfs.ReadFull(p.Reader, r.part(p), p.Offset); err != nil {
			r.fail(p.At, err)
		}
	case layer.Bad:
		if err := r.lose(r.part(p), p.Err); err != nil {
			r.fail(p.At, err)
		}
	default:
		clear(r.part(p))
	}
	return r.err == nil
}

// continuesAs reports whether next follows a Stored piece both in the disk and in its file.
func (p *Piece) continuesAs(next Piece) bool {
	return p.Length > 0 && p.File == next.File && p.At+p.Length == next.At && p.Offset+p.Length == next.Offset
}

func (r *readRequest) flush() {
	if r.stored.Length == 0 {
		return
	}
	if err := layer.Read(r.stored.File, r.part(r.stored), r.stored.Offset); err != nil {
		r.fail(r.stored.At, err)
	}
	r.stored.Length = 0
}

// lose is the only place where what cannot be read becomes zeros.
func (c *shared) lose(dst []byte, cause error) error {
	if !c.salvage {
		return cause
	}
	c.warn(layer.WithoutAdvice(cause))
	clear(dst)
	return nil
}

// Borrow lends fn the descriptors that hold a range, in order, and -1 for zeros.
func (d *Disk) Borrow(off, length int64, fn func(fd int, off, length int64) error) (err error) {
	if off, length = d.clip(off, length); length == 0 {
		return nil
	}
	var stored Piece
	flush := func() {
		if stored.Length > 0 && err == nil {
			err = stored.File.Borrow(stored.Offset, stored.Length, fn)
		}
	}
	d.walk(0, off, length, func(p Piece) bool {
		if p.Kind == layer.Stored && stored.continuesAs(p) {
			stored.Length += p.Length
			return true
		}
		flush()
		switch stored.Length = 0; {
		case err != nil:
		case p.Kind == layer.Stored:
			stored = p
		case p.Kind == layer.Absent || p.Kind == layer.Zero:
			err = fn(-1, 0, p.Length)
		default:
			err = errors.ErrUnsupported
		}
		return err == nil
	})
	flush()
	return err
}

// DataRanges yields the parts of a range that may hold something other than zeros.
func (d *Disk) DataRanges(off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		d.Walk(off, length, func(p Piece) bool {
			switch {
			case p.Kind == layer.Absent || p.Kind == layer.Zero || p.Kind == layer.Bad && d.salvage:
				return true
			case p.Kind != layer.Stored:
				return yield(p.At, p.Length)
			}
			return hostfs.EachData(p.File, p.Offset, p.Length, func(off, length int64) error {
				if !yield(p.At+off-p.Offset, length) {
					return io.EOF
				}
				return nil
			}) == nil
		})
	}
}
