package btrfs

import "github.com/diskfuse/diskfuse/internal/filesystem"

// The layout of a node's header, and of the slots that follow it. Each slot begins with a key.
const (
	nodeFSID        = 32
	nodeAddress     = 48
	nodeGeneration  = 80
	nodeSlotCount   = 96
	nodeLevel       = 100
	nodeHeaderBytes = 101

	leafDataOffset = keyBytes
	leafDataSize   = keyBytes + 4
	leafSlotBytes  = keyBytes + 8

	childAddress      = keyBytes
	childGeneration   = keyBytes + 8
	interiorSlotBytes = keyBytes + 16

	maxLevel = 7
)

// nodePointer is what a parent knows of a node. Leaves have level 0.
type nodePointer struct {
	address, generation uint64
	level               uint8
}

// node is a block of a tree. Those from readNode have been checked, so that
// their methods need not.
type node []byte

func (n node) level() uint8 { return n[nodeLevel] }
func (n node) count() int   { return int(le.Uint32(n[nodeSlotCount:])) }

func (n node) slotBytes() int {
	if n.level() == 0 {
		return leafSlotBytes
	}
	return interiorSlotBytes
}

func (n node) slot(i int) []byte { return n[nodeHeaderBytes+i*n.slotBytes():] }
func (n node) key(i int) key     { return parseKey(n.slot(i)) }

func (n node) child(i int) nodePointer {
	slot := n.slot(i)
	return nodePointer{le.Uint64(slot[childAddress:]), le.Uint64(slot[childGeneration:]), n.level() - 1}
}

func (n node) item(i int) item {
	slot := n.slot(i)
	start, size := nodeHeaderBytes+le.Uint32(slot[leafDataOffset:]), le.Uint32(slot[leafDataSize:])
	return item{parseKey(slot), n[start : start+size : start+size]}
}

// floor returns the last slot whose key is at most k, or -1.
func (n node) floor(k key) int {
	slots, stride := n[nodeHeaderBytes:], n.slotBytes()
	low, high := 0, n.count()
	for low < high {
		if middle := (low + high) / 2; k.less(parseKey(slots[middle*stride:])) {
			high = middle
		} else {
			low = middle + 1
		}
	}
	return low - 1
}

func (f *fileSystem) readNode(p nodePointer) (node, error) {
	block, err := f.nodes.Block(int64(p.address), f.super.nodeBytes, func(block []byte) error {
		return f.chunks.readBlock(block, p.address, func(block []byte) error { return f.checkNode(block, p) })
	})
	if err != nil {
		return nil, err
	}
	// The cache may have it from another pointer.
	return block, node(block).checkIs(p)
}

func (f *fileSystem) checkNode(n node, p nodePointer) error {
	if !f.super.checksum.seals(n) {
		return filesystem.Damaged("the tree node at %d fails its checksum", p.address)
	}
	if !f.owns(uuid(n[nodeFSID:])) || le.Uint64(n[nodeAddress:]) != p.address {
		return filesystem.Damaged("the tree node at %d belongs elsewhere", p.address)
	}
	if err := n.checkIs(p); err != nil {
		return err
	}
	if !n.wellFormed() {
		return filesystem.Damaged("the tree node at %d is malformed", p.address)
	}
	return nil
}

func (n node) checkIs(p nodePointer) error {
	if generation := le.Uint64(n[nodeGeneration:]); generation != p.generation || n.level() != p.level {
		return filesystem.Damaged("the tree node at %d has generation %d and level %d, not %d and %d",
			p.address, generation, n.level(), p.generation, p.level)
	}
	return nil
}

// wellFormed reports whether the keys ascend, and the items lie inside the node
// without sharing bytes. Items are stored from the node's end backwards.
func (n node) wellFormed() bool {
	count, end := n.count(), len(n)-nodeHeaderBytes
	if n.level() > maxLevel || count > end/n.slotBytes() || count == 0 && n.level() > 0 {
		return false
	}
	for i := range count {
		if i > 0 && !n.key(i-1).less(n.key(i)) {
			return false
		}
		if n.level() == 0 {
			start, size := int(le.Uint32(n.slot(i)[leafDataOffset:])), int(le.Uint32(n.slot(i)[leafDataSize:]))
			if start < count*leafSlotBytes || start+size > end {
				return false
			}
			end = start
		}
	}
	return true
}
