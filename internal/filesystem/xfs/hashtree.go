package xfs

import (
	"sort"

	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Directories and attributes share one kind of B+tree, keyed by the hashes of names.
// Its pointers are file blocks, and its leaves are chained.
const (
	hashTreeNextAt     = 0
	hashTreePreviousAt = 4
	hashTreeCountAtV4  = 12
	hashTreeCountAtV5  = 56

	hashEntryBytes   = 8
	maxHashTreeDepth = 5
)

// hashEntries are pairs of a hash and a value, in the order of their hashes.
type hashEntries []byte

func (e hashEntries) len() int           { return len(e) / hashEntryBytes }
func (e hashEntries) hash(i int) uint32  { return be.Uint32(e[i*hashEntryBytes:]) }
func (e hashEntries) value(i int) uint32 { return be.Uint32(e[i*hashEntryBytes+4:]) }

// search returns the index of the first entry whose hash is at least hash.
func (e hashEntries) search(hash uint32) int {
	return sort.Search(e.len(), func(i int) bool { return e.hash(i) >= hash })
}

func (e hashEntries) inOrder() bool {
	for i := 1; i < e.len(); i++ {
		if e.hash(i) < e.hash(i-1) {
			return false
		}
	}
	return true
}

// hashEntries returns the entries of a node or a leaf, and whether they fit in it.
func (sb *superblock) hashEntries(block []byte) (hashEntries, bool) {
	countAt, kind := hashTreeCountAtV4, hashTreeNode // a directory's leaves have the header of a node
	if sb.v5 {
		countAt = hashTreeCountAtV5
	}
	if sb.is(attributeLeaf, block) {
		kind = attributeLeaf
	}
	body, size := block[sb.headerBytes(kind):], int(be.Uint16(block[countAt:]))*hashEntryBytes
	if size > len(body) {
		return nil, false
	}
	return body[:size], true
}

func soundHashBlock(sb *superblock, block []byte) bool {
	entries, fit := sb.hashEntries(block)
	return fit && entries.inOrder() && (entries.len() > 0 || !sb.is(hashTreeNode, block))
}

// hashTree is the index of a directory, or the attributes of an inode.
type hashTree struct {
	fork
	shelf      blockcache.Shelf
	class      *blockClass
	root       int64
	blockBytes int
}

// walkLeaves visits the leaves in order, from the first that can hold a hash, until
// visit returns false or an error.
func (t hashTree) walkLeaves(hash uint32, visit func(leaf []byte, entries hashEntries) (bool, error)) error {
	sb := t.in.fsys.superblock
	first, leaf, err := t.descend(hash)
	for at := first; err == nil; {
		entries, _ := sb.hashEntries(leaf)
		next := int64(be.Uint32(leaf[hashTreeNextAt:]))
		if more, err := visit(leaf, entries); !more || err != nil || next == 0 {
			return err
		}
		leaf, err = t.block(t.shelf, t.class, next, t.blockBytes)
		// Since each leaf must point back, a loop can close only at the first.
		if err == nil && (next == first || sb.is(hashTreeNode, leaf) || int64(be.Uint32(leaf[hashTreePreviousAt:])) != at) {
			err = t.in.damaged("has a broken chain of leaves")
		}
		at = next
	}
	return err
}

func (t hashTree) descend(hash uint32) (fileBlock int64, leaf []byte, err error) {
	sb := t.in.fsys.superblock
	fileBlock = t.root
	for range maxHashTreeDepth + 1 {
		block, err := t.block(t.shelf, t.class, fileBlock, t.blockBytes)
		if err != nil || !sb.is(hashTreeNode, block) {
			return fileBlock, block, err
		}
		// A node's entry has the highest hash that lies below it.
		entries, _ := sb.hashEntries(block)
		fileBlock = int64(entries.value(min(entries.search(hash), entries.len()-1)))
	}
	return 0, nil, t.in.damaged("has a tree of names that is too deep")
}
