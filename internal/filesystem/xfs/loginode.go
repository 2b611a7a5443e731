package xfs

import (
	"errors"
	"math"
	"slices"
)

// An inode item's regions are the core, and then each fork that changed. Its format
// has padding before the inode number, unless a 32-bit kernel wrote it.
const (
	inodeItemFieldsAt    = 4
	inodeItemBytes       = 56
	inodeItemPackedBytes = 52
	// These count from the inode number on.
	inodeItemTailBytes     = 40
	inodeItemDeviceAt      = 8
	inodeItemFirstSectorAt = 24
	inodeItemSectorsAt     = 32
	inodeItemOffsetAt      = 36
)

// What an inode item holds besides the core.
const (
	loggedDataLocal   = 0x002
	loggedDataExtents = 0x004
	loggedDataRoot    = 0x008
	loggedDevice      = 0x010
	loggedAttrLocal   = 0x040
	loggedAttrExtents = 0x080
	loggedAttrRoot    = 0x100
	loggedNewOwner    = 0x600 // of either fork's tree
)

// An item that creates inodes is big-endian, unlike all others.
const (
	createGroupAt      = 4
	createBlockAt      = 8
	createCountAt      = 12
	createInodeBytesAt = 16
	createBlocksAt     = 20
	createItemBytes    = 28

	maxCreatedInodes = 1 << (maxBlockShift - minInodeShift)
)

var errBadInodeItem = errors.New("it has a broken inode item")

// coreField is a number in an inode's core.
type coreField struct{ at, size int }

// The numbers that lie in the same place in every core. The unnamed ones are the project,
// the hints for extent sizes, DMAPI's fields, the generation and the count of changes.
var (
	coreFields = []coreField{
		{0, 2}, {inodeModeAt, 2}, {inodeV1LinksAt, 2}, {inodeUIDAt, 4}, {inodeGIDAt, 4}, {inodeLinksAt, 4}, {20, 2}, {22, 2},
		{inodeSizeAt, 8}, {inodeBlocksAt, 8}, {72, 4}, {inodeExtentsAt, 4}, {inodeAttrExtentsAt, 2},
		{84, 4}, {88, 2}, {inodeFlagsAt, 2}, {92, 4},
	}
	coreFieldsV5 = []coreField{{inodeLargeExtentsAt, 8}, {104, 8}, {inodeFlags2At, 8}, {128, 4}, {inodeNumberAt, 8}}
)

// createInodes lays free inodes over a new chunk, which may not have been written yet.
func (r *replay) createInodes(_ lsn, item logItem) error {
	format := item.format
	if len(format) < createItemBytes || !r.v5 {
		return errBadInodeItem
	}
	count, blocks := int64(be.Uint32(format[createCountAt:])), int64(be.Uint32(format[createBlocksAt:]))
	// The superblock is not asked, since this very log may have added the group.
	group, block := int64(be.Uint32(format[createGroupAt:])), int64(be.Uint32(format[createBlockAt:]))
	if count > maxCreatedInodes || count<<r.inodeShift != blocks<<r.blockShift || be.Uint32(format[createInodeBytesAt:]) != uint32(r.inodeBytes()) ||
		block == 0 || block+blocks > r.groupBlocks || group*r.groupBlocks > math.MaxInt64>>(r.blockShift+1) {
		return errBadInodeItem
	}
	first := (group*r.groupBlocks + block) << r.blockShift / sectorBytes
	if r.cancelled[first] != 0 {
		return nil
	}
	sectorsInInode := int64(r.inodeBytes() / sectorBytes)
	for i := range count * sectorsInInode {
		r.metadata.sectors[first+i] = &zeroSector
		if i%sectorsInInode == 0 {
			r.metadata.sectors[first+i] = &freeInodeSector
		}
	}
	return nil
}

var (
	zeroSector      sector
	freeInodeSector = sector{inodeMagic[0], inodeMagic[1], inodeVersionAt: inodeVersionWithHeader}
)

