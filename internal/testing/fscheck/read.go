package fscheck

import (
	"io"
	"io/fs"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Find looks up a path from the root, and follows no link.
func Find(fsys filesystem.FileSystem, path string) (filesystem.Inode, error) {
	inode, err := fsys.Inode(fsys.Root())
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if err != nil {
			return nil, err
		}
		if !inode.Stat().Mode.IsDir() {
			return nil, fs.ErrNotExist
		}
		var id filesystem.ID
		if id, err = inode.Lookup(name); err == nil {
			inode, err = fsys.Inode(id)
		}
	}
	return inode, err
}

// ReadFile returns the content of the regular file at a path.
func ReadFile(fsys filesystem.FileSystem, path string) ([]byte, error) {
	inode, err := Find(fsys, path)
	if err != nil {
		return nil, err
	}
	view, err := Content(inode)
	if err != nil {
		return nil, err
	}
	return readAll(view)
}

// Content returns the bytes of a regular file.
func Content(inode filesystem.Inode) (rangemap.Source, error) {
	mapper, err := inode.Content()
	if err != nil {
		return nil, err
	}
	return rangemap.NewView(mapper, inode.Stat().Size), nil
}

// Entries returns what a folder lists, even if it then fails.
func Entries(folder filesystem.Inode) (entries []filesystem.Entry, err error) {
	err = folder.List(func(entry filesystem.Entry) bool {
		entries = append(entries, entry)
		return true
	})
	return entries, err
}

func readAll(source rangemap.Source) ([]byte, error) {
	return io.ReadAll(io.NewSectionReader(source, 0, source.Size()))
}

// Counter is a volume that counts what one goroutine reads from it.
type Counter struct {
	rangemap.Source
	Reads, Bytes int
}

// ReadAt implements [io.ReaderAt].
func (c *Counter) ReadAt(p []byte, off int64) (int, error) {
	c.Reads, c.Bytes = c.Reads+1, c.Bytes+len(p)
	return c.Source.ReadAt(p, off)
}
