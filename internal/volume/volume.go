// Package volume divides disks into the things that hold file systems: the
// whole disk, its partitions, and LVM logical volumes, which may span disks.
package volume

import (
	"errors"
	"io"
	"iter"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume/fsprobe"
	"github.com/diskfuse/diskfuse/internal/volume/lvm"
	"github.com/diskfuse/diskfuse/internal/volume/partition"
)

// Volume is a range of one disk, or a logical volume. It never changes.
type Volume struct {
	// Name is safe as a file name: "disk", "part1" or "vg0-root".
	Name string
	Size int64
	// Key is the same for volumes of two scans that map to the same bytes.
	Key       string
	Partition *partition.Partition // nil unless it is one
	Logical   *lvm.Volume          // nil unless it is one

	disk    *imgfmt.Disk
	offset  int64
	devices []*Volume // that Logical's device numbers index
}

// Whole returns the volume that is all of d.
func Whole(d *imgfmt.Disk) *Volume { return &Volume{Name: "disk", Size: d.Size(), disk: d} }

// Disks returns the disks that hold the volume; one may come more than once.
func (v *Volume) Disks() []*imgfmt.Disk {
	if v.Logical == nil {
		return []*imgfmt.Disk{v.disk}
	}
	var disks []*imgfmt.Disk
	for _, i := range v.Logical.Devices {
		disks = append(disks, v.devices[i].disk)
	}
	return disks
}

// Writable reports whether the volume takes writes.
func (v *Volume) Writable() bool {
	for _, d := range v.Disks() {
		if !d.Writable() {
			return false
		}
	}
	return v.Logical == nil || !v.Logical.ReadOnly
}

// Piece is a range of a disk that a range of a volume maps to.
type Piece struct {
	Disk           *imgfmt.Disk
	Offset, Length int64
	// Done is how much of the volume's range comes before this piece.
	Done int64
}

// Pieces yields the pieces of the part of a range that lies inside the volume.
func (v *Volume) Pieces(off, length int64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		length := min(length, v.Size-off)
		for done := int64(0); off >= 0 && done < length; {
			p := Piece{v.disk, v.offset + off + done, length - done, done}
			if v.Logical != nil {
				device, at, n := v.Logical.Locate(off + done)
				p.Disk, p.Offset, p.Length = v.devices[device].disk, v.devices[device].offset+at, min(n, p.Length)
			}
			if !yield(p) {
				return
			}
			done += p.Length
		}
	}
}

// Covering yields the offset and length of ranges of the volume that together
// include every byte that it shares with a range of d.
func (v *Volume) Covering(d *imgfmt.Disk, off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		if v.Logical == nil {
			if start, end := max(off-v.offset, 0), min(off+length-v.offset, v.Size); v.disk == d && start < end {
				yield(start, end-start)
			}
			return
		}
		for _, i := range v.Logical.Devices {
			for start, n := range v.devices[i].Covering(d, off, length) {
				for start, n := range v.Logical.Covering(i, start, n) {
					if !yield(start, n) {
						return
					}
				}
			}
		}
	}
}

// ReadAt implements [io.ReaderAt].
func (v *Volume) ReadAt(p []byte, off int64) (n int, err error) {
	for piece := range v.Pieces(off, int64(len(p))) {
		got, err := piece.Disk.ReadAt(p[piece.Done:][:piece.Length], piece.Offset)
		if n += got; err != nil {
			return n, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// WriteAt implements [io.WriterAt]. What lies past the end fails with ENOSPC.
func (v *Volume) WriteAt(p []byte, off int64) (n int, err error) {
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

// Borrow is [imgfmt.Disk.Borrow] for the volume.
func (v *Volume) Borrow(off, length int64, fn func(fd int, off, length int64) error) error {
	for piece := range v.Pieces(off, length) {
		if err := piece.Disk.Borrow(piece.Offset, piece.Length, fn); err != nil {
			return err
		}
	}
	return nil
}

// DataRanges is [imgfmt.Disk.DataRanges] for the volume.
func (v *Volume) DataRanges(off, length int64) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		for piece := range v.Pieces(off, length) {
			for start, length := range piece.Disk.DataRanges(piece.Offset, piece.Length) {
				if !yield(off+piece.Done+start-piece.Offset, length) {
					return
				}
			}
		}
	}
}

// Allocated returns how many of the volume's bytes are not holes.
func (v *Volume) Allocated() (bytes int64) {
	for _, length := range v.DataRanges(0, v.Size) {
		bytes += length
	}
	return bytes
}

// Probe names the file system on the volume.
func (v *Volume) Probe() fsprobe.Result { return fsprobe.Probe(v, v.Size) }

// DataEnd returns where the first hole at or after off starts. It looks ahead
// in growing steps, so that a vast hole is not walked to its far end.
func (v *Volume) DataEnd(off int64) int64 {
	for step := int64(1 << 20); off < v.Size; step *= 2 {
		limit := min(off+step, v.Size)
		for start, length := range v.DataRanges(off, limit-off) {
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
