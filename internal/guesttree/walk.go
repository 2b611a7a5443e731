package guesttree

import (
	"errors"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Walker lists the folders of one walk over a tree. The zero value is ready.
//
// A damaged volume can give a folder many parents, and so a tiny image more paths
// than could ever be walked. A Walker lists each folder once.
type Walker struct {
	listed  map[visit]bool
	ledgers map[*mount]*ledger
}

type visit struct {
	mount *mount
	id    filesystem.ID
}

// Admit is called once for each file that the walk will read, under whatever names.
// It refuses those whose shared blocks would make the walk far larger than the volume.
func (w *Walker) Admit(n *Node) error {
	if !n.IsDir() && !n.Stat.Mode.IsRegular() {
		return nil
	}
	l := w.ledgers[n.mount]
	if l == nil {
		if l = newLedger(n.mount); w.ledgers == nil {
			w.ledgers = make(map[*mount]*ledger)
		}
		w.ledgers[n.mount] = l
	}
	return l.admit(n)
}

// Entries is [Node.Entries], sorted by name. It is an error if the folder lacks a
// volume that cannot be read.
func (w *Walker) Entries(dir *Node) ([]filesystem.Entry, error) {
	key := visit{dir.mount, dir.id}
	if w.listed[key] {
		return nil, dir.fail(filesystem.Damaged("this folder also lies in another"))
	}
	if err := w.Admit(dir); err != nil {
		return nil, err
	}
	entries, err := dir.Entries()
	if top, ok := dir.inode.(*topFolder); ok && err == nil {
		if reasons := top.leftOut(); len(reasons) > 0 {
			err = errors.New(strings.Join(reasons, "; "))
		}
	}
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
