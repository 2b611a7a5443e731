package btrfs

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The layout of a root item, and of the reference from a subvolume to one nested in it.
const (
	rootGeneration = 160
	rootAddress    = 176
	rootReferences = 216
	rootLevel      = 238
	rootItemBytes  = 239

	rootRefFolder = 0
	rootRefName   = 18
)

// subvolume is a tree of files. A snapshot is one too.
type subvolume struct {
	tree
	number uint64
	// replayed is what the log changes. It is empty for most.
	replayed changes
}

func rootFolder(subvolume uint64) filesystem.ID {
	return filesystem.ID{Space: subvolume, Number: firstFreeObject}
}

func (f *fileSystem) parseRoot(it item) (tree, error) {
	if len(it.data) < rootItemBytes {
		return tree{}, it.malformed("root item")
	}
	return tree{f, nodePointer{le.Uint64(it.data[rootAddress:]), le.Uint64(it.data[rootGeneration:]), it.data[rootLevel]}}, nil
}

// findTree looks a tree up in the root tree. One that was deleted stays there,
// with no references, until the kernel has freed its nodes.
func (f *fileSystem) findTree(number uint64) (t tree, found bool, err error) {
	it, found, err := f.roots.floor(key{number, typeRoot, maxOffset})
	if !found {
		return tree{}, false, err
	}
	t, err = f.parseRoot(it)
	return t, err == nil && le.Uint32(it.data[rootReferences:]) > 0, err
}

// subvolume returns an [fs.ErrNotExist] if none has that number.
func (f *fileSystem) subvolume(number uint64) (*subvolume, error) {
	f.mu.RLock()
	s := f.subvolumes[number]
	f.mu.RUnlock()
	if s != nil {
		return s, nil
	}
	t, found, err := f.findTree(number)
	if err != nil {
		return nil, err
	}
	if !found || number != topLevelTree && (number < firstFreeObject || number > lastFreeObject) {
		return nil, fmt.Errorf("subvolume %d: %w", number, fs.ErrNotExist)
	}
	s = &subvolume{tree: t, number: number}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.subvolumes[number] = s
	return s, nil
}

// findDefaultSubvolume follows the entry "default" in the root tree's only folder.
func (f *fileSystem) findDefaultSubvolume() error {
	f.root = f.TopLevel()
	location, found, err := f.roots.lookup(rootTreeFolder, "default")
	if found {
		if _, err = f.subvolume(location.object); err == nil {
			f.root = rootFolder(location.object)
			return nil
		}
	}
	if err != nil {
		f.warn("the top level is shown, since the default subvolume cannot be found: %v", err)
	}
	if _, err = f.subvolume(topLevelTree); errors.Is(err, fs.ErrNotExist) {
		return filesystem.Damaged("the top-level subvolume is missing")
	}
	return err
}

// resolve turns the location in a folder's entry into an ID.
func (s *subvolume) resolve(folder uint64, name string, location key) (filesystem.ID, error) {
	if location.kind == typeInode {
		return filesystem.ID{Space: s.number, Number: location.object}, nil
	}
	ref, found, err := s.fs.roots.get(key{s.number, typeRootRef, location.object})
	switch {
	case err != nil:
		return filesystem.ID{}, err
	case found && len(ref.data) < rootRefName:
		return filesystem.ID{}, ref.malformed("subvolume reference")
	case found && le.Uint64(ref.data[rootRefFolder:]) == folder && string(ref.data[rootRefName:]) == name:
		return rootFolder(location.object), nil
	}
	// The space is made of both subvolumes, so that no two folders share an ID.
	return filesystem.ID{Space: location.object<<32 ^ s.number, Number: placeholderInode}, nil
}

// placeholderInode is the number that Linux gives every placeholder.
const placeholderInode = 2

// placeholder is the empty folder that a snapshot has where its source had a
// nested subvolume. Nothing is stored for it.
type placeholder struct{}

func (placeholder) Stat() filesystem.Stat {
	return filesystem.Stat{Mode: fs.ModeDir | 0o755, Links: 1}
}
func (placeholder) Lookup(string) (filesystem.ID, error)        { return filesystem.ID{}, fs.ErrNotExist }
func (placeholder) List(func(filesystem.Entry) bool) error      { return nil }
func (placeholder) Content() (rangemap.Mapper, error)           { return nil, fs.ErrInvalid }
func (placeholder) Target() (string, error)                     { return "", fs.ErrInvalid }
func (placeholder) Attributes() ([]filesystem.Attribute, error) { return nil, nil }
