package guest

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Stat is what a file's [fs.FileInfo] has beyond its own methods.
type Stat struct {
	Inode           uint64
	UID, GID, Links uint32
	// A time that the volume does not record is the zero time.
	Accessed, Changed, Born time.Time
}

// tree is a guest's tree as an [fs.FS].
type tree struct{ root *guesttree.Node }

func pathError(op, name string, err error) error {
	if named, ok := errors.AsType[*guesttree.Error](err); ok {
		err = named.Err
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

func (t tree) find(op, name string, follow bool) (*guesttree.Node, error) {
	// A guest's names need not be UTF-8, and what is listed must open.
	if !fs.ValidPath(strings.ToValidUTF8(name, "?")) {
		return nil, pathError(op, name, fs.ErrInvalid)
	}
	n, err := t.root.Resolve(name, follow)
	if err != nil {
		return nil, pathError(op, name, err)
	}
	return n, nil
}

func (t tree) stat(op, name string, follow bool) (fs.FileInfo, error) {
	n, err := t.find(op, name, follow)
	if err != nil {
		return nil, err
	}
	return info{path.Base(name), n}, nil
}

func (t tree) Stat(name string) (fs.FileInfo, error)  { return t.stat("stat", name, true) }
func (t tree) Lstat(name string) (fs.FileInfo, error) { return t.stat("lstat", name, false) }

// ReadLink returns the target as the guest stored it.
func (t tree) ReadLink(name string) (string, error) {
	n, err := t.find("readlink", name, false)
	if err != nil {
		return "", err
	}
	if !n.IsLink() {
		return "", pathError("readlink", name, fs.ErrInvalid)
	}
	target, err := n.Target()
	if err != nil {
		return "", pathError("readlink", name, err)
	}
	return target, nil
}

func (t tree) Open(name string) (fs.File, error) {
	n, err := t.find("open", name, true)
	if err != nil {
		return nil, err
	}
	opened := info{path.Base(name), n}
	if n.IsDir() {
		entries, err := n.Entries()
		return &folder{opened, name, entries, err}, nil
	}
	content := rangemap.Bytes(nil)
	if n.Stat.Mode.IsRegular() {
		if content, err = n.Content(); err != nil {
			return nil, pathError("open", name, err)
		}
	}
	return &file{opened, io.NewSectionReader(content, 0, content.Size())}, nil
}

// info is an [fs.FileInfo].
type info struct {
	name string
	node *guesttree.Node
}

func (i info) Name() string       { return i.name }
func (i info) Size() int64        { return i.node.Stat.Size }
func (i info) Mode() fs.FileMode  { return i.node.Stat.Mode }
func (i info) ModTime() time.Time { return i.node.Stat.Modified }
func (i info) IsDir() bool        { return i.node.IsDir() }

func (i info) Sys() any {
	s := i.node.Stat
	return &Stat{i.node.Identity().ID.Number, s.UID, s.GID, s.Links, s.Accessed, s.Changed, s.Born}
}

type file struct {
	info info
	*io.SectionReader
}

func (f *file) Stat() (fs.FileInfo, error) { return f.info, nil }
func (f *file) Close() error               { return nil }

type folder struct {
	info info
	path string
	left []filesystem.Entry
	err  error // comes after the entries
}

func (f *folder) Stat() (fs.FileInfo, error) { return f.info, nil }
func (f *folder) Close() error               { return nil }
func (f *folder) Read([]byte) (int, error)   { return 0, pathError("read", f.path, fs.ErrInvalid) }

func (f *folder) ReadDir(count int) (entries []fs.DirEntry, err error) {
	for ; len(f.left) > 0 && (count <= 0 || len(entries) < count); f.left = f.left[1:] {
		name := f.left[0].Name
		if n, err := f.info.node.Child(f.left[0]).Open(); err != nil {
			entries = append(entries, unreadable{name, pathError("stat", path.Join(f.path, name), err)})
		} else {
			entries = append(entries, fs.FileInfoToDirEntry(info{name, n}))
		}
	}
	switch {
	case count > 0 && len(entries) > 0:
	case f.err != nil:
		err = pathError("readdir", f.path, f.err)
	case count > 0:
		err = io.EOF
	}
	return entries, err
}

// unreadable is an entry whose inode is damaged.
type unreadable struct {
	name string
	err  error
}

func (u unreadable) Name() string               { return u.name }
func (u unreadable) IsDir() bool                { return false }
func (u unreadable) Type() fs.FileMode          { return fs.ModeIrregular }
func (u unreadable) Info() (fs.FileInfo, error) { return nil, u.err }
