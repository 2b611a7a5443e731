package hostfs

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/writeback"
)

// OSFile is a [File] on the host.
type OSFile struct {
	path     string
	id       ID
	writable bool
	device   bool

	size   atomic.Int64
	bulk   writeback.Stream
	dirty  atomic.Bool
	recent atomic.Bool
	lost   atomic.Pointer[error] // the first failed sync
	// known is the last range found to be data. Finding where data ends can
	// cost the host a walk over all the file's extents.
	known atomic.Pointer[dataRange]

	mu     sync.RWMutex // read-locked while fd is in use
	fd     int
	closed bool
	lock   *lockSet
	slot   int // position in the pool, from 1; guarded by the pool's lock
}

type dataRange struct{ start, end int64 }

func (f *OSFile) Name() string { return f.path }
func (f *OSFile) Size() int64  { return f.size.Load() }

func (f *OSFile) Locate(off int64) Location {
	return Location{Path: f.path, Offset: off, Length: math.MaxInt64 - off}
}

func (f *OSFile) failed(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.path, Err: err}
}

func (f *OSFile) ReadAt(p []byte, off int64) (int, error) {
	fd, err := f.acquire()
	if err != nil {
		return 0, f.failed("open", err)
	}
	defer f.release()
	done := 0
	for done < len(p) {
		n, err := retry(func() (int, error) { return unix.Pread(fd, p[done:], off+int64(done)) })
		if err != nil {
			return done, f.failed("read", err)
		}
		if n == 0 {
			return done, io.EOF
		}
		done += n
	}
	return done, nil
}

func (f *OSFile) NextData(off int64) (start, end int64) {
	size := f.Size()
	if off >= size || f.device {
		return off, math.MaxInt64
	}
	if known := f.known.Load(); known != nil && known.start <= off && off < known.end {
		return off, known.end
	}
	fd, err := f.acquire()
	if err != nil {
		return off, math.MaxInt64
	}
	defer f.release()
	start, err = unix.Seek(fd, off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) { // no more data, unless someone has cut the file short
		if start, err = unix.Seek(fd, 0, io.SeekEnd); err == nil {
			return max(off, min(start, size)), math.MaxInt64
		}
	}
	if err != nil || start < off {
		return off, math.MaxInt64
	}
	if end, err = unix.Seek(fd, start, unix.SEEK_HOLE); err != nil || end <= start {
		return min(start, size), math.MaxInt64
	}
	f.known.Store(&dataRange{start, end})
	return min(start, size), end
}

func (f *OSFile) Borrow(off, length int64, fn BorrowFunc) error {
	fd, err := f.acquire()
	if err != nil {
		return f.failed("open", err)
	}
	defer f.release()
	return fn(fd, off, length)
}

// change runs a call that modifies the file.
func (f *OSFile) change(op string, call func(fd int) error) error {
	fd, err := f.acquire()
	if err != nil {
		return f.failed("open", err)
	}
	defer f.release()
	defer f.dirty.Store(true) // afterwards, or a concurrent Sync could clear it too early
	_, err = retry(func() (int, error) { return 0, call(fd) })
	return f.failed(op, err)
}

func (f *OSFile) grewTo(end int64) {
	for size := f.size.Load(); end > size && !f.size.CompareAndSwap(size, end); {
		size = f.size.Load()
	}
}

func (f *OSFile) WriteAt(p []byte, off int64) (int, error) {
	done := 0
	err := f.change("write", func(fd int) error {
		for done < len(p) {
			n, err := f.write(fd, p[done:], off+int64(done))
			if err != nil {
				return err
			}
			if n == 0 {
				return io.ErrShortWrite
			}
			done += n
			f.grewTo(off + int64(done))
		}
		return nil
	})
	return done, err
}

// write leaves small pieces in the cache, where they may be written again.
func (f *OSFile) write(fd int, p []byte, off int64) (int, error) {
	if len(p) < writeback.LargeBytes {
		return unix.Pwrite(fd, p, off)
	}
	return f.bulk.Pwrite(fd, p, off)
}

// WriteDurably leaves a clean file clean, so that its descriptor can still be taken.
func (f *OSFile) WriteDurably(p []byte, off int64) error {
	fd, err := f.acquire()
	if err != nil {
		return f.failed("open", err)
	}
	n, err := retry(func() (int, error) { return unix.Pwritev2(fd, [][]byte{p}, off, unix.RWF_DSYNC) })
	f.release()
	if err == nil && n == len(p) {
		f.grewTo(off + int64(n))
		return nil
	}
	if err = f.failed("write", err); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		// The call includes a sync, and may have consumed the error of an
		// earlier write. A lack of room, though, is found before anything is
		// cached, and then a plain write fails too.
		noRoom := errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
		if _, again := f.WriteAt(p, off); again == nil || !noRoom {
			f.lost.CompareAndSwap(nil, &err)
		}
		return err
	}
	if _, err := f.WriteAt(p, off); err != nil {
		return err
	}
	return f.Sync()
}

func (f *OSFile) Truncate(size int64) error {
	defer f.known.Store(nil)
	err := f.change("resize", func(fd int) error { return unix.Ftruncate(fd, size) })
	if err == nil {
		f.size.Store(size)
	}
	return err
}

func (f *OSFile) Punch(off, length int64) error {
	defer f.known.Store(nil)
	err := f.change("discard", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
	})
	// A device takes only whole sectors.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL) {
		return WriteZeros(f, off, length)
	}
	return err
}

func (f *OSFile) Reserve(off, length int64) error {
	err := f.change("reserve space in", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, off, length)
	})
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

// Sync is not called concurrently with itself.
func (f *OSFile) Sync() error {
	// The pool may be in the midst of a flush, which holds the write lock.
	f.mu.RLock()
	dirty := f.dirty.Load()
	f.mu.RUnlock()
	if err := f.lostError(); err != nil || !dirty {
		return err
	}
	fd, err := f.acquire()
	if err != nil {
		return f.failed("open", err)
	}
	defer f.release()
	f.flush(fd)
	return f.lostError()
}

// flush syncs through fd, and remembers a failure.
func (f *OSFile) flush(fd int) {
	f.dirty.Store(false)
	if _, err := retry(func() (int, error) { return 0, unix.Fdatasync(fd) }); err != nil {
		err = f.failed("sync", err)
		f.lost.CompareAndSwap(nil, &err)
	}
}

func (f *OSFile) lostError() error {
	if lost := f.lost.Load(); lost != nil {
		return *lost
	}
	return nil
}
