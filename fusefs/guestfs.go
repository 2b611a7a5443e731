package fusefs

import (
	"errors"
	iofs "io/fs"
	"math"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// maxLinkTarget is Linux's limit.
const maxLinkTarget = 4095

// guestFS answers the kernel's questions about a guest's tree.
//
// Nothing in it changes, so the kernel may keep every answer. Open, OpenDir and
// Flush answer ENOSYS, which tells the kernel not to send them again.
type guestFS struct {
	fuse.RawFileSystem
	nodes *guestNodes
	walk  walkGuess
	// raw returns the hidden folder of raw files.
	raw      func() *guesttree.Place
	rawLinks bool
	owner    fuse.Owner
	warn     func(error)
	// opensFolders is set for a kernel that would pass ENOSYS on to opendir's caller.
	opensFolders bool
	// bytes is the size of all the disks.
	bytes int64
}

func (fs *guestFS) fail(err error) fuse.Status {
	fs.warn(err)
	return fuse.EIO
}

func (fs *guestFS) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }
func (fs *guestFS) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status              { return fuse.ENOSYS }

func (fs *guestFS) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	if fs.opensFolders {
		return fuse.OK
	}
	return fuse.ENOSYS
}

func (fs *guestFS) target(link *guesttree.Node) (string, error) {
	if fs.rawLinks {
		return link.Target()
	}
	return link.SafeTarget()
}

// seconds gives 1970 for a time that the volume does not record.
func seconds(t time.Time) (sec uint64, nsec uint32) {
	if t.IsZero() {
		return 0, 0
	}
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

func (fs *guestFS) attributes(n *guesttree.Node, out *fuse.Attr) {
	stat := &n.Stat
	*out = fuse.Attr{
		Ino: fs.nodes.inodeNumber(n.Place), Mode: filesystem.UnixMode(stat.Mode), Nlink: max(stat.Links, 1), Owner: fs.owner,
		Size: uint64(stat.Size), Blocks: (uint64(stat.Allocated) + 511) / 512, Blksize: ioBytes, Rdev: uint32(unix.Mkdev(stat.Major, stat.Minor)),
	}
	if n.HasOwners() {
		out.Owner = fuse.Owner{Uid: stat.UID, Gid: stat.GID}
	}
	out.Atime, out.Atimensec = seconds(stat.Accessed)
	out.Mtime, out.Mtimensec = seconds(stat.Modified)
	out.Ctime, out.Ctimensec = seconds(stat.Changed)
	if stat.Changed.IsZero() {
		out.Ctime, out.Ctimensec = out.Mtime, out.Mtimensec
	}
	switch {
	case n.IsLink():
		if target, err := fs.target(n); err == nil { // Readlink reports the error
			out.Size = uint64(len(target))
		}
	case stat.Mode.IsRegular() && out.Blocks == 0 && stat.Size > 0:
		// tar takes a file with no blocks for one hole, though its bytes may be in its inode.
		if content, err := n.Content(); err != nil || rangemap.NextData(content, 0) < stat.Size {
			out.Blocks = 1
		}
	}
}

// describe tells the kernel of a name in a folder.
func (fs *guestFS) describe(folder uint64, n *guesttree.Node, out *fuse.EntryOut) (err error) {
	if out.NodeId, err = fs.nodes.add(folder, n); err == nil {
		fs.attributes(n, &out.Attr)
		if out.SetAttrTimeout(forever); !n.Provisional() {
			out.SetEntryTimeout(forever)
		}
	}
	return err
}

func (fs *guestFS) Lookup(_ <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	folder, err := fs.nodes.get(header.NodeId)
	if err != nil {
		return fs.fail(err)
	}
	child, err := folder.Lookup(name)
	if header.NodeId == fuse.FUSE_ROOT_ID && name == rawFolderName && errors.Is(err, iofs.ErrNotExist) {
		child, err = fs.raw().Open()
	}
	if errors.Is(err, iofs.ErrNotExist) {
		out.SetEntryTimeout(forever) // with no node, so that the kernel remembers the absence
		return fuse.OK
	}
	if err == nil {
		err = fs.describe(header.NodeId, child, out)
	}
	if err != nil {
		return fs.fail(err)
	}
	return fuse.OK
}

func (fs *guestFS) Forget(id, lookups uint64) { fs.nodes.forget(id, lookups) }

func (fs *guestFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n, err := fs.nodes.get(in.NodeId)
	if err != nil {
		return fs.fail(err)
	}
	fs.attributes(n.Node, &out.Attr)
	out.SetTimeout(forever)
	return fuse.OK
}

// Statx adds the time of birth.
func (fs *guestFS) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	n, err := fs.nodes.get(in.NodeId)
	if err != nil {
		return fs.fail(err)
	}
	var a fuse.Attr
	fs.attributes(n.Node, &a)
	out.Statx = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS, Blksize: a.Blksize, Nlink: a.Nlink, Uid: a.Uid, Gid: a.Gid, Mode: uint16(a.Mode),
		Ino: a.Ino, Size: a.Size, Blocks: a.Blocks, RdevMajor: n.Stat.Major, RdevMinor: n.Stat.Minor,
		Atime: fuse.SxTime{Sec: a.Atime, Nsec: a.Atimensec}, Mtime: fuse.SxTime{Sec: a.Mtime, Nsec: a.Mtimensec}, Ctime: fuse.SxTime{Sec: a.Ctime, Nsec: a.Ctimensec},
	}
	if !n.Stat.Born.IsZero() {
		out.Mask |= unix.STATX_BTIME
		out.Btime.Sec, out.Btime.Nsec = seconds(n.Stat.Born)
	}
	out.SetTimeout(forever)
	return fuse.OK
}

