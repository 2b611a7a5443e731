package volume

import (
	"errors"
	"fmt"
	"iter"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Direct is a map that can be written through: it never fails or changes, and
// each byte lies at one place in a [Volume]. With any other map a volume is computed.
type Direct interface {
	rangemap.Mapper
	// Covering yields ranges of the map, as offset and length, that together
	// include every byte that it keeps in a range of below.
	Covering(below *Volume, off, length int64) iter.Seq2[int64, int64]
}

// Slice returns the map of size bytes at start in v.
func Slice(v *Volume, start, size int64) Direct { return &slice{v, start, size} }

type slice struct {
	below       *Volume
	start, size int64
}

func (s *slice) Map(off, length int64) (rangemap.Run, error) {
	return rangemap.At(s.below, s.start+off, length), nil
}

func (s *slice) Covering(below *Volume, off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		if start, end := max(off-s.start, 0), min(off+length-s.start, s.size); below == s.below && start < end {
			yield(start, end-start)
		}
	}
}

// Direct returns the volume's map if that is direct, and else nil.
func (v *Volume) Direct() Direct {
	direct, _ := v.mapper.(Direct)
	return direct
}

// Writable reports whether the volume takes writes.
func (v *Volume) Writable() bool { return !v.unwritable }

// Computed reports whether the volume, or one below it, has a map that is not
// [Direct]. It is read-only, and after a write to one of its disks only the
// volume with its Key in a new scan is up to date.
func (v *Volume) Computed() bool { return v.computed }

// Gone returns a stand-in for a computed volume that a new scan no longer finds.
func (v *Volume) Gone() *Volume {
	gone := *v
	gone.Fault = fmt.Errorf("%s: a write to its disk has changed or removed this volume; open it again", v)
	gone.View = rangemap.NewView(failing(gone.Fault), v.Size())
	return &gone
}

// Piece is a range of a disk that a range of a volume maps to.
type Piece struct {
	Disk           *imgfmt.Disk
	Offset, Length int64
	// Done is how much of the volume's range comes before this piece.
	Done int64
}

// Pieces yields the pieces of the part of a range that lies inside the volume.
// A volume that is not writable has none.
func (v *Volume) Pieces(off, length int64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		length := min(length, v.Size()-off)
		for done := int64(0); v.Writable() && off >= 0 && done < length; {
			at, run := v, rangemap.At(v, off+done, length-done)
			for at.disk == nil {
				var err error
				if run, err = at.Map(run.Offset, run.Length); err != nil {
					return
				}
				at = run.From.(*Volume)
			}
			if !yield(Piece{at.disk, run.Offset, run.Length, done}) {
				return
			}
			done += run.Length
		}
	}
}

// Covering yields the offset and length of ranges of the volume that together
// include every byte that a write to a range of d may change.
func (v *Volume) Covering(d *imgfmt.Disk, off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		if v.disk == d && off < v.Size() {
			yield(off, min(length, v.Size()-off))
		}
		direct := v.Direct()
		for _, below := range v.On {
			for start, n := range below.Covering(d, off, length) {
				if direct == nil { // the write may have hit the metadata of the map itself
					yield(0, v.Size())
					return
				}
				for start, n := range direct.Covering(below, start, n) {
					if !yield(start, n) {
						return
					}
				}
			}
		}
	}
}

// WriteAt implements [io.WriterAt]. What lies past the end fails with ENOSPC.
func (v *Volume) WriteAt(p []byte, off int64) (n int, err error) {
	if !v.Writable() {
		return 0, syscall.EROFS
	}
	for piece := range v.Pieces(off, int64(len(p))) {
		put, err := piece.Disk.WriteAt(p[piece.Done:][:piece.Length], piece.Offset)
		if n += put; err != nil {
			return n, err
		}
	}
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

// Discard is [imgfmt.Disk.Discard] for the part of a range inside the volume.
func (v *Volume) Discard(off, length int64) error {
	if !v.Writable() {
		return syscall.EROFS
	}
	for piece := range v.Pieces(off, length) {
		if err := piece.Disk.Discard(piece.Offset, piece.Length); err != nil {
			return err
		}
	}
	return nil
}

// Sync makes all earlier writes durable.
func (v *Volume) Sync() (err error) {
	for _, d := range v.Disks() {
		err = errors.Join(err, d.Sync())
	}
	return err
}
