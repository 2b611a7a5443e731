package fusefs

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// Below spliceBytes, a copy is cheaper than the system calls of a splice.
	spliceBytes = 32 << 10
	// The handles of a raw file that is open for writing: plainly, and with O_SYNC or O_DSYNC.
	writeHandle     = 1
	syncWriteHandle = 2
)

func writes(handle uint64) bool { return handle == writeHandle || handle == syncWriteHandle }

// rawFile is a volume as a file.
type rawFile struct {
	inode
	fs       *fileSystem
	set      *diskSet
	volume   *volume.Volume
	writable bool
	// changing says that its bytes can change, through this file or another.
	changing bool
	cache    fileCache
	// writers counts the handles through which cached pages may be made dirty.
	writers atomic.Int32
	// closed says that a descriptor for writing was closed since one was last opened.
	closed atomic.Bool

	backing func() int32 // the kernel's number for passthrough, or 0
	usage   usage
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
		if in.Flags&unix.O_DSYNC != 0 {
			out.Fh = syncWriteHandle
		}
		f.writers.Add(1)
		f.closed.Store(false)
	case f.backing() != 0:
		out.BackingID, out.OpenFlags = f.backing(), fuse.FOPEN_PASSTHROUGH|fuse.FOPEN_NOFLUSH
	default:
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH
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
	off := int64(in.Offset)
	length := max(min(int64(in.Size), f.volume.Size()-off), 0)
	// Only a read that bypasses the kernel's cache names a lock owner.
	if f.changing && length > 0 && in.ReadFlags&fuse.READ_LOCKOWNER == 0 {
		fs.coherent.filling(f, span{off, off + length})
	}
	if err := serveRange(f.source(), in, r); err != nil {
		fs.warn(err)
		r.Status(fuse.EIO)
	}
}

// serveRange answers a READ from source, unless it returns an error.
func serveRange(source rangemap.Source, in *fuse.ReadIn, r *channel.Request) error {
	off := int64(in.Offset)
	length := max(min(int64(in.Size), source.Size()-off), 0)
	if length >= spliceBytes && r.Splice(source, off, length) {
		return nil
	}
	// A short reply would mean the end of the file, so it is all or an error.
	if err := rangemap.ReadFull(source, r.Buffer(int(length)), off); err != nil {
		return err
	}
	r.Reply(int(length))
	return nil
}

// Release commits too, for a mapping or a loop device that outlived its close.
// It must not wait for invalidations: it holds one of the places that read-ahead waits for.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if f, isRaw := fs.node(in.NodeId).(*rawFile); !isRaw {
		fs.handles.remove(in.Fh)
	} else if writes(in.Fh) {
		f.writers.Add(-1)
		fs.status(f.commit())
	}
}
