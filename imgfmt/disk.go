package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
)

// Disk is an open image with its ancestors. It is safe for concurrent use.
type Disk struct {
	chain *chain.Disk
}

// Name returns the image's file name without its extension. For a disk in an
// OVA that is the member's name, and for one with an overlay the base's.
func (d *Disk) Name() string { return d.chain.Name() }

// Size returns the size of the virtual disk in bytes.
func (d *Disk) Size() int64 { return d.chain.Size() }

// Writable reports whether the disk takes writes.
func (d *Disk) Writable() bool { return d.chain.Writable() }

// Salvaged reports whether the disk was opened with Options.Salvage.
func (d *Disk) Salvaged() bool { return d.chain.Salvaged() }

// Warnings returns the problems met so far that did not stop the work.
func (d *Disk) Warnings() []string { return d.chain.Warnings() }

// Parent returns the disk as it was before its top layer, or nil for a base. It
// is read-only, needs no Close, and is valid until d is closed.
func (d *Disk) Parent() *Disk {
	if parent := d.chain.Parent(); parent != nil {
		return &Disk{parent}
	}
	return nil
}

// KeepOpen holds every file of the disk open until Close, so that its path may cease
// to lead to it. Otherwise a disk of many files closes some, and opens them again by name.
func (d *Disk) KeepOpen() error { return d.chain.KeepOpen() }

// Close commits what was written, marks the image as cleanly closed, and
// releases its files and locks.
func (d *Disk) Close() error { return d.chain.Close() }

// ReadAt implements [io.ReaderAt]. At a range that cannot be read it stops, and
// returns the bytes before it with the reason.
func (d *Disk) ReadAt(p []byte, off int64) (int, error) { return d.chain.ReadAt(p, off) }

// Borrow lends fn the host files that hold a range, for splice and the like. It
// calls fn for each part in order, with a descriptor that it may read from during
// that call only, or with -1 for a part that is zeros. It stops with fn's error, or
// with [errors.ErrUnsupported] at a part that only ReadAt can serve.
func (d *Disk) Borrow(off, length int64, fn func(fd int, off, length int64) error) (err error) {
	return d.chain.Borrow(off, length, fn)
}

// WriteAt implements [io.WriterAt]. As on a block device, what lies past the
// end fails with ENOSPC; so does a write that the host or the format has no
// room for. The data is durable after Sync, or a few seconds later.
func (d *Disk) WriteAt(p []byte, off int64) (int, error) { return d.chain.WriteAt(p, off) }

// Discard makes a range read as zeros, and frees host space where it can.
func (d *Disk) Discard(off, length int64) error { return d.chain.Discard(off, length) }

// Sync makes all earlier writes durable. Once it has failed, the disk takes no
// more writes and every later Sync fails; the image stays valid, and each sector
// that was written since the last successful Sync is old or new.
func (d *Disk) Sync() error { return d.chain.Sync() }

// Checkpoint is Sync, and then leaves the files as Close would, so that a copy
// made before the next write is not marked as in use.
func (d *Disk) Checkpoint() error { return d.chain.Checkpoint() }