func (fs *guestFS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	folder, err := fs.nodes.get(in.NodeId)
	if err != nil {
		return fs.fail(err)
	}
	dots := []fuse.DirEntry{
		{Name: ".", Mode: unix.S_IFDIR, Ino: fs.nodes.inodeNumber(folder.Place)},
		{Name: "..", Mode: unix.S_IFDIR, Ino: fs.nodes.inodeNumber(folder.Parent())},
	}
	l := fs.nodes.list(folder)
	if in.Offset >= uint64(len(dots)+len(l.entries)) {
		fs.walk.endListing()
		if fs.nodes.finishListing(l); l.err != nil {
			return fs.fail(l.err)
		}
		return fuse.OK
	}
	skipped := min(int(in.Offset), len(dots))
	for _, dot := range dots[skipped:] {
		out.AddDirLookupEntry(dot)
	}
	for i := int(in.Offset) - skipped; i < len(l.entries); i++ {
		e := l.entries[i]
		place := folder.Child(e)
		entry := out.AddDirLookupEntry(fuse.DirEntry{Name: e.Name, Ino: fs.nodes.inodeNumber(place)})
		if entry == nil {
			break
		}
		// One that cannot be read is listed with no node, and its Lookup fails.
		if child, err := l.open(i, place); err == nil && fs.describe(in.NodeId, child, entry) == nil {
			if out.FixMode(entry.Mode); child.IsDir() {
				fs.walk.meet(&guestNode{Node: child, id: entry.NodeId})
			}
		}
	}
	return fuse.OK
}

func (fs *guestFS) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	n, err := fs.nodes.get(header.NodeId)
	if err != nil {
		return nil, fs.fail(err)
	}
	target, err := fs.target(n.Node)
	if err != nil {
		return nil, fs.fail(err)
	}
	if len(target) > maxLinkTarget {
		return nil, fuse.Status(syscall.ENAMETOOLONG)
	}
	return []byte(target), fuse.OK
}

func (fs *guestFS) content(id uint64) (*guestNode, *rangemap.View, error) {
	n, err := fs.nodes.get(id)
	if err != nil {
		return nil, nil, err
	}
	content, err := n.view()
	return n, content, err
}

func (fs *guestFS) ServeRead(in *fuse.ReadIn, r *channel.Request) {
	n, content, err := fs.content(in.NodeId)
	if err == nil {
		err = n.Failure(serveRange(content, in, r))
	}
	if err != nil {
		r.Status(fs.fail(err))
	}
}

// The mount is read-only, so the kernel sends no write.

func (fs *guestFS) ServeWrite(_ *fuse.WriteIn, _ []byte, r *channel.Request) { r.Status(fuse.EROFS) }
func (fs *guestFS) ServeFsync(_ uint64, r *channel.Request)                  { r.Status(fuse.OK) }

func (fs *guestFS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	_, content, err := fs.content(in.NodeId)
	if err != nil {
		return fs.fail(err)
	}
	off := int64(min(in.Offset, math.MaxInt64))
	if off < content.Size() && in.Whence == unix.SEEK_HOLE {
		out.Offset = uint64(rangemap.NextHole(content, off))
	} else if out.Offset = uint64(rangemap.NextData(content, off)); out.Offset >= uint64(content.Size()) {
		return fuse.Status(syscall.ENXIO)
	}
	return fuse.OK
}

func (fs *guestFS) extendedAttributes(id uint64) (*guestNode, []filesystem.Attribute, error) {
	n, err := fs.nodes.get(id)
	if err != nil {
		return nil, nil, err
	}
	attributes, err := n.Attributes()
	return n, attributes, err
}

// fitInto is how both calls about extended attributes answer: with no room, they give the size.
func fitInto(dest, value []byte) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (fs *guestFS) GetXAttr(_ <-chan struct{}, header *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	n, attributes, err := fs.extendedAttributes(header.NodeId)
	if err != nil {
		return 0, fs.fail(err)
	}
	for _, attribute := range attributes {
		if attribute.Name != name {
			continue
		}
		value, err := guesttree.AttributeValue(attribute)
		if errors.Is(err, guesttree.ErrLargeAttribute) {
			return 0, fuse.Status(syscall.E2BIG)
		} else if err != nil {
			return 0, fs.fail(n.Failure(err))
		}
		return fitInto(dest, value)
	}
	return 0, fuse.ENOATTR
}

func (fs *guestFS) ListXAttr(_ <-chan struct{}, header *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	_, attributes, err := fs.extendedAttributes(header.NodeId)
	if err != nil {
		return 0, fs.fail(err)
	}
	var names []byte
	for _, attribute := range attributes {
		// The kernel would not let the caller read these.
		name := attribute.Name
		if guesttree.IsAttributeName(name) && (header.Uid == 0 || !strings.HasPrefix(name, "trusted.")) {
			names = append(append(names, name...), 0)
		}
	}
	return fitInto(dest, names)
}

func (fs *guestFS) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	// An NTFS name has up to 255 characters, of up to three bytes each.
	*out = fuse.StatfsOut{Bsize: blockBytes, Frsize: blockBytes, NameLen: 3 * 255, Blocks: uint64(fs.bytes+blockBytes-1) / blockBytes}
	return fuse.OK
}
