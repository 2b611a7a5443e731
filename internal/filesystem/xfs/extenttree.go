package xfs

import "sort"

// A node holds keys, and from the middle of its room on, as many pointers. A key is
// the first file block below its pointer. A leaf, which has level 0, holds extents.
const (
	treeKeyBytes     = 8
	treePointerBytes = 8

	rootLevelAt     = 0
	rootCountAt     = 2
	rootHeaderBytes = 4

	treeLevelAt        = 4
	treeCountAt        = 6
	treeRightSiblingAt = 16

	noSibling          = 1<<64 - 1
	maxExtentTreeLevel = 16
)

// treeNode is a block of the B+tree of a fork's extents, or its root.
type treeNode struct {
	level, count int
	body         []byte
}

func rootNode(area []byte) treeNode {
	if len(area) < rootHeaderBytes {
		return treeNode{}
	}
	return treeNode{int(be.Uint16(area[rootLevelAt:])), int(be.Uint16(area[rootCountAt:])), area[rootHeaderBytes:]}
}

func (sb *superblock) treeNode(block []byte) treeNode {
	return treeNode{int(be.Uint16(block[treeLevelAt:])), int(be.Uint16(block[treeCountAt:])), block[sb.headerBytes(extentTreeBlock):]}
}

func (n treeNode) room() int           { return len(n.body) / (treeKeyBytes + treePointerBytes) }
func (n treeNode) pointers() []byte    { return n.body[n.room()*treeKeyBytes:] }
func (n treeNode) key(i int) int64     { return int64(be.Uint64(n.body[i*treeKeyBytes:])) }
func (n treeNode) extents() extentList { return n.body[:n.count*extentBytes] }

// span returns the first file block below the node, and the least that its end can be.
func (n treeNode) span() (start, end int64) {
	if n.level == 0 {
		return n.extents().at(0).fileBlock, n.extents().at(n.count - 1).end()
	}
	return n.key(0), n.key(n.count-1) + 1
}

func (n treeNode) sound() bool {
	if n.count == 0 || n.count > n.room() {
		return false
	}
	if n.level == 0 {
		return n.extents().inOrder()
	}
	previous := int64(-1)
	for i := range n.count {
		if n.key(i) <= previous {
			return false
		}
		previous = n.key(i)
	}
	return previous < 1<<fileBlockBits
}

// searchTree is extentAt for a fork that is a tree.
func (f fork) searchTree(fileBlock int64) (extent, error) {
	leaf, limit, err := f.leafFor(fileBlock)
	if err != nil {
		return extent{}, err
	}
	e := leaf.find(fileBlock, limit)
	if e.hole && e.end() == limit && limit != endOfFork {
		// Only a key says where this hole ends. A wrong one must not turn data into zeros.
		_, _, err = f.leafFor(limit)
	}
	return e, err
}

// leafFor returns the extents around a file block, and where those of the next leaf start.
func (f fork) leafFor(fileBlock int64) (leaf extentList, limit int64, err error) {
	node, limit := rootNode(f.area), int64(endOfFork)
	for node.level > 0 {
		i := max(sort.Search(node.count, func(i int) bool { return node.key(i) > fileBlock })-1, 0)
		if i+1 < node.count {
			limit = node.key(i + 1)
		}
		block, err := f.treeBlock(be.Uint64(node.pointers()[i*treePointerBytes:]))
		if err != nil {
			return nil, 0, err
		}
		child := f.in.fsys.treeNode(block)
		start, end := child.span()
		isLast := be.Uint64(block[treeRightSiblingAt:]) == noSibling
		if child.level != node.level-1 || start != node.key(i) || end > limit || isLast != (limit == endOfFork) {
			return nil, 0, f.in.damaged("has a tree of extents whose blocks disagree")
		}
		node = child
	}
	return node.extents(), limit, nil
}

func (f fork) treeBlock(number uint64) ([]byte, error) {
	fsys := f.in.fsys
	off, err := fsys.locate(number, 1)
	if err != nil {
		return nil, err
	}
	block, err := fsys.extentTrees.Block(off, fsys.blockBytes, func(block []byte) error {
		replayed, err := fsys.metadata.read(block, off)
		if err == nil {
			err = fsys.verifyHeader(block, off, replayed, extentTreeBlock)
		}
		if err == nil && !fsys.treeNode(block).sound() {
			err = damagedBlock(off, "has extents that are out of order or out of bounds")
		}
		return err
	})
	if err != nil || fsys.unfinished[f.in.number].treeChangesOwner {
		return block, err
	}
	return block, f.in.verifyOwner(extentTreeHeader, block)
}
