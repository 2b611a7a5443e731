package ext

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	superblockOffset = 1024
	superblockBytes  = 1024
	superblockMagic  = 0xef53

	minBlockBytes     = 1024
	maxLogBlockSize   = 6
	maxLogClusterSize = 20

	// Revision 0 has no features, and these in place of fields.
	oldInodeBytes = 128
	oldFirstInode = 11

	stateClean  = 0x1
	stateErrors = 0x2

	flagUnsignedHash = 0x2
	creatorLinux     = 0
)

// The features that a reader may ignore.
const (
	compatHasJournal   = 0x4
	compatDirIndex     = 0x20
	compatSparseSuper2 = 0x200

	roCompatSparseSuper  = 0x1
	roCompatHugeFile     = 0x8
	roCompatGDTCsum      = 0x10
	roCompatBigalloc     = 0x200
	roCompatMetadataCsum = 0x400
	roCompatSharedBlocks = 0x4000
)

// The features that a reader must know.
const (
	incompatCompression = 0x1
	incompatFiletype    = 0x2
	incompatRecover     = 0x4
	incompatJournalDev  = 0x8
	incompatMetaBG      = 0x10
	incompatExtents     = 0x40
	incompat64Bit       = 0x80
	incompatMMP         = 0x100
	incompatFlexBG      = 0x200
	incompatEAInode     = 0x400
	incompatDirdata     = 0x1000
	incompatCsumSeed    = 0x2000
	incompatLargedir    = 0x4000
	incompatInlineData  = 0x8000
	incompatEncrypt     = 0x10000
	incompatCasefold    = 0x20000

	incompatKnown = incompatFiletype | incompatRecover | incompatMetaBG | incompatExtents | incompat64Bit |
		incompatMMP | incompatFlexBG | incompatEAInode | incompatCsumSeed | incompatLargedir |
		incompatInlineData | incompatEncrypt | incompatCasefold
)

var refusedFeatures = map[uint32]string{
	incompatCompression: "compression", incompatJournalDev: "journal_dev", incompatDirdata: "dirdata",
}

// storedSuperblock is struct ext4_super_block.
type storedSuperblock struct {
	Inodes, BlocksLow            uint32
	_                            [12]byte
	FirstDataBlock               uint32 // 0x14
	LogBlockSize, LogClusterSize uint32
	BlocksPerGroup, _            uint32
	InodesPerGroup               uint32
	_                            [12]byte
	Magic, State                 uint16 // 0x38
	_                            [12]byte
	CreatorOS, Revision, _       uint32 // 0x48
	FirstInode                   uint32
	InodeBytes, _                uint16
	Compat, Incompat, ROCompat   uint32 // 0x5c
	UUID                         [16]byte
	_                            [104]byte
	JournalInode, _, _           uint32 // 0xe0
	HashSeed                     [4]uint32
	DefaultHashVersion, _        uint8
	DescriptorBytes              uint16
	_, FirstMetaBG               uint32 // 0x100
	_                            [72]byte
	BlocksHigh                   uint32 // 0x150
	_                            [12]byte
	Flags                        uint32 // 0x160
	_                            [232]byte
	BackupGroups                 [2]uint32 // 0x24c
	_                            [28]byte
	ChecksumSeed                 uint32 // 0x270
	_                            [392]byte
	Checksum                     uint32 // 0x3fc
}

// superblock is a checked superblock, with what follows from it.
type superblock struct {
	storedSuperblock
	blocks, blockBytes, clusterBytes int64
	checksummed                      bool // with metadata_csum
}

func readSuperblock(volume rangemap.Source) (*superblock, error) {
	raw := make([]byte, superblockBytes)
	if err := rangemap.ReadFull(volume, raw, superblockOffset); err != nil {
		return nil, fmt.Errorf("reading the superblock: %w", err)
	}
	s := new(superblock)
	if _, err := binary.Decode(raw, le, &s.storedSuperblock); err != nil {
		return nil, err
	}
	if s.Magic != superblockMagic {
		return nil, filesystem.Damaged("there is no ext superblock")
	}
	s.checksummed = s.ROCompat&roCompatMetadataCsum != 0
	if s.checksummed && crc32c(crcStart, raw[:superblockBytes-checksumBytes]) != s.Checksum {
		return nil, filesystem.Damaged("the superblock fails its checksum")
	}
	if err := s.checkFeatures(); err != nil {
		return nil, err
	}
	if s.Revision == 0 {
		s.InodeBytes, s.FirstInode = oldInodeBytes, oldFirstInode
	}
	if s.Incompat&incompat64Bit == 0 {
		s.DescriptorBytes, s.BlocksHigh = oldDescriptorBytes, 0
	}
	if s.ROCompat&roCompatBigalloc == 0 {
		s.LogClusterSize = s.LogBlockSize
	}
	if s.Incompat&incompatCsumSeed == 0 {
		s.ChecksumSeed = crc32c(crcStart, s.UUID[:])
	}
	s.blocks = int64(s.BlocksHigh)<<32 | int64(s.BlocksLow)
	s.blockBytes, s.clusterBytes = minBlockBytes<<s.LogBlockSize, minBlockBytes<<s.LogClusterSize
	return s, s.checkGeometry()
}

func (s *superblock) checkFeatures() error {
	if s.Revision > 1 {
		return filesystem.Unsupported("revision %d of ext is not supported", s.Revision)
	}
	unknown := s.Incompat &^ incompatKnown
	if unknown == 0 {
		return nil
	}
	bit := bits.TrailingZeros32(unknown)
	name, named := refusedFeatures[1<<bit]
	if !named {
		name = fmt.Sprint("FEATURE_I", bit) // as e2fsprogs calls it
	}
	return filesystem.Unsupported("the ext feature %s is not supported", name)
}

func (s *superblock) checkGeometry() error {
	fits := func(size, least uint16) bool {
		return size >= least && int64(size) <= s.blockBytes && bits.OnesCount16(size) == 1
	}
	var wrong string
	switch {
	case s.LogBlockSize > maxLogBlockSize || s.LogClusterSize > maxLogClusterSize:
		wrong = "block size"
	case !fits(s.InodeBytes, oldInodeBytes):
		wrong = "inode size"
	case !fits(s.DescriptorBytes, oldDescriptorBytes):
		wrong = "descriptor size"
	case s.blocks <= int64(s.FirstDataBlock) || s.blocks > math.MaxInt64/s.blockBytes/2:
		wrong = "block count"
	case s.BlocksPerGroup == 0 || s.InodesPerGroup == 0 || int64(s.InodesPerGroup) > 8*s.blockBytes:
		wrong = "group size"
	case s.Inodes < rootInode || s.groupStart((s.Inodes-1)/s.InodesPerGroup) >= uint64(s.blocks):
		wrong = "inode count"
	default:
		return nil
	}
	return filesystem.Damaged("the superblock's %s is impossible", wrong)
}

// groupStart returns a group's first block.
func (s *superblock) groupStart(group uint32) uint64 {
	return uint64(s.FirstDataBlock) + uint64(group)*uint64(s.BlocksPerGroup)
}
