package lvm

import (
	"math"
	"sort"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// A node of a thin pool's B-trees fills a block:
//
//	| header | keys, with room for more | values |
//
// In both kinds of tree that are read here, keys and values have 8 bytes.
const (
	thinBlockBytes = 4096

	nodeFlagsAt      = 4
	nodeEntriesAt    = 16
	nodeCapacityAt   = 20
	nodeValueBytesAt = 24
	nodeHeaderBytes  = 32
	wordBytes        = 8

	nodeSalt     = 121107
	internalNode = 1
	leafNode     = 2
	maxTreeDepth = 16
)

type node []byte

func (n node) entries() int     { return int(le.Uint32(n[nodeEntriesAt:])) }
func (n node) capacity() int    { return int(le.Uint32(n[nodeCapacityAt:])) }
func (n node) isLeaf() bool     { return le.Uint32(n[nodeFlagsAt:]) == leafNode }
func (n node) key(i int) uint64 { return le.Uint64(n[nodeHeaderBytes+i*wordBytes:]) }

func (n node) value(i int) uint64 { return n.key(n.capacity() + i) }

func (n node) sound() bool {
	if !n.isLeaf() && (le.Uint32(n[nodeFlagsAt:]) != internalNode || n.entries() == 0) || le.Uint32(n[nodeValueBytesAt:]) != wordBytes ||
		n.capacity() > (thinBlockBytes-nodeHeaderBytes)/(2*wordBytes) || n.entries() > n.capacity() {
		return false
	}
	for i := 1; i < n.entries(); i++ {
		if n.key(i) <= n.key(i-1) {
			return false
		}
	}
	return true
}

type btree struct {
	metadata rangemap.Source
	shelf    blockcache.Shelf
	root     uint64
}

func (t *btree) node(number uint64) (node, error) {
	return t.shelf.Block(int64(number), thinBlockBytes, func(block []byte) error {
		err := readThinBlock(t.metadata, block, number, nodeSalt)
		if err == nil && !node(block).sound() {
			return damagedPool("has a malformed node")
		}
		return err
	})
}

// span is keys in a row that are all unmapped, or mapped to chunks in a row.
type span struct {
	keys   uint64
	mapped bool
	value  uint64 // of the first key
}

// lookup returns the span that starts at key, of no more keys than wanted.
func (t *btree) lookup(key, wanted uint64) (span, error) {
	number, low, high := t.root, uint64(0), uint64(math.MaxUint64)
	for range maxTreeDepth {
		n, err := t.node(number)
		if err != nil {
			return span{}, err
		}
		count := n.entries()
		if count > 0 && (n.key(0) < low || n.key(count-1) >= high) {
			return span{}, damagedPool("has keys out of order")
		}
		i := sort.Search(count, func(i int) bool { return n.key(i) > key }) - 1
		if i+1 < count {
			high = n.key(i + 1)
		}
		if i < 0 || n.isLeaf() && n.key(i) != key {
			return span{keys: min(high-key, wanted)}, nil
		}
		if n.isLeaf() {
			return n.spanAt(i, wanted), nil
		}
		number, low = n.value(i), n.key(i)
	}
	return span{}, damagedPool("has a tree that loops")
}

func (n node) spanAt(i int, wanted uint64) span {
	s := span{1, true, n.value(i)}
	for next := i + 1; s.keys < wanted && next < n.entries(); next++ {
		if n.key(next) != n.key(i)+s.keys || n.value(next)>>thinTimeBits != s.value>>thinTimeBits+s.keys {
			break
		}
		s.keys++
	}
	return s
}
