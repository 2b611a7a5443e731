package ntfs

import (
	"cmp"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// A folder's index is a B-tree in which every node has names:
//
//	$INDEX_ROOT         | header | node |
//	$INDEX_ALLOCATION   | block | block | ...      a block is | header | node |
//	node                | header | entry | entry | ... | last entry, without a key |
//	entry               | file reference | lengths, flags | $FILE_NAME | child's VCN |
//
// An entry's child has the names that sort before it.
const (
	rootIndexedKind = 0x00
	rootBlockBytes  = 0x08
	rootNode        = 0x10

	blockSignature = "INDX"
	blockOwnVCN    = 0x10
	blockNode      = 0x18

	nodeFirstEntry  = 0x00
	nodeUsedBytes   = 0x04
	nodeHeaderBytes = 0x10

	entryLength = 0x08
	entryFlags  = 0x0c
	entryKey    = 0x10
	childBytes  = 8

	entryHasChild = 0x01
	entryIsLast   = 0x02

	// smallVCNShift gives the unit of a child's VCN where a block is smaller than a cluster.
	smallVCNShift = 9
	maxIndexDepth = 64
)

// The value of $FILE_NAME.
const (
	fileNameLength    = 0x40
	fileNameNamespace = 0x41
	fileNameText      = 0x42

	// namespaceDOS marks the 8.3 alias of a name that has an entry of its own.
	namespaceDOS = 2
)

var folderIndexName = mustName("$I30")

// entry is an entry of a node that has passed [checkNode].
type entry []byte

func (e entry) has(flag byte) bool { return e[entryFlags]&flag != 0 }
func (e entry) file() reference    { return reference(le.Uint64(e)) }
func (e entry) child() uint64      { return le.Uint64(e[len(e)-childBytes:]) }
func (e entry) isAlias() bool      { return e[entryKey+fileNameNamespace] == namespaceDOS }

func (e entry) name() name {
	return name(e[entryKey+fileNameText:][:2*int(e[entryKey+fileNameLength])])
}

// checkNode reports whether a node's entries lie within it and end in a last entry.
func checkNode(node []byte) bool {
	if len(node) < nodeHeaderBytes {
		return false
	}
	first, used := int(le.Uint32(node[nodeFirstEntry:])), int(le.Uint32(node[nodeUsedBytes:]))
	if first < nodeHeaderBytes || first > used || used > len(node) {
		return false
	}
	for e := entry(node[first:used]); len(e) >= entryKey; {
		length := int(le.Uint16(e[entryLength:]))
		keyRoom := length - entryKey
		if e.has(entryHasChild) {
			keyRoom -= childBytes
		}
		if keyRoom < 0 || length > len(e) {
			return false
		}
		if e.has(entryIsLast) {
			return true
		}
		if keyRoom < fileNameText {
			return false
		}
		if units := int(e[entryKey+fileNameLength]); units == 0 || fileNameText+2*units > keyRoom {
			return false
		}
		e = e[length:]
	}
	return false
}

// indexWalk is one pass over a folder's index, in the order of its names.
type indexWalk struct {
	folder     *inode
	blockBytes int
	blocks     *rangemap.View // opened when the cache first lacks a block
	// damage is the first part that had to be left out.
	damage error
}

// walkIndex yields the entries that equal sought in any case, or all if that is
// nil, until yield returns false. It goes on past damage, and then returns it.
func (n *inode) walkIndex(sought name, yield func(entry) bool) error {
	root := n.indexRoot.value()
	if len(root) < rootNode || kind(le.Uint32(root[rootIndexedKind:])) != kindFileName || !checkNode(root[rootNode:]) {
		return n.damaged("the root of its index is malformed")
	}
	w := indexWalk{folder: n, blockBytes: int(le.Uint32(root[rootBlockBytes:]))}
	w.node(root[rootNode:], sought, map[uint64]struct{}{}, 0, yield)
	return w.damage
}

// node walks a node and its children, and returns false once yield has.
func (w *indexWalk) node(node []byte, sought name, seen map[uint64]struct{}, depth int, yield func(entry) bool) bool {
	v := w.folder.volume
	for rest := node[le.Uint32(node[nodeFirstEntry:]):]; ; {
		e := entry(rest[:le.Uint16(rest[entryLength:])])
		rest = rest[len(e):]
		order := 0
		if sought != nil && !e.has(entryIsLast) {
			order = v.upcase.compare(e.name(), sought)
		}
		if order < 0 && v.indexOrderKnown {
			continue
		}
		if e.has(entryHasChild) {
			child, err := w.child(e.child(), seen, depth)
			if err != nil {
				w.damage = cmp.Or(w.damage, err)
			} else if !w.node(child, sought, seen, depth+1, yield) {
				return false
			}
		}
		if e.has(entryIsLast) || order > 0 && v.indexOrderKnown {
			return true
		}
		if order == 0 && !yield(e) {
			return false
		}
	}
}

// child returns the node in the block at a VCN.
func (w *indexWalk) child(vcn uint64, seen map[uint64]struct{}, depth int) ([]byte, error) {
	n := w.folder
	if _, again := seen[vcn]; again || depth >= maxIndexDepth {
		return nil, n.damaged("its index is not a tree")
	}
	seen[vcn] = struct{}{}
	if n.indexAllocation == nil || n.indexAllocation.resident() || vcn >= 1<<partBits ||
		!powerOfTwo(w.blockBytes, fixupStride, maxProtectedBytes) {
		return nil, n.damaged("its index has no block %d", vcn)
	}
	block, err := n.volume.indexBlocks.Block(partKey(n.number, int64(vcn)), w.blockBytes, func(block []byte) error {
		return w.readBlock(block, vcn)
	})
	if err != nil {
		return nil, err
	}
	return block[blockNode:], nil
}

func (w *indexWalk) readBlock(block []byte, vcn uint64) error {
	n := w.folder
	if w.blocks == nil {
		s, err := n.stream(n.indexAllocation)
		if err != nil {
			return err
		}
		w.blocks = s.view()
	}
	shift := n.volume.clusterShift
	if len(block) < 1<<shift {
		shift = smallVCNShift
	}
	off := int64(vcn) << shift
	if off+int64(len(block)) > w.blocks.Size() {
		return n.damaged("its index has no block %d", vcn)
	}
	if err := rangemap.ReadFull(w.blocks, block, off); err != nil {
		return err
	}
	f := applyFixups(block, blockSignature)
	switch {
	case f != flawless:
	case le.Uint64(block[blockOwnVCN:]) != vcn:
		f = flawMisplaced
	case !checkNode(block[blockNode:]):
		f = flawLayout
	default:
		return nil
	}
	return n.damaged("block %d of its index %v", vcn, f)
}
