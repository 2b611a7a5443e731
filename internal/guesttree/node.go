package guesttree

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// maxDepth is how many folders fit in the longest path that Linux takes.
const maxDepth = 2048

var (
	errNotFolder = errors.New("it is not a folder")
	errIsFolder  = errors.New("it is a folder")
)

// mount is a folder of a file system, shown somewhere in a tree.
type mount struct {
	files filesystem.FileSystem
	root  filesystem.ID
	// volume is nil for a folder that diskfuse makes up.
	volume *Volume
	// covers holds the mounts that hide folders of this one.
	covers map[filesystem.ID]*mount
	// alone is set in the tree of volumes, for which the guest's links were not
	// written. It is the same folder as the top of a tree of its own.
	alone *Place
	// browsedAt is where the tree of volumes shows the same folder, or nil.
	browsedAt []string
}

// Place is a name in a tree. It is small, so a mount can remember many.
type Place struct {
	parent *Place // nil at the top
	name   string
	mount  *mount
	id     filesystem.ID
}

// Node is a place whose inode has been read.
type Node struct {
	*Place
	Stat  filesystem.Stat
	inode filesystem.Inode
}

// Identity is the same for all the names of one file.
type Identity struct {
	files filesystem.FileSystem
	ID    filesystem.ID
}

// Name returns the last part of the place's path.
func (p *Place) Name() string { return p.name }

// Parent returns the folder that holds p, which for the top is itself.
func (p *Place) Parent() *Place {
	if p.parent == nil {
		return p
	}
	return p.parent
}

// Identity returns what tells p's file from all others.
func (p *Place) Identity() Identity { return Identity{p.mount.files, p.id} }

// Volume returns the volume that p lies on, or nil if diskfuse made p up.
func (p *Place) Volume() *Volume { return p.mount.volume }

// HasOwners reports whether p's owner and group are the guest's own.
func (p *Place) HasOwners() bool { return p.mount.volume != nil && !p.mount.files.Summary().Windows }

// Sibling returns the nameless place of another inode of p's file system.
func (p *Place) Sibling(id filesystem.ID) *Place {
	top := &Place{mount: p.mount, id: p.mount.root}
	if p.mount.volume != nil {
		top.name = p.mount.volume.Name
	}
	return &Place{parent: top, name: fmt.Sprintf("(inode %d)", id.Number), mount: p.mount, id: id}
}

// namesBelow returns the names that lead down to p from an ancestor, or with nil from the top.
func (p *Place) namesBelow(ancestor *Place) (names []string) {
	for ; p != ancestor && p.parent != nil; p = p.parent {
		names = append(names, p.name)
	}
	slices.Reverse(names)
	return names
}

func (p *Place) top() *Place {
	for p.parent != nil {
		p = p.parent
	}
	return p
}

// Path returns the place's path as a user would type it.
func (p *Place) Path() string {
	top, path := p.top(), strings.Join(p.namesBelow(nil), "/")
	switch {
	case top.name != "":
		return top.name + "/" + path
	case top.mount.volume != nil:
		return "/" + path
	case path == "":
		return "."
	}
	return path
}

// fail returns an error that names the place.
func (p *Place) fail(err error) error {
	if _, named := errors.AsType[*Error](err); err == nil || named {
		return err
	}
	return &Error{p.Path(), err}
}

// Error is a problem with one of the guest's files.
type Error struct {
	Path string
	Err  error
}

