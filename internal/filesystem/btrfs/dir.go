package btrfs

import (
	"cmp"
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// The layout of a directory entry, which begins with a key. Its name and value follow.
const (
	entryValueBytes  = 25
	entryNameBytes   = 27
	entryHeaderBytes = 30
)

// dirEntry is a name in a folder, or an extended attribute. A folder has each
// entry twice: under the hash of its name, and under its index.
type dirEntry struct {
	// location is the key of an inode, or of a subvolume's root item.
	location    key
	name, value []byte
}

// cutDirEntry takes the first entry off an item, which has several where hashes
// collide. The name of a malformed one is nil.
func cutDirEntry(b []byte) (entry dirEntry, rest []byte) {
	if len(b) < entryHeaderBytes {
		return dirEntry{}, nil
	}
	name, value := int(le.Uint16(b[entryNameBytes:])), int(le.Uint16(b[entryValueBytes:]))
	if rest = b[entryHeaderBytes:]; name == 0 || len(rest) < name+value {
		return dirEntry{}, nil
	}
	return dirEntry{parseKey(b), rest[:name], rest[name:][:value]}, rest[name+value:]
}

// leadsSomewhere reports whether the entry is sound as a name in a folder.
func (e dirEntry) leadsSomewhere() bool {
	return e.name != nil && (e.location.kind == typeRoot || e.location.kind == typeInode && e.location.object >= firstFreeObject)
}

func parseDirIndex(it item) (dirEntry, error) {
	entry, _ := cutDirEntry(it.data)
	if !entry.leadsSomewhere() {
		return dirEntry{}, it.malformed("directory entry")
	}
	return entry, nil
}

// lookup finds a name through its hash.
func (t tree) lookup(folder uint64, name string) (location key, found bool, err error) {
	it, found, err := t.get(key{folder, typeDirItem, nameHash(name)})
	for rest := it.data; found && len(rest) > 0; {
		var entry dirEntry
		if entry, rest = cutDirEntry(rest); !entry.leadsSomewhere() {
			return key{}, false, it.malformed("directory entry")
		}
		if string(entry.name) == name {
			return entry.location, true, nil
		}
	}
	return key{}, false, err
}

// lookup is that of the subvolume's tree, after the log's changes.
func (s *subvolume) lookup(folder uint64, name string) (location key, found bool, err error) {
	if changed, ok := s.replayed.folders[folder][name]; ok {
		return key{changed.inode, typeInode, 0}, changed != removedEntry, nil
	}
	return s.tree.lookup(folder, name)
}

// list yields a folder's entries after the log's changes, and returns the first
// error that it passed over.
func (s *subvolume) list(folder uint64, yield func(name string, location key) bool) (damage error) {
	changed := s.replayed.folders[folder]
	for it, err := range s.series(folder, typeDirIndex) {
		var entry dirEntry
		if err == nil {
			entry, err = parseDirIndex(it)
		}
		if err != nil {
			damage = cmp.Or(damage, err)
		} else if _, replaced := changed[string(entry.name)]; !replaced && !yield(string(entry.name), entry.location) {
			return nil
		}
	}
	for _, name := range changed.added() {
		if !yield(name, key{changed[name].inode, typeInode, 0}) {
			return nil
		}
	}
	return damage
}

func (n *inode) Lookup(name string) (filesystem.ID, error) {
	location, found, err := n.subvolume.lookup(n.number, name)
	if !found {
		return filesystem.ID{}, cmp.Or(err, fs.ErrNotExist)
	}
	return n.subvolume.resolve(n.number, name, location)
}

func (n *inode) List(yield func(filesystem.Entry) bool) error {
	var unresolved error
	damage := n.subvolume.list(n.number, func(name string, location key) bool {
		id, err := n.subvolume.resolve(n.number, name, location)
		if err != nil {
			unresolved = cmp.Or(unresolved, err)
			return true
		}
		return yield(filesystem.Entry{Name: name, ID: id})
	})
	return cmp.Or(damage, unresolved)
}
