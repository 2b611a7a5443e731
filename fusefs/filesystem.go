package fusefs

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// forever is how long the kernel may keep what cannot change.
	forever    = 24 * time.Hour
	blockBytes = 4096
	// ioBytes is the size that programs are told to read and write in.
	ioBytes = 128 << 10
)

// fileSystem answers the kernel's questions about the tree.
type fileSystem struct {
	fuse.RawFileSystem // ENOSYS for the rest
	channel            *channel.Channel
	disks              []*imgfmt.Disk
	warn               func(error)
	scanOptions        volume.Options
	owner              fuse.Owner

	// nodes is indexed by node ID, and only appended to.
	nodes    atomic.Pointer[[]node]
	growing  sync.Mutex
	handles  handles
	coherent coherence
	// generation counts the changes to any disk.
	generation atomic.Uint64
}

func newFileSystem(disks []*imgfmt.Disk, states [][]*imgfmt.Disk, scanOptions volume.Options, warn func(error)) *fileSystem {
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), disks: disks, warn: warn, scanOptions: scanOptions,
		owner: fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
	}
	fs.nodes.Store(&[]node{nil})
	var entries []entry
	register(fs, &folder{fixed: true, list: func() []entry { return entries }}, time.Now())
	sets := fs.newDiskSets(states)
	for i, name := range diskNames(disks) {
		set := sets[disks[i]]
		entries = append(entries, set.diskEntries(slices.Index(set.disks, disks[i]), name, true)...)
		set.layout(0) // so that a broken table is reported while someone is watching
	}
	return fs
}

func register[N node](fs *fileSystem, n N, modified time.Time) N {
	fs.growing.Lock()
	defer fs.growing.Unlock()
	nodes := append(*fs.nodes.Load(), n)
	*n.common() = inode{id: uint64(len(nodes) - 1), modified: modified}
	fs.nodes.Store(&nodes)
	return n
}

// node returns the node with an ID that the kernel got from Lookup.
func (fs *fileSystem) node(id uint64) node { return (*fs.nodes.Load())[id] }

// status logs why a request failed, and returns what its maker is told.
func (fs *fileSystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	fs.warn(err)
	errno, _ := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG:
		return fuse.Status(syscall.ENOSPC)
	case syscall.EROFS, syscall.EPERM:
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// attributes fills out, and returns how long that holds. Unless exact is set, it
// leaves out what takes a walk over the disk's tables.
func (fs *fileSystem) attributes(n node, out *fuse.Attr, exact bool) (valid time.Duration) {
	modified := n.common().modified
	*out = fuse.Attr{Ino: n.common().id, Mode: unix.S_IFREG | 0o444, Nlink: 1, Owner: fs.owner, Blksize: blockBytes}
	switch n := n.(type) {
	case *folder:
		out.Mode, valid = unix.S_IFDIR|0o555, forever
	case *infoFile:
		if exact {
			text, _ := n.text() // Open reports the error
			out.Size, out.Blocks = uint64(len(text)), uint64(len(text)+511)/512
		}
	case *rawFile:
		allocated, final := n.allocated(exact)
		out.Size, out.Blocks, out.Blksize = uint64(n.volume.Size()), uint64(allocated+511)/512, ioBytes
		if n.writable {
			out.Mode |= 0o200
			if written := fs.coherent.written.Load(); written != 0 {
				modified = time.Unix(0, written)
			}
		} else if final {
			valid = forever
		}
	}
	out.SetTimes(&modified, &modified, &modified)
	return valid
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir, ok := fs.node(header.NodeId).(*folder)
	if !ok {
		return fuse.ENOTDIR
	}
	entries := dir.list()
	i := slices.IndexFunc(entries, func(e entry) bool { return e.name == name })
	if i < 0 {
		return fuse.ENOENT
	}
	out.NodeId = entries[i].node.common().id
	_, isInfo := entries[i].node.(*infoFile)
	out.SetAttrTimeout(fs.attributes(entries[i].node, &out.Attr, isInfo))
	if dir.fixed {
		out.SetEntryTimeout(forever)
	}
	return fuse.OK
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	// The kernel names a handle when it only wants the size, for a read or a seek.
	n := fs.node(in.NodeId)
	_, isInfo := n.(*infoFile)
	out.SetTimeout(fs.attributes(n, &out.Attr, isInfo || in.Flags()&fuse.FUSE_GETATTR_FH == 0))
	return fuse.OK
}

// SetAttr takes new times without keeping them, as touch and write-back send them.
func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	f, ok := fs.node(in.NodeId).(*rawFile)
	switch size, resized := in.GetSize(); {
	case !ok || !f.writable:
		return fuse.EROFS
	case resized && size != uint64(f.volume.Size()):
		return fuse.EINVAL
	case in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID) != 0:
		return fuse.EPERM
	}
	fs.attributes(f, &out.Attr, false)
	return fuse.OK
}

func (fs *fileSystem) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	f, isRaw := fs.node(in.NodeId).(*rawFile)
	_, isFolder := fs.node(in.NodeId).(*folder)
	if in.Mask&unix.W_OK != 0 && (!isRaw || !f.writable) || in.Mask&unix.X_OK != 0 && !isFolder {
		return fuse.EACCES
	}
	return fuse.OK
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: blockBytes, Frsize: blockBytes, NameLen: 255}
	for _, d := range fs.disks {
		out.Blocks += uint64(d.Size()+blockBytes-1) / blockBytes
	}
	return fuse.OK
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	dir, ok := fs.node(in.NodeId).(*folder)
	if !ok {
		return fuse.ENOTDIR
	}
	out.Fh = fs.handles.add(handle{entries: append([]entry{{".", dir}, {"..", fs.node(fuse.FUSE_ROOT_ID)}}, dir.list()...)})
	return fuse.OK
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	entries := fs.handles.get(in.Fh).entries
	for _, e := range entries[min(in.Offset, uint64(len(entries))):] {
		mode := uint32(unix.S_IFREG)
		if _, ok := e.node.(*folder); ok {
			mode = unix.S_IFDIR
		}
		if !out.AddDirEntry(fuse.DirEntry{Name: e.name, Ino: e.node.common().id, Mode: mode}) {
			break
		}
	}
	return fuse.OK
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { fs.handles.remove(in.Fh) }

// FsyncDir syncs every disk, which lets unmount learn of a failure.
func (fs *fileSystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	var err error
	for _, d := range fs.disks {
		err = errors.Join(err, d.Sync())
	}
	return fs.status(err)
}

// The tree is not the user's to change.

func (fs *fileSystem) Create(<-chan struct{}, *fuse.CreateIn, string, *fuse.CreateOut) fuse.Status {
	return fuse.EPERM
}

func (fs *fileSystem) Mknod(<-chan struct{}, *fuse.MknodIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (fs *fileSystem) Mkdir(<-chan struct{}, *fuse.MkdirIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (fs *fileSystem) Unlink(<-chan struct{}, *fuse.InHeader, string) fuse.Status { return fuse.EPERM }
func (fs *fileSystem) Rmdir(<-chan struct{}, *fuse.InHeader, string) fuse.Status  { return fuse.EPERM }

func (fs *fileSystem) Rename(<-chan struct{}, *fuse.RenameIn, string, string) fuse.Status {
	return fuse.EPERM
}
