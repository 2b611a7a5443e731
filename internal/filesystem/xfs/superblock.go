package xfs

import (
	"errors"
	"fmt"
	"math"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

const superblockMagic = "XFSB"

// Offsets in the superblock.
const (
	sbBlockBytesAt     = 4
	sbBlocksAt         = 8
	sbUUIDAt           = 32
	sbLogStartAt       = 48
	sbRootInodeAt      = 56
	sbGroupBlocksAt    = 84
	sbGroupsAt         = 88
	sbLogBlocksAt      = 96
	sbVersionAt        = 100
	sbSectorBytesAt    = 102
	sbInodeBytesAt     = 104
	sbBlockShiftAt     = 120
	sbInodeShiftAt     = 122
	sbGroupShiftAt     = 124
	sbInProgressAt     = 126
	sbDirectoryShiftAt = 192
	sbFeatures2At      = 200
	sbOldFeatures2At   = 204 // where 64-bit kernels once put the field by mistake
	sbROCompatAt       = 212
	sbIncompatAt       = 216
	sbLogIncompatAt    = 220
	sbChecksumAt       = 224
	sbLSNAt            = 240
	sbMetadataUUIDAt   = 248
)

// Bits of the version field.
const (
	versionNumberMask    = 0x000f
	versionDirectoryV2   = 0x2000
	versionASCIICaseless = 0x4000
	versionHasFeatures2  = 0x8000
)

// Bits of version 4's second feature field.
const (
	features2LazyCounters = 0x002
	features2Attr2        = 0x008
	features2ProjectID32  = 0x080
	features2FileType     = 0x200
	features2Known        = features2LazyCounters | features2Attr2 | features2ProjectID32 | features2FileType
)

// Version 5's incompatible features. Those that no code names change only
// structures that a reader never visits, or are marked in each inode too.
const (
	incompatFileType = 1 << iota
	incompatSparseInodes
	incompatMetadataUUID
	incompatBigTime
	incompatNeedsRepair
	incompatLargeExtentCounts
	incompatExchangeRange
	incompatParentPointers
	incompatMetadataDirectory
	incompatZoned
	incompatZoneGaps
	incompatKnown = 1<<iota - 1
)

// roCompatReflink lets files share blocks.
const roCompatReflink = 0x4

// Limits of the format, as powers of two.
const (
	minBlockShift = 9
	maxBlockShift = 16 // also of a directory block
	minInodeShift = 8
	maxInodeShift = 11
	maxGroupShift = 31
)

type uuid [16]byte

// superblock is the geometry and the features of a file system.
type superblock struct {
	v5          bool
	hasFileType bool // directory entries have a byte for the type
	caseless    bool
	needsRepair bool
	reflinks    bool
	logIncompat uint32

	// uuid is in the log's records. metadataUUID is in every other header, and
	// stays when the user changes the first.
	uuid, metadataUUID uuid

	blockShift, inodeShift, groupShift uint8
	blockBytes, directoryBlockBytes    int
	blocks, groupBlocks, groups        int64

	rootInode uint64
	logStart  uint64 // 0 if the log is on another device
	logBlocks int64
}

func readSuperblock(metadata *overlay) (*superblock, error) {
	b := make([]byte, sectorBytes)
	if _, err := metadata.read(b, 0); err != nil {
		return nil, fmt.Errorf("reading the XFS superblock: %w", err)
	}
	if string(b[:len(superblockMagic)]) != superblockMagic {
		return nil, errors.New("the volume has no XFS superblock")
	}
	sb := &superblock{
		uuid: uuid(b[sbUUIDAt:]), metadataUUID: uuid(b[sbUUIDAt:]),
		rootInode: be.Uint64(b[sbRootInodeAt:]),
		logStart:  be.Uint64(b[sbLogStartAt:]), logBlocks: int64(be.Uint32(b[sbLogBlocksAt:])),
	}
	switch version := be.Uint16(b[sbVersionAt:]) & versionNumberMask; version {
	case 4:
	case 5:
		sb.v5, sb.reflinks = true, be.Uint32(b[sbROCompatAt:])&roCompatReflink != 0
		if err := verifySuperblock(metadata, int(be.Uint16(b[sbSectorBytesAt:]))); err != nil {
			return nil, err
		}
	default:
		return nil, filesystem.Unsupported("XFS version %d is not supported", version)
	}
	if err := sb.parseFeatures(b); err != nil {
		return nil, err
	}
	if b[sbInProgressAt] != 0 {
		return nil, filesystem.Damaged("mkfs.xfs did not finish making it")
	}
	return sb, sb.parseGeometry(b)
}

// verifySuperblock checks the checksum, which covers a whole sector of the device.
func verifySuperblock(metadata *overlay, deviceSectorBytes int) error {
	if deviceSectorBytes < sectorBytes || bits.OnesCount(uint(deviceSectorBytes)) != 1 {
		return filesystem.Damaged("the superblock gives a sector size of %d", deviceSectorBytes)
	}
	b := make([]byte, deviceSectorBytes)
	replayed, err := metadata.read(b, 0)
	if err == nil && !replayed && !checksumMatches(b, sbChecksumAt) {
		return filesystem.Damaged("the superblock fails its checksum")
	}
	return err
}

func (sb *superblock) parseFeatures(b []byte) error {
	version := be.Uint16(b[sbVersionAt:])
	sb.caseless = version&versionASCIICaseless != 0
	if sb.v5 {
		incompat := be.Uint32(b[sbIncompatAt:])
		if unknown := incompat &^ incompatKnown; unknown != 0 {
			return filesystem.Unsupported("the incompatible XFS feature %#x is not supported", unknown)
		}
		if incompat&incompatMetadataUUID != 0 {
			sb.metadataUUID = uuid(b[sbMetadataUUIDAt:])
		}
		sb.hasFileType = incompat&incompatFileType != 0
		sb.needsRepair = incompat&incompatNeedsRepair != 0
		sb.logIncompat = be.Uint32(b[sbLogIncompatAt:])
		return nil
	}
	if version&versionDirectoryV2 == 0 {
		return filesystem.Unsupported("XFS with version 1 directories is not supported")
	}
	if version&versionHasFeatures2 != 0 {
		features := be.Uint32(b[sbFeatures2At:]) | be.Uint32(b[sbOldFeatures2At:])
		if unknown := features &^ features2Known; unknown != 0 {
			return filesystem.Unsupported("the XFS version 4 feature %#x is not supported", unknown)
		}
		sb.hasFileType = features&features2FileType != 0
	}
	return nil
}

func (sb *superblock) parseGeometry(b []byte) error {
	sb.blockShift, sb.inodeShift, sb.groupShift = b[sbBlockShiftAt], b[sbInodeShiftAt], b[sbGroupShiftAt]
	directoryShift := int(sb.blockShift) + int(b[sbDirectoryShiftAt])
	if sb.blockShift < minBlockShift || directoryShift > maxBlockShift || be.Uint32(b[sbBlockBytesAt:]) != 1<<sb.blockShift {
		return filesystem.Damaged("the superblock gives an impossible block size")
	}
	sb.blockBytes, sb.directoryBlockBytes = 1<<sb.blockShift, 1<<directoryShift
	if sb.inodeShift < minInodeShift || sb.inodeShift > min(maxInodeShift, sb.blockShift) ||
		be.Uint16(b[sbInodeBytesAt:]) != 1<<sb.inodeShift || sb.v5 && sb.inodeBytes() < sectorBytes {
		return filesystem.Damaged("the superblock gives an impossible inode size")
	}
	sb.blocks = int64(be.Uint64(b[sbBlocksAt:]))
	sb.groupBlocks, sb.groups = int64(be.Uint32(b[sbGroupBlocksAt:])), int64(be.Uint32(b[sbGroupsAt:]))
	if sb.groupBlocks == 0 || sb.groupShift > maxGroupShift || int(sb.groupShift) != bits.Len64(uint64(sb.groupBlocks-1)) ||
		sb.blocks <= 0 || sb.blocks > math.MaxInt64>>(sb.blockShift+1) || (sb.blocks-1)/sb.groupBlocks+1 != sb.groups {
		return filesystem.Damaged("the superblock's allocation groups do not add up to its size")
	}
	return nil
}

func (sb *superblock) inodeBytes() int { return 1 << sb.inodeShift }

// locate returns the byte offset of a run of blocks, which must lie in one group.
func (sb *superblock) locate(block uint64, count int64) (int64, error) {
	group, inGroup := block>>sb.groupShift, int64(block&(1<<sb.groupShift-1))
	if group < uint64(sb.groups) && inGroup > 0 && inGroup+count <= sb.groupBlocks {
		if start := int64(group)*sb.groupBlocks + inGroup; start+count <= sb.blocks {
			return start << sb.blockShift, nil
		}
	}
	return 0, filesystem.Damaged("the %d blocks from number %d are outside the file system", count, block)
}

// locateInode returns the byte offset of an inode.
func (sb *superblock) locateInode(number uint64) (int64, error) {
	perBlockShift := sb.blockShift - sb.inodeShift
	off, err := sb.locate(number>>perBlockShift, 1)
	if err != nil {
		return 0, filesystem.Damaged("inode %d is outside the file system", number)
	}
	return off + int64(number&(1<<perBlockShift-1))<<sb.inodeShift, nil
}
