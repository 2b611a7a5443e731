package crashsim

import (
	"io/fs"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// file is one simulated file. Memory is its page cache.
type file struct {
	*hostfs.Memory
	disk    *Disk
	journal journal
	lost    error // the first failed sync
}

// begin counts a call, and returns its failure if it has one.
func (f *file) begin(op string) error {
	d := f.disk
	call, planned := d.calls, d.failure
	d.calls++
	if planned.Errno == 0 || call < planned.Call || call > planned.Call && !planned.Lasting {
		return nil
	}
	if op == "read" && (call > planned.Call || planned.Errno != syscall.EIO) {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.Name(), Err: planned.Errno}
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if err := f.begin("read"); err != nil {
		return 0, err
	}
	return f.Memory.ReadAt(p, off)
}

// do runs a call that changes the file, and records a cut after it.
func (f *file) do(op string, apply func(failure error)) error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	err := f.begin(op)
	apply(err)
	f.disk.cut()
	return err
}

// surviving returns the part of a write at off that takes effect.
func (f *file) surviving(p []byte, off int64, failure error) []byte {
	switch {
	case failure == nil:
		return p
	case f.disk.failure.Partial:
		return p[:max((off+int64(len(p))/2)/sectorBytes*sectorBytes-off, 0)]
	}
	return nil
}

// put writes to the cache, and journals the sectors but not the size.
func (f *file) put(p []byte, off int64, settled bool) {
	if len(p) == 0 {
		return
	}
	_, _ = f.Memory.WriteAt(p, off) // memory never fails
	for at := off / sectorBytes * sectorBytes; at < off+int64(len(p)); at += sectorBytes {
		sector := make([]byte, sectorBytes)
		_, _ = f.Memory.ReadAt(sector, at) // short at the end of the file
		f.journal.changes = append(f.journal.changes, change{at, sector, settled})
	}
}

func (f *file) noteSize(before int64) {
	if size := f.Size(); size != before {
		f.journal.changes = append(f.journal.changes, change{off: size})
	}
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	err := f.do("write", func(failure error) {
		defer f.noteSize(f.Size())
		p = f.surviving(p, off, failure)
		f.put(p, off, false)
	})
	return len(p), err
}

func (f *file) WriteDurably(p []byte, off int64) error {
	return f.do("write", func(failure error) {
		before := f.Size()
		f.put(f.surviving(p, off, failure), off, false)
		if failure == nil {
			f.disk.cut()
			f.put(p, off, true)
		}
		if f.noteSize(before); failure == nil {
			f.journal.sized = len(f.journal.changes)
		} else if f.disk.failure.Errno == syscall.EIO {
			f.lost = failure // the call includes a sync
		}
	})
}

func (f *file) Truncate(size int64) error {
	return f.do("resize", func(failure error) {
		if failure == nil {
			defer f.noteSize(f.Size())
			_ = f.Memory.Truncate(size) // memory never fails
		}
	})
}

func (f *file) Punch(off, length int64) error {
	return f.do("discard", func(failure error) {
		f.put(f.surviving(make([]byte, max(min(length, f.Size()-off), 0)), off, failure), off, false)
	})
}

func (f *file) Reserve(_, _ int64) error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	return f.begin("reserve space in")
}

func (f *file) Sync() (err error) {
	_ = f.do("sync", func(failure error) {
		if f.lost == nil {
			f.lost = failure
		}
		if err = f.lost; err == nil && len(f.journal.changes) > 0 {
			f.journal = journal{durable: f.Bytes()}
		}
	})
	return err
}
