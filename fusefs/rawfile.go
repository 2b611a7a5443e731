package fusefs

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// Below spliceBytes, a copy is cheaper than the system calls of a splice.
	spliceBytes = 32 << 10
	// The handles of a raw file that is open for writing, and for cached reading.
	writeHandle = 1
	readHandle  = 2
)

// rawFile is a volume as a file.
type rawFile struct {
	inode
	fs       *fileSystem
	set      *diskSet
	volume   *volume.Volume
	writable bool
	// changing says that its bytes can change, through this file or another.
	changing bool
	// cached says that the kernel may hold pages of it.
	cached atomic.Bool
	// writers counts the handles through which those pages may be made dirty.
	writers atomic.Int32
	readers atomic.Int32

	backing func() int32 // the kernel's number for passthrough, or 0
	usage   usage
	pattern readPattern
	// dataRun is the last range that a seek found to be all data, up to a hole.
	dataRun atomic.Pointer[[2]int64]
}

func (s *diskSet) newRawFile(v *volume.Volume, modified time.Time) *rawFile {
	f := &rawFile{fs: s.fs, set: s, volume: v, writable: v.Writable()}
	for _, d := range v.Disks() {
		f.changing = f.changing || d.Writable()
	}
	f.backing = sync.OnceValue(f.registerBacking)
	return register(s.fs, f, modified)
}

// source returns the volume to read. A computed one holds metadata that any
// write may have outdated, so it is taken from the latest scan.
func (f *rawFile) source() *volume.Volume {
	if f.changing && f.volume.Computed() {
		return f.set.latest(f.volume)
	}
	return f.volume
}

// registerBacking lets the kernel read the host file itself. It then ignores
// the size that we report, so that file must be the volume to the byte.
func (f *rawFile) registerBacking() (id int32) {
	if f.changing {
		return 0
	}
	// Without passthrough the file is served like any other.
	_ = f.volume.Borrow(0, f.volume.Size(), func(fd int, off, length int64) (err error) {
		var st unix.Stat_t
		if fd < 0 || off != 0 || length != f.volume.Size() || unix.Fstat(fd, &st) != nil || st.Size != length {
			return errors.ErrUnsupported
		}
		id, err = f.fs.channel.Passthrough(fd)
		return err
	})
	return id
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	writing := in.Flags&unix.O_ACCMODE != unix.O_RDONLY
	f, isRaw := fs.node(in.NodeId).(*rawFile)
	switch {
	case writing && (!isRaw || !f.writable):
		return fuse.EROFS
	case !isRaw:
		text, err := fs.node(in.NodeId).(*infoFile).text()
		if err == nil {
			out.Fh, out.OpenFlags = fs.handles.add(handle{text: text}), fuse.FOPEN_DIRECT_IO|fuse.FOPEN_NOFLUSH
		}
		return fs.status(err)
	case writing:
		// Past the kernel's cache, which saves a copy. Such a write also holds
		// no page locks, so it can invalidate other files without a deadlock.
		out.Fh, out.OpenFlags = writeHandle, fuse.FOPEN_DIRECT_IO|fuse.FOPEN_KEEP_CACHE
		f.writers.Add(1)
	case f.backing() != 0:
		out.BackingID, out.OpenFlags = f.backing(), fuse.FOPEN_PASSTHROUGH|fuse.FOPEN_NOFLUSH
	default:
		out.Fh, out.OpenFlags = readHandle, fuse.FOPEN_KEEP_CACHE|fuse.FOPEN_NOFLUSH
		f.readers.Add(1)
	}
	return fuse.OK
}

func (fs *fileSystem) ServeRead(in *fuse.ReadIn, r *channel.Request) {
	f, ok := fs.node(in.NodeId).(*rawFile)
	if !ok {
		text := fs.handles.get(in.Fh).text
		r.Reply(copy(r.Buffer(int(in.Size)), text[min(in.Offset, uint64(len(text))):]))
		return
	}
	// Only a read that bypasses the kernel's cache names a lock owner.
	fillsCache := in.ReadFlags&fuse.READ_LOCKOWNER == 0
	if f.changing && fillsCache && !f.cached.Load() {
		fs.coherent.watch(f)
	}
	source, off := f.source(), int64(in.Offset)
	length := max(min(int64(in.Size), f.volume.Size()-off), 0)
	if length >= spliceBytes && r.Splice(source, off, length) {
		if fillsCache && !f.changing {
			f.dropBehind(off, length, r)
		}
		return
	}
	// A short reply would mean the end of the file, so it is all or an error.
	if _, err := source.ReadAt(r.Buffer(int(length)), off); err != nil {
		fs.warn(err)
		r.Status(fuse.EIO)
		return
	}
	r.Reply(int(length))
}

func (fs *fileSystem) ServeWrite(in *fuse.WriteIn, data []byte, r *channel.Request) {
	f, off := fs.node(in.NodeId).(*rawFile), int64(in.Offset)
	if off >= f.volume.Size() {
		r.Status(fuse.Status(syscall.ENOSPC))
		return
	}
	data = data[:min(int64(len(data)), f.volume.Size()-off)]
	err := fs.change(f, off, int64(len(data)), in.WriteFlags&fuse.WRITE_CACHE != 0, r.Yield, func() error {
		_, err := f.volume.WriteAt(data, off)
		return err
	})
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
	return fs.status(fs.change(f, off, length, false, func() {}, func() error { return f.volume.Discard(off, length) }))
}

// sync calls yield before it waits for the kernel.
func (fs *fileSystem) sync(id uint64, yield func()) fuse.Status {
	f, ok := fs.node(id).(*rawFile)
	if !ok {
		return fuse.OK
	}
	for _, done := range fs.coherent.underWay() {
		yield()
		fs.channel.Await(func() { <-done })
	}
	return fs.status(f.volume.Sync())
}

func (fs *fileSystem) ServeFsync(node uint64, r *channel.Request) { r.Status(fs.sync(node, r.Yield)) }

// Flush commits on close, because umount does not wait for the daemon.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if in.Fh != writeHandle {
		return fuse.OK
	}
	return fs.sync(in.NodeId, func() {})
}

// Release commits too, for a mapping or a loop device that outlived its close.
// It must not wait for invalidations: it holds one of the places that read-ahead waits for.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if f, isRaw := fs.node(in.NodeId).(*rawFile); !isRaw {
		fs.handles.remove(in.Fh)
	} else if in.Fh == readHandle {
		f.readers.Add(-1)
	} else if in.Fh == writeHandle {
		f.writers.Add(-1)
		fs.status(f.volume.Sync())
	}
}
