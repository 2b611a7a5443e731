// Package memfs is a file system in memory that can be what no sound volume is:
// its names may hold anything, and its folders may contain each other.
package memfs

import (
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// FS is a [filesystem.FileSystem]. Its first inode is the root.
type FS struct{ inodes []*Inode }

// Inode is a file, folder or link of an FS.
type Inode struct {
	fs      *FS
	id      filesystem.ID
	stat    filesystem.Stat
	entries []filesystem.Entry
	content rangemap.Mapper
	target  string
	// Extended is what Attributes returns.
	Extended []filesystem.Attribute
}

// New returns an empty file system and its root.
func New() (*FS, *Inode) {
	f := &FS{}
	return f, f.add(fs.ModeDir | 0o755)
}

func (f *FS) add(mode fs.FileMode) *Inode {
	i := &Inode{fs: f, id: filesystem.ID{Number: uint64(len(f.inodes))}, stat: filesystem.Stat{Mode: mode}}
	f.inodes = append(f.inodes, i)
	return i
}

// Add gives an inode one more name, in the folder i.
func (i *Inode) Add(name string, child *Inode) *Inode {
	i.entries = append(i.entries, filesystem.Entry{Name: name, ID: child.id})
	child.stat.Links++
	return child
}

// Folder makes a folder in i.
func (i *Inode) Folder(name string) *Inode { return i.Add(name, i.fs.add(fs.ModeDir|0o755)) }

// File makes a regular file in i.
func (i *Inode) File(name string, content *rangemap.View) *Inode {
	file := i.Add(name, i.fs.add(0o644))
	file.content, file.stat.Size = content, content.Size()
	return file
}

// Link makes a symbolic link in i.
func (i *Inode) Link(name, target string) *Inode {
	link := i.Add(name, i.fs.add(fs.ModeSymlink|0o777))
	link.target = target
	return link
}

func (f *FS) Summary() filesystem.Summary                      { return filesystem.Summary{} }
func (f *FS) Root() filesystem.ID                              { return filesystem.ID{} }
func (f *FS) Inode(id filesystem.ID) (filesystem.Inode, error) { return f.inodes[id.Number], nil }

func (i *Inode) Stat() filesystem.Stat                       { return i.stat }
func (i *Inode) Content() (rangemap.Mapper, error)           { return i.content, nil }
func (i *Inode) Target() (string, error)                     { return i.target, nil }
func (i *Inode) Attributes() ([]filesystem.Attribute, error) { return i.Extended, nil }

func (i *Inode) Lookup(name string) (filesystem.ID, error) {
	for _, e := range i.entries {
		if e.Name == name {
			return e.ID, nil
		}
	}
	return filesystem.ID{}, fs.ErrNotExist
}

func (i *Inode) List(yield func(filesystem.Entry) bool) error {
	for _, e := range i.entries {
		if !yield(e) {
			break
		}
	}
	return nil
}
