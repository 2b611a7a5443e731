package fusefs

import (
	iofs "io/fs"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// rawTree shows the tree of raw files as one more file system, for the hidden folder of a browse mount.
type rawTree struct{ fs *fileSystem }

func (t rawTree) Summary() filesystem.Summary { return filesystem.Summary{} }
func (t rawTree) Root() filesystem.ID         { return filesystem.ID{Number: fuse.FUSE_ROOT_ID} }

// Inode gives modes for the owner alone, as the raw files would get anyone else
// past the guest's own.
func (t rawTree) Inode(id filesystem.ID) (filesystem.Inode, error) {
	n := t.fs.node(id.Number)
	at := n.common().modified
	i := &rawInode{stat: filesystem.Stat{Mode: 0o400, Links: 1, Accessed: at, Modified: at, Changed: at}}
	switch n := n.(type) {
	case *folder:
		i.stat.Mode, i.entries = iofs.ModeDir|0o500, n.list
	case *rawFile:
		i.content = n.volume.View
		i.stat.Size = i.content.Size()
		i.stat.Allocated, _ = n.allocated(true)
	case *infoFile:
		text, err := n.firstText()
		if err != nil {
			return nil, err
		}
		i.content, i.stat.Size, i.stat.Allocated = rangemap.Bytes(text), int64(len(text)), int64(len(text))
	}
	return i, nil
}

type rawInode struct {
	stat    filesystem.Stat
	entries func() []entry
	content *rangemap.View
}

func (i *rawInode) Stat() filesystem.Stat                       { return i.stat }
func (i *rawInode) Content() (rangemap.Mapper, error)           { return i.content, nil }
func (i *rawInode) Target() (string, error)                     { return "", iofs.ErrInvalid }
func (i *rawInode) Attributes() ([]filesystem.Attribute, error) { return nil, nil }

func (i *rawInode) Lookup(name string) (filesystem.ID, error) {
	for _, e := range i.entries() {
		if e.name == name {
			return filesystem.ID{Number: e.node.common().id}, nil
		}
	}
	return filesystem.ID{}, iofs.ErrNotExist
}

func (i *rawInode) List(yield func(filesystem.Entry) bool) error {
	for _, e := range i.entries() {
		if !yield(filesystem.Entry{Name: e.name, ID: filesystem.ID{Number: e.node.common().id}}) {
			break
		}
	}
	return nil
}
