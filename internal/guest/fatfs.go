package guest

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/diskfuse/diskfuse/internal/guest/fat"
)

// serveFAT is the fatServer role. It exists because the packaged helper,
// fusefat 0.1a, answers random reads with another part of the file when
// clusters are larger than a page.
func serveFAT(req request) error {
	volume, err := fat.Open(os.NewFile(rawFD, req.file))
	if err != nil {
		return err
	}
	root := &fatNode{volume: volume, entry: volume.Root()}
	if _, errno := root.children(); errno != 0 {
		return errors.New("the root directory is damaged")
	}
	return serve(req, "vfat", root)
}

// fatNode is a file or a directory.
type fatNode struct {
	fs.Inode
	volume *fat.Volume
	entry  fat.Entry
	parent *fatNode

	mu      sync.Mutex
	listing *fatListing
}

type fatListing struct {
	entries []fat.Entry
	// index holds each name as it is and, where that is free, in upper case.
	index map[string]int
}

var _ interface {
	fs.NodeGetattrer
	fs.NodeLookuper
	fs.NodeReaddirer
	fs.NodeOpener
	fs.NodeStatfser
} = (*fatNode)(nil)

func (n *fatNode) children() (*fatListing, syscall.Errno) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listing != nil {
		return n.listing, 0
	}
	for above := n.parent; above != nil; above = above.parent {
		if above.entry.FirstCluster == n.entry.FirstCluster {
			return nil, syscall.ELOOP
		}
	}
	entries, err := n.volume.ReadDir(n.entry)
	if err != nil {
		return nil, syscall.EIO
	}
	n.listing = &fatListing{entries: entries, index: make(map[string]int, len(entries))}
	for i, entry := range entries {
		n.listing.index[strings.ToUpper(entry.Name)] = i
	}
	for i, entry := range entries {
		n.listing.index[entry.Name] = i
	}
	return n.listing, 0
}

func fatIdentity(entry fat.Entry) fs.StableAttr {
	id := fs.StableAttr{Mode: fuse.S_IFREG, Ino: uint64(entry.Offset)}
	if entry.IsDir {
		id.Mode = fuse.S_IFDIR
	}
	return id
}

func (n *fatNode) fill(attr *fuse.Attr) {
	attr.Mode = 0o444
	if n.entry.IsDir {
		attr.Mode = 0o555
	}
	attr.Nlink = 1
	attr.Size = uint64(n.entry.Size)
	attr.Owner = *fuse.CurrentOwner()
	attr.SetTimes(&n.entry.Accessed, &n.entry.Modified, &n.entry.Modified)
}

func (n *fatNode) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.fill(&out.Attr)
	return 0
}

func (n *fatNode) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	clusters, clusterBytes := n.volume.Capacity()
	*out = fuse.StatfsOut{Blocks: uint64(clusters), Bsize: uint32(clusterBytes), Frsize: uint32(clusterBytes), NameLen: 255}
	return 0
}

func (n *fatNode) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	listing, errno := n.children()
	if errno != 0 {
		return nil, errno
	}
	i, ok := listing.index[name]
	if !ok {
		if i, ok = listing.index[strings.ToUpper(name)]; !ok {
			return nil, syscall.ENOENT
		}
	}
	child := &fatNode{volume: n.volume, entry: listing.entries[i], parent: n}
	child.fill(&out.Attr)
	return n.NewInode(ctx, child, fatIdentity(child.entry)), 0
}

func (n *fatNode) Readdir(context.Context) (fs.DirStream, syscall.Errno) {
	listing, errno := n.children()
	if errno != 0 {
		return nil, errno
	}
	list := make([]fuse.DirEntry, len(listing.entries))
	for i, entry := range listing.entries {
		id := fatIdentity(entry)
		list[i] = fuse.DirEntry{Name: entry.Name, Mode: id.Mode, Ino: id.Ino}
	}
	return fs.NewListDirStream(list), 0
}

func (n *fatNode) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	file, err := n.volume.OpenFile(n.entry)
	if err != nil {
		return nil, 0, syscall.EIO
	}
	return &fatHandle{file}, fuse.FOPEN_KEEP_CACHE, 0
}

type fatHandle struct{ file io.ReaderAt }

var _ fs.FileReader = (*fatHandle)(nil)

func (h *fatHandle) Read(_ context.Context, dest []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	n, err := h.file.ReadAt(dest, offset)
	// The kernel would take a short answer for the end of the file.
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, syscall.EIO
	}
	return fuse.ReadResultData(dest[:n]), 0
}
