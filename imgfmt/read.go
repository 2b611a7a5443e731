package imgfmt

import (
	"errors"
	"io"
	"io/fs"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// ReadAt implements [io.ReaderAt]. At a range that cannot be read it stops, and
// returns the bytes before it with the reason.
func (d *Disk) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, &fs.PathError{Op: "read", Path: d.links[0].source.String(), Err: fs.ErrInvalid}
	}
	_, length := d.clip(off, int64(len(p)))
	n, err := d.read(p[:length], off)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (d *Disk) read(p []byte, off int64) (int, error) {
	r := reading{chain: d.chain, buffer: p, start: off, good: int64(len(p))}
	if len(p) > 0 {
		d.walk(0, off, int64(len(p)), r.add)
	}
	r.flush()
	if r.grains != nil {
		r.grains.finish(r.fail)
	}
	return int(r.good), r.err
}

// reading is one call of ReadAt.
type reading struct {
	*chain
	buffer []byte
	start  int64

	stored piece       // not read yet, as the next piece may extend it
	grains *grainBatch // not inflated yet

	good int64 // how much of buffer comes before err
	err  error
}

func (r *reading) part(p piece) []byte { return r.buffer[p.at-r.start:][:p.Length] }

func (r *reading) fail(at int64, err error) {
	if at-r.start < r.good {
		r.good, r.err = at-r.start, err
	}
}

func (r *reading) add(p piece) bool {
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
			r.grains = newGrainBatch(r.chain)
		}
		r.grains.add(p, r.part(p))
	case layer.Synthetic:
		if err := hostfs.ReadFull(p.Reader, r.part(p), p.Offset); err != nil {
			r.fail(p.at, err)
		}
	case layer.Bad:
		if err := r.lose(r.part(p), p.Err); err != nil {
			r.fail(p.at, err)
		}
	default:
		clear(r.part(p))
	}
	return r.err == nil
}

// continuesAs reports whether next follows a Stored piece both in the disk and in its file.
func (p *piece) continuesAs(next piece) bool {
	return p.Length > 0 && p.File == next.File && p.at+p.Length == next.at && p.Offset+p.Length == next.Offset
}

func (r *reading) flush() {
	if r.stored.Length == 0 {
		return
	}
	if err := layer.Read(r.stored.File, r.part(r.stored), r.stored.Offset); err != nil {
		r.fail(r.stored.at, err)
	}
	r.stored.Length = 0
}

// lose is the only place where what cannot be read becomes zeros.
func (c *chain) lose(dst []byte, cause error) error {
	if !c.salvage {
		return cause
	}
	c.warn(withoutAdvice(cause))
	clear(dst)
	return nil
}

// Borrow lends fn the host files that hold a range, for splice and the like. It
// calls fn for each part in order, with a descriptor that it may read from during
// that call only, or with -1 for a part that is zeros. It stops with fn's error, or
// with [errors.ErrUnsupported] at a part that only ReadAt can serve.
func (d *Disk) Borrow(off, length int64, fn func(fd int, off, length int64) error) (err error) {
	if off, length = d.clip(off, length); length == 0 {
		return nil
	}
	var stored piece
	flush := func() {
		if stored.Length > 0 && err == nil {
			err = stored.File.Borrow(stored.Offset, stored.Length, fn)
		}
	}
	d.walk(0, off, length, func(p piece) bool {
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
