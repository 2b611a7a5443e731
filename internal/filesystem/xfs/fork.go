package xfs

import (
	"math"
	"sort"

	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// The formats of a fork.
const (
	formatLocal   = 1
	formatExtents = 2
	formatTree    = 3
)

// An extent's record packs a flag, a file block, a block number and a count into 128 bits.
const (
	extentBytes   = 16
	fileBlockBits = 54
	countBits     = 21
	// endOfFork is past every extent.
	endOfFork = 1<<fileBlockBits + 1<<countBits
)

// extent is a run of a fork's blocks, or a hole between two.
type extent struct {
	fileBlock, count int64
	block            uint64
	hole, unwritten  bool
}

func (e extent) end() int64 { return e.fileBlock + e.count }

// from returns the part of the extent that starts at a file block inside it.
func (e extent) from(fileBlock int64) extent {
	skip := fileBlock - e.fileBlock
	e.fileBlock, e.count, e.block = fileBlock, e.count-skip, e.block+uint64(skip)
	return e
}

// extentList is packed records, in the order of their file blocks.
type extentList []byte

func (l extentList) len() int { return len(l) / extentBytes }

func (l extentList) at(i int) extent {
	const blockBitsInHigh = 63 - fileBlockBits
	high, low := be.Uint64(l[i*extentBytes:]), be.Uint64(l[i*extentBytes+8:])
	return extent{
		unwritten: high>>63 != 0,
		fileBlock: int64(high >> blockBitsInHigh & (1<<fileBlockBits - 1)),
		block:     high&(1<<blockBitsInHigh-1)<<(64-countBits) | low>>countBits,
		count:     int64(low & (1<<countBits - 1)),
	}
}

func (l extentList) inOrder() bool {
	var end int64
	for i := range l.len() {
		e := l.at(i)
		if e.count == 0 || e.fileBlock < end {
			return false
		}
		end = e.end()
	}
	return true
}

// find returns the extent or hole from a file block on. A hole after the last
// extent ends at limit.
func (l extentList) find(fileBlock, limit int64) extent {
	if i := sort.Search(l.len(), func(i int) bool { return l.at(i).end() > fileBlock }); i < l.len() {
		e := l.at(i)
		if e.fileBlock <= fileBlock {
			return e.from(fileBlock)
		}
		limit = e.fileBlock
	}
	return extent{fileBlock: fileBlock, count: limit - fileBlock, hole: true}
}

// fork is an inode's data or its attributes.
type fork struct {
	in     *inode
	format byte
	// area is the fork's part of the inode. For a list of extents, it is cut to that.
	area []byte
}

func (in *inode) dataFork() (fork, error) {
	area, _ := in.fsys.forkAreas(in.raw)
	extents := uint64(be.Uint32(in.raw[inodeExtentsAt:]))
	if in.hasFlag2(flag2LargeExtentCounts) {
		extents = be.Uint64(in.raw[inodeLargeExtentsAt:])
	}
	return in.openFork(in.raw[inodeDataFormatAt], area, extents)
}

func (in *inode) attributeFork() (fork, error) {
	_, area := in.fsys.forkAreas(in.raw)
	if area == nil {
		return fork{in: in, format: formatExtents}, nil
	}
	extents := uint64(be.Uint16(in.raw[inodeAttrExtentsAt:]))
	if in.hasFlag2(flag2LargeExtentCounts) {
		extents = uint64(be.Uint32(in.raw[inodeExtentsAt:]))
	}
	return in.openFork(in.raw[inodeAttrFormatAt], area, extents)
}

func (in *inode) openFork(format byte, area []byte, extents uint64) (fork, error) {
	switch format {
	case formatLocal:
	case formatExtents:
		if extents > uint64(len(area)/extentBytes) {
			return fork{}, in.damaged("has no room for its %d extents", extents)
		}
		if area = area[:extents*extentBytes]; !extentList(area).inOrder() {
			return fork{}, in.damaged("has extents out of order")
		}
	case formatTree:
		if root := rootNode(area); !root.sound() || root.level == 0 || root.level > maxExtentTreeLevel {
			return fork{}, in.damaged("has a broken root for its tree of extents")
		}
	default:
		return fork{}, in.damaged("has a fork of format %d", format)
	}
	return fork{in, format, area}, nil
}

// extentAt returns the extent or hole from a file block on, in a fork that is not local.
func (f fork) extentAt(fileBlock int64) (extent, error) {
	if f.format == formatTree {
		return f.searchTree(fileBlock)
	}
	return extentList(f.area).find(fileBlock, endOfFork), nil
}

// locate returns where the metadata at a file block lies, and how many bytes follow in one piece.
func (f fork) locate(fileBlock int64) (off int64, length int, err error) {
	e, err := f.extentAt(fileBlock)
	if err != nil {
		return 0, 0, err
	}
	if e.hole || e.unwritten {
		return 0, 0, f.in.damaged("lacks its block %d", fileBlock)
	}
	off, err = f.in.fsys.locate(e.block, e.count)
	return off, int(min(e.count<<f.in.fsys.blockShift, math.MaxInt32)), err
}

// blockClass is the blocks that may be found in one place, such as a directory's index.
type blockClass struct {
	kinds []*blockKind // which share a header layout
	// sound checks, once for each block that is loaded, what follows the header.
	sound func(sb *superblock, block []byte) bool
}

// block returns the metadata block at a file block. It may span several extents.
func (f fork) block(shelf blockcache.Shelf, class *blockClass, fileBlock int64, size int) ([]byte, error) {
	fsys := f.in.fsys
	start, _, err := f.locate(fileBlock)
	if err != nil {
		return nil, err
	}
	block, err := shelf.Block(start, size, func(block []byte) error {
		replayed, err := f.gather(block, fileBlock)
		if err == nil {
			err = fsys.verifyHeader(block, start, replayed, class.kinds...)
		}
		if err == nil && !class.sound(fsys.superblock, block) {
			err = damagedBlock(start, "has entries that are out of order or out of bounds")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return block, f.in.verifyOwner(class.kinds[0].headerLayout, block)
}

// gather fills b with the metadata from a file block on, and reports whether the log changed any.
func (f fork) gather(b []byte, fileBlock int64) (replayed bool, err error) {
	for done := 0; done < len(b); {
		off, length, err := f.locate(fileBlock + int64(done>>f.in.fsys.blockShift))
		if err != nil {
			return false, err
		}
		piece := b[done:][:min(length, len(b)-done)]
		changed, err := f.in.fsys.metadata.read(piece, off)
		if err != nil {
			return false, err
		}
		replayed, done = replayed || changed, done+len(piece)
	}
	return replayed, nil
}
