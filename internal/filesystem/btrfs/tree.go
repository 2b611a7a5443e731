package btrfs

import (
	"iter"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// item is a key and its data, which is a part of a cached leaf and must not be changed.
type item struct {
	key
	data []byte
}

func (it item) malformed(what string) error {
	return filesystem.Damaged("the %s (%d %d %d) is malformed", what, it.object, it.kind, it.offset)
}

// tree is a B-tree of items.
type tree struct {
	fs   *fileSystem
	root nodePointer
}

// position is where a search for a key ends.
type position struct {
	leaf node
	// slot has the last key that is at most the one sought. It is -1 if the tree has none.
	slot int
	// beyond is the first key after the leaf, or after the node that could not be
	// read. It is endKey at the tree's end, and otherwise above the key sought.
	beyond key
}

// seek descends to the leaf for k. Each node must keep to the keys that its
// parent gives it, so that no node is met in two places and every walk ends.
func (t tree) seek(k key) (position, error) {
	at := position{beyond: endKey}
	n, err := t.fs.readNode(t.root)
	for err == nil && n.level() > 0 {
		slot := max(n.floor(k), 0)
		if slot+1 < n.count() {
			at.beyond = n.key(slot + 1)
		}
		first, child := n.key(slot), n.child(slot)
		n, err = t.fs.readNode(child)
		if err == nil && (n.count() == 0 || n.key(0) != first || !n.key(n.count()-1).less(at.beyond)) {
			err = filesystem.Damaged("the tree node at %d has other keys than its parent says", child.address)
		}
	}
	if err == nil {
		at.leaf, at.slot = n, n.floor(k)
	}
	return at, err
}

// item returns the item at the position, if it has k's object and type.
func (p position) item(k key) (item, bool) {
	if p.slot < 0 {
		return item{}, false
	}
	it := p.leaf.item(p.slot)
	return it, it.sameSeries(k)
}

// nextKey returns the first key above the one sought.
func (p position) nextKey() key {
	if p.slot+1 < p.leaf.count() {
		return p.leaf.key(p.slot + 1)
	}
	return p.beyond
}

// floor returns the item of k's object and type that has the greatest offset up to k's.
func (t tree) floor(k key) (it item, found bool, err error) {
	at, err := t.seek(k)
	if err != nil {
		return item{}, false, err
	}
	it, found = at.item(k)
	return it, found, nil
}

// get returns the item with the key k.
func (t tree) get(k key) (it item, found bool, err error) {
	it, found, err = t.floor(k)
	return it, found && it.offset == k.offset, err
}

// between yields the items from first to last. For a node that cannot be read it
// yields the error, and then goes on after that node.
func (t tree) between(first, last key) iter.Seq2[item, error] {
	return func(yield func(item, error) bool) {
		for from := first; from != endKey && !last.less(from); {
			at, err := t.seek(from)
			if err != nil && !yield(item{}, err) {
				return
			}
			for slot := max(at.slot, 0); err == nil && slot < at.leaf.count(); slot++ {
				if it := at.leaf.item(slot); last.less(it.key) || !it.less(from) && !yield(it, nil) {
					return
				}
			}
			from = at.beyond
		}
	}
}

// series is between for all the items of an object that have one type.
func (t tree) series(object uint64, kind itemType) iter.Seq2[item, error] {
	return t.between(key{object, kind, 0}, key{object, kind, maxOffset})
}
