package xfs

import (
	"hash/crc32"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

const checksumBytes = 4

var (
	castagnoli    = crc32.MakeTable(crc32.Castagnoli)
	blankChecksum [checksumBytes]byte
)

// checksum returns the CRC-32C of b, whose own checksum field counts as zeros.
func checksum(b []byte, checksumAt int) uint32 {
	sum := crc32.Update(0, castagnoli, b[:checksumAt])
	sum = crc32.Update(sum, castagnoli, blankChecksum[:])
	return crc32.Update(sum, castagnoli, b[checksumAt+checksumBytes:])
}

func checksumMatches(b []byte, checksumAt int) bool {
	return checksum(b, checksumAt) == le.Uint32(b[checksumAt:])
}

// headerLayout says where a family of blocks keeps the fields of its header.
// Version 4 has only the magic number.
type headerLayout struct {
	magicAt, checksumAt, sectorAt, lsnAt, uuidAt, ownerAt int
}

var (
	superblockHeader = &headerLayout{checksumAt: sbChecksumAt, lsnAt: sbLSNAt}
	extentTreeHeader = &headerLayout{sectorAt: 24, lsnAt: 32, uuidAt: 40, ownerAt: 56, checksumAt: 64}
	directoryHeader  = &headerLayout{checksumAt: 4, sectorAt: 8, lsnAt: 16, uuidAt: 24, ownerAt: 40}
	hashTreeHeader   = &headerLayout{magicAt: 8, checksumAt: 12, sectorAt: 16, lsnAt: 24, uuidAt: 32, ownerAt: 48}
	remoteHeader     = &headerLayout{checksumAt: 12, uuidAt: 16, ownerAt: 32, sectorAt: 40, lsnAt: 48}
)

// blockKind is a kind of metadata block, as each version writes it.
type blockKind struct {
	*headerLayout
	magicV4, magicV5   string
	headerV4, headerV5 int // in bytes
}

var (
	extentTreeBlock = &blockKind{extentTreeHeader, "BMAP", "BMA3", 24, 72}
	// A directory of one block has its hashes at the end of that block.
	directoryOnlyBlock = &blockKind{directoryHeader, "XD2B", "XDB3", 16, 64}
	directoryDataBlock = &blockKind{directoryHeader, "XD2D", "XDD3", 16, 64}
	directoryOnlyLeaf  = &blockKind{hashTreeHeader, "\xd2\xf1", "\x3d\xf1", 16, 64}
	directoryLeaf      = &blockKind{hashTreeHeader, "\xd2\xff", "\x3d\xff", 16, 64}
	hashTreeNode       = &blockKind{hashTreeHeader, "\xfe\xbe", "\x3e\xbe", 16, 64}
	attributeLeaf      = &blockKind{hashTreeHeader, "\xfb\xee", "\x3b\xee", 32, 80}
	remoteValueBlock   = &blockKind{remoteHeader, "", "XARM", 0, 56}
	remoteTargetBlock  = &blockKind{remoteHeader, "", "XSLM", 0, 56}

	// loggedKinds are those that a reader uses and that the log can change.
	loggedKinds = []*blockKind{
		extentTreeBlock, directoryOnlyBlock, directoryDataBlock, directoryOnlyLeaf, directoryLeaf,
		hashTreeNode, attributeLeaf, remoteTargetBlock,
	}
)

// is reports whether a block has the magic number of a kind.
func (sb *superblock) is(kind *blockKind, block []byte) bool {
	magic := kind.magicV4
	if sb.v5 {
		magic = kind.magicV5
	}
	return string(block[kind.magicAt:][:len(magic)]) == magic
}

// kindOf returns which of kinds a block is, or nil.
func (sb *superblock) kindOf(block []byte, kinds []*blockKind) *blockKind {
	for _, kind := range kinds {
		if sb.is(kind, block) {
			return kind
		}
	}
	return nil
}

func (sb *superblock) headerBytes(kind *blockKind) int {
	if sb.v5 {
		return kind.headerV5
	}
	return kind.headerV4
}

// verifyHeader checks that the block at a byte offset is one of kinds and belongs
// there. The log holds no checksums for the blocks that it changes, so a replayed
// block is vouched for by those of the log's records.
func (sb *superblock) verifyHeader(block []byte, off int64, replayed bool, kinds ...*blockKind) error {
	kind := sb.kindOf(block, kinds)
	switch {
	case kind == nil:
		return damagedBlock(off, "has the wrong magic number")
	case !sb.v5:
	case !replayed && !checksumMatches(block, kind.checksumAt):
		return damagedBlock(off, "fails its checksum")
	case uuid(block[kind.uuidAt:]) != sb.metadataUUID:
		return damagedBlock(off, "is of another file system")
	case be.Uint64(block[kind.sectorAt:]) != uint64(off/sectorBytes):
		return damagedBlock(off, "belongs somewhere else")
	}
	return nil
}

// verifyOwner checks that a block is the inode's own. Unlike the rest of the header,
// this is checked at each use, since another inode may have put it in the cache.
func (in *inode) verifyOwner(layout *headerLayout, block []byte) error {
	if owner := be.Uint64(block[layout.ownerAt:]); in.fsys.v5 && owner != in.number {
		return in.damaged("points to a block of inode %d", owner)
	}
	return nil
}

func damagedBlock(off int64, fault string) error {
	return filesystem.Damaged("the block at byte %d %s", off, fault)
}
