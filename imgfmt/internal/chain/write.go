package chain

import (
	"io/fs"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	// commitDelay is how long a change may wait for a Sync.
	commitDelay = 2 * time.Second
	// maxPendingBytes bounds the changed tables that wait in memory.
	maxPendingBytes = 16 << 20
)

// WriteAt writes to the top layer. The data is durable after the next commit.
func (d *Disk) WriteAt(p []byte, off int64) (int, error) {
	n, err := d.change("write", off, int64(len(p)), func(length int64) (int64, error) { return d.writer.write(p[:length], off) })
	return int(n), err
}

// Discard makes a range read as zeros, and frees host space where it can.
func (d *Disk) Discard(off, length int64) error {
	_, err := d.change("discard", off, length, func(length int64) (int64, error) { return d.writer.zero(off, length, true) })
	return err
}

// Sync commits all earlier writes. Once it has failed, the disk takes no more.
func (d *Disk) Sync() error {
	if d.writer == nil {
		return nil
	}
	d.writer.mu.Lock()
	defer d.writer.mu.Unlock()
	return d.writer.commit()
}

// Checkpoint is Sync, and then marks the files as clean until the next change.
func (d *Disk) Checkpoint() error {
	w := d.writer
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.commit()
	if marked, ok := w.layer.(layer.Marked); ok && err == nil {
		if err := marked.MarkClean(); err != nil {
			d.warn(err) // the writes are safe all the same
		}
	}
	return err
}

// PendingRepairs returns the faults that the first change will mend.
func (d *Disk) PendingRepairs() []layer.Fault {
	if d.writer == nil {
		return nil
	}
	d.writer.mu.Lock()
	defer d.writer.mu.Unlock()
	return slices.Clone(d.writer.repairs)
}

// change runs apply on the part of a range that lies inside the disk.
func (d *Disk) change(op string, off, length int64, apply func(length int64) (int64, error)) (int64, error) {
	refuse := func(cause error) error { return &fs.PathError{Op: op, Path: d.links[0].Source.String(), Err: cause} }
	w := d.writer
	if w == nil {
		return 0, refuse(syscall.EROFS)
	}
	if off < 0 || length < 0 {
		return 0, refuse(syscall.EINVAL)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failed != nil {
		return 0, w.failed
	}
	_, inside := d.clip(off, length)
	n, err := apply(inside)
	if err == nil && inside < length {
		err = refuse(syscall.ENOSPC)
	}
	return n, err
}

// writer orders the changes to a disk's top layer. Readers do not take its lock.
type writer struct {
	disk  *Disk
	layer layer.Writable // the disk's top

	mu sync.Mutex
	// repairs wait for the first change, so that opening alone alters nothing.
	repairs []layer.Fault
	changed bool // there is something to commit
	// timer outlasts a commit, since setting one for each fsync wakes a thread.
	timer  *time.Timer
	failed error
}

// prepare comes before every change to the run at off.
func (w *writer) prepare(off int64) error {
	for ; len(w.repairs) > 0; w.repairs = w.repairs[1:] {
		if w.failed = w.repairs[0].Fix(); w.failed != nil {
			return w.failed
		}
	}
	if w.layer.Pending() > maxPendingBytes {
		if err := w.commit(); err != nil {
			return err
		}
	}
	if w.changed = true; w.timer == nil {
		w.timer = time.AfterFunc(commitDelay, w.commitUnasked)
	}
	return w.layer.Prepare(off)
}

func (w *writer) commitUnasked() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer = nil; w.failed == nil {
		if err := w.commit(); err != nil {
			w.disk.warn(err)
		}
	}
}

func (w *writer) commit() error {
	if w.changed && w.failed == nil {
		w.changed = false
		if err := w.layer.Commit(); err != nil {
			w.failed = layer.Errorf(w.disk.links[0].Source.Path, "the latest writes could not be saved (%v)", err).
				Advise("the image is valid without them: mend the host's disk, then mount it again").Wrap(err)
		}
	}
	return w.failed
}

func (w *writer) close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failed == fs.ErrClosed { //nolint:errorlint // set below, never wrapped
		return nil
	}
	if w.timer != nil {
		w.timer.Stop()
	}
	err := w.commit()
	if err == nil {
		err = w.layer.Finish()
	}
	w.failed = fs.ErrClosed
	return err
}
