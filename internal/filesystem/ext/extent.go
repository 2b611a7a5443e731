package ext

import "sort"

// A node of an extent tree is a header and then entries, each 12 bytes:
//
//	header | magic 2 | entries 2 | room 2 | depth 2 | unused 4 |
//	index  | first logical block 4 | child, low 4 | high 2 | unused 2 |
//	extent | first logical block 4 | length 2 | physical, high 2 | low 4 |
//
// In a block, a checksum follows the room for entries.
const (
	extentMagic      = 0xf30a
	extentEntryBytes = 12
	maxExtentDepth   = 5
	// An extent with a greater length is unwritten, and shorter by this much.
	maxWrittenLength = 1 << 15
)

// extent is a run at its place in a file. An unwritten one counts as a hole.
type extent struct {
	logical int64
	blockRun
}

func (e extent) end() int64 { return e.logical + e.count }

// decodeExtent also reports whether the entry has blocks at all.
func decodeExtent(entry []byte) (extent, bool) {
	e := extent{int64(le.Uint32(entry)), blockRun{int64(le.Uint16(entry[6:]))<<32 | int64(le.Uint32(entry[8:])), int64(le.Uint16(entry[4:]))}}
	valid := e.count != 0 && e.physical != 0
	if e.count > maxWrittenLength {
		e.blockRun = hole(e.count - maxWrittenLength)
	}
	return e, valid
}

type extentNode []byte

func (n extentNode) entries() int        { return int(le.Uint16(n[2:])) }
func (n extentNode) room() int           { return int(le.Uint16(n[4:])) }
func (n extentNode) depth() int          { return int(le.Uint16(n[6:])) }
func (n extentNode) entry(i int) []byte  { return n[(i+1)*extentEntryBytes:] }
func (n extentNode) logical(i int) int64 { return int64(le.Uint32(n.entry(i))) }

func (n extentNode) child(i int) int64 {
	return int64(le.Uint16(n.entry(i)[8:]))<<32 | int64(le.Uint32(n.entry(i)[4:]))
}

// isSound reports whether the entries are in order, and all between two logical blocks.
func (n extentNode) isSound(start, end int64) bool {
	if le.Uint16(n) != extentMagic || n.entries() > n.room() || (n.room()+1)*extentEntryBytes > len(n) ||
		n.depth() > maxExtentDepth || n.depth() > 0 && n.entries() == 0 {
		return false
	}
	for i := range n.entries() {
		if n.logical(i) < start {
			return false
		}
		start = n.logical(i) + 1
		if n.depth() == 0 {
			e, valid := decodeExtent(n.entry(i))
			if !valid {
				return false
			}
			start = e.end()
		}
	}
	return start <= end
}

func (in *inode) mapExtents(logical, wanted int64) (blockRun, error) {
	node, end := extentNode(in.raw.iBlock()), int64(maxFileBlocks)
	if !node.isSound(0, end) {
		return blockRun{}, in.damaged("the root of its extent tree is malformed")
	}
	for {
		next := sort.Search(node.entries(), func(i int) bool { return node.logical(i) > logical })
		if next < node.entries() {
			end = node.logical(next)
		}
		if next == 0 {
			return hole(end - logical), nil
		}
		if node.depth() == 0 {
			return node.runFrom(next-1, logical, wanted, end), nil
		}
		var err error
		if node, err = in.extentChild(node, next-1, end); err != nil {
			return blockRun{}, err
		}
	}
}

// runFrom maps a block that lies in a leaf's extent i, or in the hole between that and holeEnd.
func (n extentNode) runFrom(i int, logical, wanted, holeEnd int64) blockRun {
	e, _ := decodeExtent(n.entry(i))
	if logical >= e.end() {
		return hole(holeEnd - logical)
	}
	for i++; i < n.entries() && e.end()-logical < wanted; i++ {
		next, _ := decodeExtent(n.entry(i))
		if next.logical != e.end() || !e.continuedBy(next.physical) {
			break
		}
		e.count += next.count
	}
	return e.skip(logical - e.logical)
}

// extentChild reads the node below an index, which covers the file up to the block end.
func (in *inode) extentChild(parent extentNode, i int, end int64) (extentNode, error) {
	depth, start, number := parent.depth()-1, parent.logical(i), parent.child(i)
	return in.fs.extentNodes[depth].Block(in.cacheIndex(start), int(in.fs.blockBytes), func(block []byte) error {
		if err := in.fs.readBlock(block, number); err != nil {
			return err
		}
		node := extentNode(block)
		if node.depth() != depth || !node.isSound(start, end) {
			return in.damaged("block %d of its extent tree is malformed", number)
		}
		// No block size is a multiple of 12, so there is always room for this.
		checksumAt := (node.room() + 1) * extentEntryBytes
		if in.fs.checksummed && crc32c(in.seed(), block[:checksumAt]) != le.Uint32(block[checksumAt:]) {
			return in.damaged("block %d of its extent tree fails its checksum", number)
		}
		return nil
	})
}
