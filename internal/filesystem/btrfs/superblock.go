package btrfs

import (
	"cmp"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	superblockBytes = 4096
	magic           = "_BHRfS_M"

	minSectorBytes = 2 << 10
	maxNodeBytes   = 64 << 10
)

// superblockOffsets are where a device has its superblock and, if it is large enough, the backups.
var superblockOffsets = []int64{64 << 10, 64 << 20, 256 << 30}

// The offsets of the superblock's fields.
const (
	superFSID            = 32
	superOwnOffset       = 48
	superFlags           = 56
	superMagic           = 64
	superGeneration      = 72
	superRootTree        = 80
	superChunkTree       = 88
	superLogRootTree     = 96
	superDeviceCount     = 136
	superSectorBytes     = 144
	superNodeBytes       = 148
	superSystemBytes     = 160
	superChunkGeneration = 164
	superIncompatible    = 188
	superChecksumKind    = 196
	superRootLevel       = 198
	superChunkLevel      = 199
	superLogRootLevel    = 200
	superDeviceNumber    = 201
	superDeviceUUID      = 267
	superMetadataUUID    = 571
	superSystemChunks    = 811
	maxSystemChunkBytes  = 2048
)

// The superblock's flags.
const (
	flagSeed         = 1 << 32
	flagMetadump     = 1<<33 | 1<<34
	flagChangingFSID = 1 << 35
)

// The incompatible features.
const (
	featureMetadataUUID = 1 << 10
	featureSimpleQuota  = 1 << 16
	// readableFeatures are those from mixed back references to RAID1C3 and RAID1C4,
	// and simple quotas. RAID5 and RAID6 are refused only where a chunk has them.
	readableFeatures = 1<<12 - 1 | featureSimpleQuota
)

// refusedFeatures names features by the numbers of their bits.
var refusedFeatures = map[int]string{12: "zoned", 13: "extent-tree-v2", 14: "raid-stripe-tree", 17: "remap-tree"}

type uuid [16]byte

// superblock is one device's record of the last commit.
type superblock struct {
	fsid uuid
	// metadataUUID is what the nodes carry. It stays when the fsid is changed.
	metadataUUID        uuid
	device              deviceID
	deviceCount         uint64
	flags, incompatible uint64
	checksum            checksumKind

	sectorBytes, nodeBytes           int
	rootTree, chunkTree, logRootTree nodePointer
	// systemChunks maps the addresses of the chunk tree itself.
	systemChunks []byte
	isBackup     bool
}

func (s *superblock) generation() uint64 { return s.rootTree.generation }

// readSuperblock returns the first sound copy, or what is wrong with the first.
func readSuperblock(volume rangemap.Source) (*superblock, error) {
	var firstErr error
	for i, off := range superblockOffsets {
		s, err := readSuperblockAt(volume, off)
		if err == nil {
			s.isBackup = i > 0
			return s, nil
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return nil, firstErr
}

func readSuperblockAt(volume rangemap.Source, off int64) (*superblock, error) {
	b := make([]byte, superblockBytes)
	if err := rangemap.ReadFull(volume, b, off); err != nil {
		return nil, err
	}
	if string(b[superMagic:][:len(magic)]) != magic || le.Uint64(b[superOwnOffset:]) != uint64(off) {
		return nil, filesystem.Damaged("there is no Btrfs superblock")
	}
	kind := int(le.Uint16(b[superChecksumKind:]))
	if kind >= len(checksumKinds) {
		return nil, filesystem.Unsupported("the Btrfs checksum type %d is not supported", kind)
	}
	if !checksumKinds[kind].seals(b) {
		return nil, filesystem.Damaged("the superblock fails its checksum")
	}
	sector, node, system := le.Uint32(b[superSectorBytes:]), le.Uint32(b[superNodeBytes:]), le.Uint32(b[superSystemBytes:])
	if bits.OnesCount32(sector) != 1 || bits.OnesCount32(node) != 1 || sector < minSectorBytes || node < sector || node > maxNodeBytes {
		return nil, filesystem.Damaged("the superblock gives sectors of %d bytes and nodes of %d", sector, node)
	}
	if system > maxSystemChunkBytes {
		return nil, filesystem.Damaged("the superblock claims %d bytes of system chunks", system)
	}
	generation := le.Uint64(b[superGeneration:])
	s := &superblock{
		fsid: uuid(b[superFSID:]), metadataUUID: uuid(b[superFSID:]),
		device:      deviceID{le.Uint64(b[superDeviceNumber:]), uuid(b[superDeviceUUID:])},
		deviceCount: le.Uint64(b[superDeviceCount:]),
		flags:       le.Uint64(b[superFlags:]), incompatible: le.Uint64(b[superIncompatible:]),
		checksum: checksumKinds[kind], sectorBytes: int(sector), nodeBytes: int(node),
		rootTree:  nodePointer{le.Uint64(b[superRootTree:]), generation, b[superRootLevel]},
		chunkTree: nodePointer{le.Uint64(b[superChunkTree:]), le.Uint64(b[superChunkGeneration:]), b[superChunkLevel]},
		// The log belongs to the transaction that was never committed.
		logRootTree:  nodePointer{le.Uint64(b[superLogRootTree:]), generation + 1, b[superLogRootLevel]},
		systemChunks: b[superSystemChunks:][:system],
	}
	if s.incompatible&featureMetadataUUID != 0 {
		s.metadataUUID = uuid(b[superMetadataUUID:])
	}
	return s, nil
}

// checkFeatures refuses a file system that would be misread.
func (s *superblock) checkFeatures() error {
	if s.flags&flagChangingFSID != 0 {
		return filesystem.Unsupported("a change of this Btrfs's UUID by btrfstune was left unfinished")
	}
	unknown := s.incompatible &^ readableFeatures
	if unknown == 0 {
		return nil
	}
	if name, known := refusedFeatures[bits.TrailingZeros64(unknown)]; known {
		return filesystem.Unsupported("the Btrfs feature %s is not supported", name)
	}
	return filesystem.Unsupported("the unknown Btrfs features %#x are not supported", unknown)
}
