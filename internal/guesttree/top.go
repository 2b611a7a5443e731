package guesttree

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// topFolders is the made-up file system that the volumes are mounted on: the
// top folder and, for a machine of several disks, a folder for each disk.
type topFolders struct {
	folders  []*topFolder // by inode number, less one
	modified time.Time
}

// topFolder is a folder of topFolders, and its inode.
type topFolder struct {
	top      *topFolders
	name     string
	id       filesystem.ID
	children []*topFolder
	// show is set for a volume's folder. It opens the volume, and returns what is
	// mounted here, or why there is no such folder.
	show   func() (*mount, error)
	volume *Volume
}

func newTopFolders(modified time.Time) *topFolders {
	t := &topFolders{modified: modified}
	t.folders = []*topFolder{{top: t, id: t.Root()}}
	return t
}

// add returns the folder at a path, which it makes if need be.
func (t *topFolders) add(path []string) *topFolder {
	folder := t.folders[0]
	for _, name := range path {
		child := folder.child(name)
		if child == nil {
			child = &topFolder{top: t, name: name, id: filesystem.ID{Number: uint64(len(t.folders) + 1)}}
			t.folders, folder.children = append(t.folders, child), append(folder.children, child)
		}
		folder = child
	}
	return folder
}

// mountOn returns what covers a folder, or nil.
func (t *topFolders) mountOn(id filesystem.ID) *mount {
	if id.Number == 0 || t.folders[id.Number-1].show == nil {
		return nil
	}
	m, _ := t.folders[id.Number-1].show() // Lookup has reported the error
	return m
}

func (t *topFolders) Summary() filesystem.Summary { return filesystem.Summary{} }
func (t *topFolders) Root() filesystem.ID         { return filesystem.ID{Number: 1} }

func (t *topFolders) Inode(id filesystem.ID) (filesystem.Inode, error) {
	return t.folders[id.Number-1], nil
}

func (f *topFolder) child(name string) *topFolder {
	if i := slices.IndexFunc(f.children, func(c *topFolder) bool { return c.name == name }); i >= 0 {
		return f.children[i]
	}
	return nil
}

func (f *topFolder) Stat() filesystem.Stat {
	at := f.top.modified
	return filesystem.Stat{Mode: fs.ModeDir | 0o555, Links: 1, Accessed: at, Modified: at, Changed: at}
}

// Lookup opens only the volume that is asked for.
func (f *topFolder) Lookup(name string) (filesystem.ID, error) {
	child := f.child(name)
	if child == nil {
		return filesystem.ID{}, errNoVolume
	}
	if child.show != nil {
		if _, err := child.show(); err != nil {
			return filesystem.ID{}, absent{err}
		}
	}
	return child.id, nil
}

func (f *topFolder) List(yield func(filesystem.Entry) bool) error {
	if f.show != nil {
		return errors.New("the kernel has not mounted this volume here")
	}
	for _, child := range f.children {
		if child.listed() && !yield(filesystem.Entry{Name: child.name, ID: child.id}) {
			break
		}
	}
	return nil
}

func (f *topFolder) listed() bool {
	if f.show == nil {
		return slices.ContainsFunc(f.children, (*topFolder).listed)
	}
	if pending := f.loan(); pending != nil {
		<-pending
	}
	_, err := f.show()
	return err == nil
}

// leftOut says why each volume at or below f that may have files is not listed.
func (f *topFolder) leftOut() (reasons []string) {
	if f.volume != nil {
		if _, err := f.show(); f.volume.isLeftOut(err) {
			reasons = append(reasons, f.volume.Name+": "+err.Error())
		}
	}
	for _, child := range f.children {
		// One that is listed gives its reasons when it is walked.
		if !child.listed() {
			reasons = append(reasons, child.leftOut()...)
		}
	}
	return reasons
}

func (f *topFolder) loan() loan {
	if f.volume == nil {
		return nil
	}
	if pending := f.volume.loan.Load(); pending != nil {
		return *pending
	}
	return nil
}

// Provisional reports whether n is a folder that the kernel has yet to mount on.
func (n *Node) Provisional() bool {
	folder, ok := n.inode.(*topFolder)
	if !ok || folder.loan() == nil {
		return false
	}
	select {
	case <-folder.loan():
		return false
	default:
		return true
	}
}

func (f *topFolder) Content() (rangemap.Mapper, error)           { return nil, errIsFolder }
func (f *topFolder) Target() (string, error)                     { return "", errIsFolder }
func (f *topFolder) Attributes() ([]filesystem.Attribute, error) { return nil, nil }

// absent is why a volume has no folder. It matches [fs.ErrNotExist].
type absent struct{ error }

func (absent) Is(target error) bool { return target == fs.ErrNotExist }

var errNoVolume = absent{errors.New("there is no such volume; diskfuse ls IMAGE lists them, and the guest's own paths start with /")}