func (r *replay) applyInode(at lsn, item logItem) error {
	if len(item.format) != inodeItemBytes && len(item.format) != inodeItemPackedBytes || len(item.regions) == 0 {
		return errBadInodeItem
	}
	fields, tail := le.Uint32(item.format[inodeItemFieldsAt:]), item.format[len(item.format)-inodeItemTailBytes:]
	first, sectors := int64(le.Uint64(tail[inodeItemFirstSectorAt:])), int64(le.Uint32(tail[inodeItemSectorsAt:]))
	skip, core := int64(le.Uint32(tail[inodeItemOffsetAt:])), item.regions[0]
	if first <= 0 || first > math.MaxInt64/sectorBytes/2 || skip >= sectors*sectorBytes || skip%int64(r.inodeBytes()) != 0 ||
		len(core) < inodeNextUnlinkedAt || r.v5 && len(core) < inodeCoreBytesV5 {
		return errBadInodeItem
	}
	if r.cancelled[first] == sectors {
		return nil
	}
	if fields&loggedNewOwner != 0 {
		r.changeWork(le.Uint64(tail), func(w *unfinishedWork) { w.treeChangesOwner = true })
	}
	off, raw := first*sectorBytes+skip, make([]byte, r.inodeBytes())
	replayed, err := r.metadata.read(raw, off)
	if err != nil {
		return err
	}
	// What is not a sound inode is left alone. Either a later transaction frees the chunk,
	// or it is damage, which whoever opens the inode will be told of.
	if !hasInodeMagic(raw) || r.v5 && !replayed && !checksumMatches(raw, inodeChecksumAt) || r.isNewer(raw, core, at) {
		return nil
	}
	if r.storeCore(raw, core); !hasInodeMagic(raw) || !r.forksFit(raw) {
		return errBadInodeItem
	}
	data, attributes := r.forkAreas(raw)
	if fields&loggedDevice != 0 {
		be.PutUint32(data, le.Uint32(tail[inodeItemDeviceAt:]))
	}
	regions := item.regions[1:]
	for _, f := range [...]struct {
		area         []byte
		asIs, asRoot uint32
	}{{data, loggedDataLocal | loggedDataExtents, loggedDataRoot}, {attributes, loggedAttrLocal | loggedAttrExtents, loggedAttrRoot}} {
		if fields&(f.asIs|f.asRoot) == 0 {
			continue
		}
		if len(regions) == 0 || !r.storeFork(f.area, regions[0], fields&f.asRoot != 0) {
			return errBadInodeItem
		}
		regions = regions[1:]
	}
	if r.v5 {
		le.PutUint32(raw[inodeChecksumAt:], checksum(raw, inodeChecksumAt))
	}
	return r.metadata.write(raw, off)
}

// isNewer reports whether an inode was written after its logged core was.
func (r *replay) isNewer(raw, core []byte, change lsn) bool {
	if r.v5 {
		written := lsn(be.Uint64(raw[inodeLSNAt:]))
		return written != unknownLSN && written > change
	}
	written, logged := be.Uint16(raw[inodeFlushCountAt:]), le.Uint16(core[inodeFlushCountAt:])
	wrapped := written == math.MaxUint16 && logged < math.MaxUint16/2
	return written > logged && !wrapped
}

// storeCore turns a logged core, which is little-endian, into the inode's. It leaves
// the inode without an age, so that every later change applies.
func (r *replay) storeCore(raw, core []byte) {
	swap := func(fields ...coreField) {
		for _, f := range fields {
			slices.Reverse(raw[f.at:][:f.size])
		}
	}
	copy(raw, core[:inodeNextUnlinkedAt])
	swap(coreFields...)
	times := []int{inodeAccessedAt, inodeModifiedAt, inodeChangedAt, inodeBornAt}
	if r.v5 {
		copy(raw[inodeChecksumAt:inodeCoreBytesV5], core[inodeChecksumAt:])
		swap(coreFieldsV5...)
		be.PutUint64(raw[inodeLSNAt:], 0)
	} else {
		times = times[:3]
		be.PutUint16(raw[inodeFlushCountAt:], 0)
	}
	for _, at := range times {
		if r.v5 && be.Uint64(raw[inodeFlags2At:])&flag2BigTime != 0 {
			swap(coreField{at, 8})
		} else {
			swap(coreField{at, 4}, coreField{at + 4, 4})
		}
	}
}

// storeFork copies a logged fork into its area, and reports whether it fits. A tree's root
// is logged with the header of a block, and with no room to spare after its keys.
func (r *replay) storeFork(area, logged []byte, isRoot bool) bool {
	if !isRoot {
		const maxPadding = 7
		return len(logged) <= copy(area, logged)+maxPadding
	}
	if len(logged) < r.headerBytes(extentTreeBlock) {
		return false
	}
	from, to := r.treeNode(logged), rootNode(area)
	if from.count == 0 || from.count > from.room() || from.count > to.room() {
		return false
	}
	be.PutUint16(area[rootLevelAt:], uint16(from.level))
	be.PutUint16(area[rootCountAt:], uint16(from.count))
	copy(to.body, from.body[:from.count*treeKeyBytes])
	copy(to.pointers(), from.pointers()[:from.count*treePointerBytes])
	return true
}
