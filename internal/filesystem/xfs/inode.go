package xfs

import (
	"fmt"
	"io/fs"
	"math"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

const inodeMagic = "IN"

// Offsets in an inode's core.
const (
	inodeModeAt            = 2
	inodeVersionAt         = 4
	inodeDataFormatAt      = 5
	inodeV1LinksAt         = 6
	inodeUIDAt             = 8
	inodeGIDAt             = 12
	inodeLinksAt           = 16
	inodeLargeExtentsAt    = 24 // with large extent counts, those of the data fork
	inodeFlushCountAt      = 30 // before version 3
	inodeAccessedAt        = 32
	inodeModifiedAt        = 40
	inodeChangedAt         = 48
	inodeSizeAt            = 56
	inodeBlocksAt          = 64
	inodeExtentsAt         = 76 // with large extent counts, those of the attribute fork
	inodeAttrExtentsAt     = 80
	inodeForkOffsetAt      = 82
	inodeAttrFormatAt      = 83
	inodeFlagsAt           = 90
	inodeNextUnlinkedAt    = 96
	inodeCoreBytesV4       = 100
	inodeChecksumAt        = 100
	inodeLSNAt             = 112
	inodeFlags2At          = 120
	inodeBornAt            = 144
	inodeNumberAt          = 152
	inodeUUIDAt            = 160
	inodeCoreBytesV5       = 176
	inodeForkOffsetUnit    = 8
	inodeVersionWithHeader = 3
)

const (
	flagRealtime           = 1 << 0
	flag2BigTime           = 1 << 3
	flag2LargeExtentCounts = 1 << 4
)

// A device's number is stored as in IRIX. Linux shows nine bits of the major number.
const (
	minorBits = 18
	majorMask = 0x1ff
)

const (
	// inodeWindowBytes is how much is read and cached around an inode. It is the usual
	// size of a cluster, whose inodes tend to be wanted together.
	inodeWindowBytes = 16 << 10
	// badChecksumVersion replaces the version of a cached inode that failed its checksum.
	badChecksumVersion = 0xff
)

type inode struct {
	fsys   *fileSystem
	number uint64
	raw    []byte
	mode   fs.FileMode
	size   int64
}

// Inode implements [filesystem.FileSystem].
func (fsys *fileSystem) Inode(id filesystem.ID) (filesystem.Inode, error) {
	off, err := fsys.locateInode(id.Number)
	if err != nil {
		return nil, err
	}
	in := &inode{fsys: fsys, number: id.Number}
	start := off &^ (inodeWindowBytes - 1)
	window, err := fsys.inodes.Block(start, inodeWindowBytes, func(b []byte) error { return fsys.readInodes(b, start) })
	if err == nil {
		in.raw = window[off-start:][:fsys.inodeBytes():fsys.inodeBytes()]
	} else { // what cannot be read may be only a neighbour
		in.raw = make([]byte, fsys.inodeBytes())
		if err := fsys.readInodes(in.raw, off); err != nil {
			return nil, fmt.Errorf("reading inode %d: %w", id.Number, err)
		}
	}
	if err := in.parse(); err != nil {
		return nil, err
	}
	return in, nil
}

// readInodes fills b, and marks each inode in it that fails its checksum.
func (fsys *fileSystem) readInodes(b []byte, off int64) error {
	if _, err := fsys.metadata.read(b, off); err != nil || !fsys.v5 {
		return err
	}
	for at := 0; at < len(b); at += fsys.inodeBytes() {
		if raw := b[at:][:fsys.inodeBytes()]; hasInodeMagic(raw) && !checksumMatches(raw, inodeChecksumAt) {
			raw[inodeVersionAt] = badChecksumVersion
		}
	}
	return nil
}

func hasInodeMagic(raw []byte) bool { return string(raw[:len(inodeMagic)]) == inodeMagic }

func (in *inode) parse() error {
	fsys, raw := in.fsys, in.raw
	version, storedMode := raw[inodeVersionAt], be.Uint16(raw[inodeModeAt:])
	mode, knownType := filesystem.ModeOf(uint32(storedMode))
	in.mode, in.size = mode, int64(be.Uint64(raw[inodeSizeAt:]))
	switch {
	case !hasInodeMagic(raw):
		return in.damaged("has the wrong magic number")
	case fsys.v5 && version == badChecksumVersion:
		return in.damaged("fails its checksum")
	case version == 0 || version > inodeVersionWithHeader || fsys.v5 != (version == inodeVersionWithHeader):
		return in.damaged("has version %d", version)
	case storedMode == 0:
		return in.damaged("is free")
	case fsys.v5 && (be.Uint64(raw[inodeNumberAt:]) != in.number || uuid(raw[inodeUUIDAt:]) != fsys.metadataUUID):
		return in.damaged("belongs somewhere else")
	case !knownType:
		return in.damaged("has mode %#o", storedMode)
	case in.size < 0 || be.Uint64(raw[inodeBlocksAt:]) > math.MaxInt64>>(fsys.blockShift+1):
		return in.damaged("has an impossible size")
	case !fsys.forksFit(raw):
		return in.damaged("has its attribute fork outside itself")
	}
	return nil
}

func (in *inode) damaged(format string, args ...any) error {
	return filesystem.Damaged("inode %d %s", in.number, fmt.Sprintf(format, args...))
}

func (sb *superblock) inodeCoreBytes() int {
	if sb.v5 {
		return inodeCoreBytesV5
	}
	return inodeCoreBytesV4
}

func (sb *superblock) forksFit(raw []byte) bool {
	return sb.inodeCoreBytes()+int(raw[inodeForkOffsetAt])*inodeForkOffsetUnit < len(raw)
}

// forkAreas splits what follows an inode's core, for which forksFit must hold.
func (sb *superblock) forkAreas(raw []byte) (data, attributes []byte) {
	area := raw[sb.inodeCoreBytes():]
	if split := int(raw[inodeForkOffsetAt]) * inodeForkOffsetUnit; split != 0 {
		return area[:split:split], area[split:]
	}
	return area, nil
}

func (in *inode) hasFlag2(flag uint64) bool {
	return in.fsys.v5 && be.Uint64(in.raw[inodeFlags2At:])&flag != 0
}

// Stat implements [filesystem.Inode].
func (in *inode) Stat() filesystem.Stat {
	raw := in.raw
	blocks := int64(be.Uint64(raw[inodeBlocksAt:])) + in.fsys.unfinished[in.number].addedBlocks
	stat := filesystem.Stat{
		Mode: in.mode, UID: be.Uint32(raw[inodeUIDAt:]), GID: be.Uint32(raw[inodeGIDAt:]), Links: be.Uint32(raw[inodeLinksAt:]),
		Size: in.size, Allocated: max(blocks<<in.fsys.blockShift, 0),
		Accessed: in.timeAt(inodeAccessedAt), Modified: in.timeAt(inodeModifiedAt), Changed: in.timeAt(inodeChangedAt),
	}
	if raw[inodeVersionAt] == 1 {
		stat.Links = uint32(be.Uint16(raw[inodeV1LinksAt:]))
	}
	if in.fsys.v5 {
		stat.Born = in.timeAt(inodeBornAt)
	}
	if in.mode&fs.ModeDevice != 0 {
		device := be.Uint32(raw[in.fsys.inodeCoreBytes():])
		stat.Major, stat.Minor = device>>minorBits&majorMask, device&(1<<minorBits-1)
	}
	return stat
}

// timeAt decodes a timestamp: signed seconds and then nanoseconds, or with
// bigtime, the nanoseconds since the earliest time that the older form can hold.
func (in *inode) timeAt(at int) time.Time {
	stamp := be.Uint64(in.raw[at:])
	if in.hasFlag2(flag2BigTime) {
		return time.Unix(int64(stamp/uint64(time.Second))+math.MinInt32, int64(stamp%uint64(time.Second)))
	}
	return time.Unix(int64(int32(stamp>>32)), int64(int32(stamp)))
}