func (e *Error) Error() string { return e.Path + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Open reads the place's inode.
func (p *Place) Open() (*Node, error) {
	inode, err := p.mount.files.Inode(p.id)
	if err != nil {
		return nil, p.fail(err)
	}
	n := &Node{p, inode.Stat(), inode}
	if n.IsDir() {
		depth := 0
		for above := p.parent; above != nil; above = above.parent {
			if depth++; above.mount == p.mount && above.id == p.id {
				return nil, p.fail(filesystem.Damaged("this folder contains itself"))
			}
		}
		if depth > maxDepth {
			return nil, p.fail(fmt.Errorf("it lies more than %d folders deep", maxDepth))
		}
	}
	return n, nil
}

// IsDir reports whether n is a folder.
func (n *Node) IsDir() bool { return n.Stat.Mode.IsDir() }

// IsLink reports whether n is a symbolic link.
func (n *Node) IsLink() bool { return n.Stat.Mode.Type() == fs.ModeSymlink }

// Child returns the place of an entry of the folder p.
func (p *Place) Child(e filesystem.Entry) *Place {
	m := p.mount.covers[e.ID]
	if top, ok := p.mount.files.(*topFolders); ok {
		m = top.mountOn(e.ID)
	}
	if m != nil {
		return &Place{p, e.Name, m, m.root}
	}
	return &Place{p, e.Name, p.mount, e.ID}
}

// Lookup returns what has a name in the folder n. It follows no link.
func (n *Node) Lookup(name string) (*Node, error) {
	if !n.IsDir() {
		return nil, n.fail(errNotFolder)
	}
	id, err := filesystem.ID{}, fs.ErrNotExist
	if safeName(name) == name {
		id, err = n.inode.Lookup(name)
	}
	if errors.Is(err, fs.ErrNotExist) && strings.Contains(name, nameMark) {
		entries, _ := n.Entries() // the name can only have come from the part that is readable
		if i := slices.IndexFunc(entries, func(e filesystem.Entry) bool { return e.Name == name }); i >= 0 {
			id, err = entries[i].ID, nil
		}
	}
	child := n.Child(filesystem.Entry{Name: name, ID: id})
	if err != nil {
		return nil, child.fail(err)
	}
	return child.Open()
}

// Entries lists the folder n in the volume's own order. With an error, it
// returns the entries that could be read.
func (n *Node) Entries() ([]filesystem.Entry, error) { return n.FirstEntries(math.MaxInt) }

// FirstEntries is Entries, but stops after limit of them.
func (n *Node) FirstEntries(limit int) (entries []filesystem.Entry, err error) {
	if !n.IsDir() {
		return nil, n.fail(errNotFolder)
	}
	err = n.inode.List(func(e filesystem.Entry) bool {
		e.Name = safeName(e.Name)
		entries = append(entries, e)
		return len(entries) < limit
	})
	return entries, n.fail(err)
}

// nameMark stands for what a damaged or hostile volume put in a name, and no path can hold.
const nameMark = "\ufffd"

var forbiddenBytes = strings.NewReplacer("/", nameMark, "\x00", nameMark)

// safeName returns a name that stays inside its folder.
func safeName(name string) string {
	switch {
	case name == "" || name == "." || name == "..":
		return nameMark + name
	case strings.IndexByte(name, '/') >= 0 || strings.IndexByte(name, 0) >= 0:
		return forbiddenBytes.Replace(name)
	}
	return name
}

// Content returns the bytes of the regular file n.
func (n *Node) Content() (*rangemap.View, error) {
	switch {
	case n.IsDir():
		return nil, n.fail(errIsFolder)
	case !n.Stat.Mode.IsRegular():
		return nil, n.fail(fmt.Errorf("it is a %s, which has no content", TypeName(n.Stat.Mode)))
	}
	mapper, err := n.inode.Content()
	if err != nil {
		return nil, n.fail(err)
	}
	if v := n.mount.volume; v != nil {
		return rangemap.NewFileView(mapper, n.Stat.Size, v.Source.Size()), nil
	}
	return rangemap.NewView(mapper, n.Stat.Size), nil
}

// Failure returns an error from reading n's content as one that names n.
func (n *Node) Failure(err error) error { return n.fail(err) }

// Attributes returns n's extended attributes.
func (n *Node) Attributes() ([]filesystem.Attribute, error) {
	attributes, err := n.inode.Attributes()
	return attributes, n.fail(err)
}

// IsAttributeName reports whether Linux lets an extended attribute have a name.
func IsAttributeName(name string) bool {
	const maxBytes = 255
	return name != "" && len(name) <= maxBytes && !strings.Contains(name, "\x00")
}

// ErrLargeAttribute is why an NTFS stream is not always an extended attribute too.
var ErrLargeAttribute = errors.New("it is larger than Linux lets an attribute be; read it as FILE:STREAM")

// AttributeValue reads an extended attribute.
func AttributeValue(attribute filesystem.Attribute) ([]byte, error) {
	const maxBytes = 64 << 10
	if attribute.Value.Size() > maxBytes {
		return nil, ErrLargeAttribute
	}
	value := make([]byte, attribute.Value.Size())
	return value, rangemap.ReadFull(attribute.Value, value, 0)
}

// TypeName returns the type of a file in words.
func TypeName(mode fs.FileMode) string {
	switch mode.Type() {
	case fs.ModeDir:
		return "directory"
	case fs.ModeSymlink:
		return "symlink"
	case fs.ModeDevice:
		return "block device"
	case fs.ModeDevice | fs.ModeCharDevice:
		return "character device"
	case fs.ModeNamedPipe:
		return "fifo"
	case fs.ModeSocket:
		return "socket"
	}
	return "file"
}
