package guesttree

import (
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Walker lists the folders of one walk over a tree. The zero value is ready.
//
// A damaged volume can give a folder many parents, and so a tiny image more paths
// than could ever be walked. A Walker lists each folder once.
type Walker struct{ listed map[visit]bool }

type visit struct {
	mount *mount
	id    filesystem.ID
}

// Entries is [Node.Entries], sorted by name.
func (w *Walker) Entries(dir *Node) ([]filesystem.Entry, error) {
	key := visit{dir.mount, dir.id}
	if w.listed[key] {
		return nil, dir.fail(filesystem.Damaged("this folder also lies in another"))
	}
	entries, err := dir.Entries()
	if w.listed == nil {
		w.listed = make(map[visit]bool)
	}
	if len(entries) > 0 {
		w.listed[key] = true
	}
	slices.SortStableFunc(entries, func(a, b filesystem.Entry) int { return strings.Compare(a.Name, b.Name) })
	// Unpacking the second could lead through the first, if that is a link.
	count := len(entries)
	unique := slices.CompactFunc(entries, func(a, b filesystem.Entry) bool { return a.Name == b.Name })
	if err == nil && len(unique) < count {
		err = dir.fail(filesystem.Damaged("%d of the folder's entries repeat another's name, and are left out", count-len(unique)))
	}
	return unique, err
}
