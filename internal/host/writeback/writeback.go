// Package writeback sends bulk writes on to the disk as they are made, so that the
// sync that follows them has little left to do.
package writeback

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// LargeBytes is the least write that is worth sending on by itself.
	LargeBytes = 128 << 10
	// batchBytes is how much of other writes is sent on together.
	batchBytes = 8 << 20
)

// Stream is the state of one file's bulk writes. It is safe for concurrent use.
type Stream struct {
	waiting atomic.Int64
	// alwaysCaches says that the host has no uncached writes.
	alwaysCaches atomic.Bool
}

// Pwrite is the system call of that name. Starting the write-out consumes no
// error: a sync still reports it.
func (s *Stream) Pwrite(fd int, p []byte, off int64) (int, error) {
	if len(p) >= LargeBytes && !s.alwaysCaches.Load() {
		// This also frees the pages afterwards, for the next piece to use.
		n, err := unix.Pwritev2(fd, [][]byte{p}, off, unix.RWF_DONTCACHE)
		if !errors.Is(err, errors.ErrUnsupported) {
			return n, err
		}
		s.alwaysCaches.Store(true)
	}
	if s.waiting.Add(int64(len(p))) >= batchBytes {
		s.waiting.Store(0)
		_ = unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE)
	}
	return unix.Pwrite(fd, p, off)
}

// To returns a writer whose writes to f are one Stream.
func To(f *os.File) io.WriterAt { return &writer{file: f} }

type writer struct {
	file   *os.File
	stream Stream
}

func (w *writer) WriteAt(p []byte, off int64) (done int, err error) {
	for done < len(p) {
		n, err := w.stream.Pwrite(int(w.file.Fd()), p[done:], off+int64(done))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err == nil && n == 0 {
			err = io.ErrShortWrite
		}
		if err != nil {
			return done, &fs.PathError{Op: "write", Path: w.file.Name(), Err: err}
		}
		done += n
	}
	return done, nil
}
