// Package hostfs is the one way in which formats reach the host's files.
//
// A [File] is a real file ([Open]), several joined end to end ([Join]), or a
// part of one ([Section]). Real files share a pool of descriptors, so an image
// may have more files than the process may hold open, and they take the same
// locks as qemu. Crash tests put a simulated disk behind the same interface.
package hostfs

import (
	"errors"
	"io"
)

// File is a source of an image's bytes. It is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer

	// Name is the path that messages give.
	Name() string
	// Size is the length at opening, as changed by this File since.
	Size() int64
	// Locate tells which host file holds the byte at off.
	Locate(off int64) Location
	// NextData returns the first range at or after off that is not a hole.
	// With none, or where the host cannot tell, it errs towards data, and
	// everything from Size on is data: a short file must not read as zeros.
	NextData(off int64) (start, end int64)
	// Borrow lends fn the descriptors that hold a range, in order. It returns
	// [errors.ErrUnsupported] if there are none.
	Borrow(off, length int64, fn BorrowFunc) error

	Truncate(size int64) error
	// Punch makes a range inside the file read as zeros, and frees its space
	// where the host can.
	Punch(off, length int64) error
	// Reserve claims host space for a range inside the file, so that a later
	// write to it does not meet a full disk.
	Reserve(off, length int64) error
	// WriteDurably is a WriteAt that is durable when it returns. It promises
	// nothing for earlier writes.
	WriteDurably(p []byte, off int64) error
	// Sync makes every earlier change durable. Once it fails it always fails,
	// because the kernel forgets the data that it could not write.
	Sync() error
}

// BorrowFunc uses a range of a host file. The descriptor is valid only during the call.
type BorrowFunc func(fd int, off, length int64) error

// Location is a place in a host file.
type Location struct {
	Path   string
	Offset int64
	Length int64 // how far the File goes on in this host file
}

// ReadFull fills p from off. A file that ends first is an [io.ErrUnexpectedEOF].
func ReadFull(f io.ReaderAt, p []byte, off int64) error {
	n, err := f.ReadAt(p, off)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// Contains reports whether a range, which may come from a hostile header, lies inside f.
func Contains(f File, off, length int64) bool {
	return off >= 0 && length >= 0 && off <= f.Size() && length <= f.Size()-off
}

var zeros [256 << 10]byte

// WriteZeros writes real zeros over a range.
func WriteZeros(w io.WriterAt, off, length int64) error {
	for length > 0 {
		n := min(length, int64(len(zeros)))
		if _, err := w.WriteAt(zeros[:n], off); err != nil {
			return err
		}
		off, length = off+n, length-n
	}
	return nil
}

// EachData calls fn for the parts of a range that are not holes.
func EachData(f File, off, length int64, fn func(off, length int64) error) error {
	for limit := off + length; off < limit; {
		start, end := f.NextData(off)
		if start >= limit {
			break
		}
		off = min(end, limit)
		if err := fn(start, off-start); err != nil {
			return err
		}
	}
	return nil
}
