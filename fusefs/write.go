package fusefs

import (
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
)

func (fs *fileSystem) ServeWrite(in *fuse.WriteIn, data []byte, r *channel.Request) {
	f, off := fs.node(in.NodeId).(*rawFile), int64(in.Offset)
	if off >= f.volume.Size() {
		r.Status(fuse.Status(syscall.ENOSPC))
		return
	}
	data = data[:min(int64(len(data)), f.volume.Size()-off)]
	var err error
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		err = fs.writeBack(f, off, data, r)
	} else {
		err = fs.change(f, span{off, off + int64(len(data))}, r.Yield, func() error {
			_, err := f.volume.WriteAt(data, off)
			return err
		})
	}
	// No FSYNC follows a direct write. The kernel sets this flag for O_SYNC,
	// O_DSYNC, their RWF_ forms and the mount option sync.
	if err == nil && in.Flags&unix.O_DSYNC != 0 {
		err = f.commit()
	}
	if err != nil {
		r.Status(fs.status(err))
		return
	}
	r.Written(len(data))
}

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	f, off, length := fs.node(in.NodeId).(*rawFile), int64(in.Offset), int64(in.Length)
	switch {
	case in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0:
		return fuse.ENOTSUP // as on a block device, space cannot be set aside
	case in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 && length > f.volume.Size()-off:
		return fuse.EINVAL
	}
	err := fs.change(f, span{off, off + length}, func() {}, func() error { return f.volume.Discard(off, length) })
	if err == nil && in.Fh == syncWriteHandle {
		err = f.commit()
	}
	return fs.status(err)
}

// change has apply alter a range of f, and returns once every file shows that.
// It calls yield before it waits for the kernel.
func (fs *fileSystem) change(f *rawFile, changed span, yield func(), apply func() error) error {
	needed, err := fs.applyChange(f, changed, apply)
	fs.await(needed, yield)
	return err
}

func (fs *fileSystem) applyChange(f *rawFile, changed span, apply func() error) (*invalidation, error) {
	c := &fs.coherent
	c.applying.RLock()
	defer c.applying.RUnlock()
	err := apply() // even if it fails, it may have changed some of the range
	fs.countChange()
	c.mu.Lock()
	defer c.mu.Unlock()
	return fs.outdate(f, changed, nil), err
}

func (fs *fileSystem) countChange() {
	fs.generation.Add(1)
	fs.coherent.written.Store(time.Now().UnixNano())
}

// commit makes the writes to f's disks durable. umount does not wait for the
// daemon, so the images must be marked clean by the last request that a writer
// does wait for. That is its close, or, for a loop device or a mapping that
// outlives the close, any sync.
func (f *rawFile) commit() (err error) {
	if !f.closed.Load() {
		return f.volume.Sync()
	}
	for _, d := range f.volume.Disks() {
		err = errors.Join(err, d.Checkpoint())
	}
	return err
}

// sync also waits until the other files show what was written through a mapping of f.
func (fs *fileSystem) sync(f *rawFile, yield func()) fuse.Status {
	fs.coherent.mu.Lock()
	needed := f.cache.caused
	fs.coherent.mu.Unlock()
	fs.await(needed, yield)
	return fs.status(f.commit())
}

func (fs *fileSystem) ServeFsync(node uint64, r *channel.Request) {
	if f, ok := fs.node(node).(*rawFile); ok {
		r.Status(fs.sync(f, r.Yield))
	} else {
		r.Status(fuse.OK)
	}
}

func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f, isRaw := fs.node(in.NodeId).(*rawFile)
	if !isRaw || !writes(in.Fh) {
		return fuse.OK
	}
	f.closed.Store(true)
	return fs.sync(f, func() {})
}
