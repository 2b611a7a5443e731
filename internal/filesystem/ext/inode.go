package ext

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// The offsets in an inode. Those from inodeExtraSize on exist only as far as it says.
const (
	inodeMode            = 0x00
	inodeUID             = 0x02
	inodeSize            = 0x04
	inodeAccessTime      = 0x08
	inodeChangeTime      = 0x0c
	inodeModifyTime      = 0x10
	inodeGID             = 0x18
	inodeLinks           = 0x1a
	inodeSectors         = 0x1c
	inodeFlags           = 0x20
	inodeBlock           = 0x28
	inodeGeneration      = 0x64
	inodeXattrBlock      = 0x68
	inodeSizeHigh        = 0x6c
	inodeSectorsHigh     = 0x74
	inodeXattrBlockHigh  = 0x76
	inodeUIDHigh         = 0x78
	inodeGIDHigh         = 0x7a
	inodeChecksum        = 0x7c
	inodeExtraSize       = 0x80
	inodeChecksumHigh    = 0x82
	inodeChangeTimeExtra = 0x84
	inodeModifyTimeExtra = 0x88
	inodeAccessTimeExtra = 0x8c
	inodeBirthTime       = 0x90
	inodeBirthTimeExtra  = 0x94
)

// The flags of an inode.
const (
	flagEncrypted  = 0x800
	flagIndex      = 0x1000
	flagHugeFile   = 0x40000
	flagExtents    = 0x80000
	flagEAInode    = 0x200000
	flagInlineData = 0x10000000
	flagCasefold   = 0x40000000
)

const (
	sectorBytes   = 512
	maxFileBlocks = 1 << 32
)

// rawInode is an inode as it is stored.
type rawInode []byte

func (r rawInode) u16(at int) uint32 { return uint32(le.Uint16(r[at:])) }
func (r rawInode) u32(at int) uint32 { return le.Uint32(r[at:]) }

// iBlock returns the field that holds the root of the block map, or data.
func (r rawInode) iBlock() []byte { return r[inodeBlock:inodeGeneration] }

// fieldBytes returns where the fields end, and the attributes start.
func (r rawInode) fieldBytes() int {
	if len(r) == oldInodeBytes {
		return oldInodeBytes
	}
	return oldInodeBytes + int(r.u16(inodeExtraSize))
}

type inode struct {
	fs     *fileSystem
	raw    rawInode
	logged *loggedInode // nil unless fast commits changed it
	size   int64
	number uint32
	flags  uint32
	mode   fs.FileMode
}

// errNeverUsed is the cause where the table's slot for an inode is blank.
var errNeverUsed = errors.New("it was never used")

// readInode returns an inode as the inode table has it, even a deleted one.
func (f *fileSystem) readInode(number uint32) (*inode, error) {
	if number == 0 || number > f.Inodes {
		return nil, filesystem.Damaged("there is no inode %d", number)
	}
	size := uint32(f.InodeBytes)
	perBlock := uint32(f.blockBytes) / size
	group, inGroup := (number-1)/f.InodesPerGroup, (number-1)%f.InodesPerGroup
	slot := inGroup % perBlock
	first := number - slot
	// The cached block ends with a byte for each inode that fails its checksum.
	block, err := f.inodeBlocks.Block(int64(first), int(f.blockBytes)+int(perBlock), func(block []byte) error {
		table, err := f.inodeTable(group)
		if err != nil {
			return err
		}
		if err := f.readBlock(block[:f.blockBytes], table+int64(inGroup/perBlock)); err != nil {
			return err
		}
		for i := range perBlock {
			if f.checksummed && f.CreatorOS == creatorLinux && !f.takeInodeChecksum(first+i, block[i*size:][:size]) {
				block[f.blockBytes+int64(i)] = 1
			}
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("reading inode %d: %w", number, err)
	}
	raw := rawInode(block[slot*size:][:size])
	if raw.u32(inodeMode) == 0 && raw.u32(inodeChangeTime) == 0 && raw.u32(inodeGeneration) == 0 {
		return nil, fmt.Errorf("%w: inode %d: %w", filesystem.ErrDamaged, number, errNeverUsed)
	}
	if block[f.blockBytes+int64(slot)] != 0 {
		return nil, filesystem.Damaged("inode %d fails its checksum", number)
	}
	return f.decodeInode(number, raw)
}

// takeInodeChecksum clears an inode's checksum, and reports whether it was right.
func (s *superblock) takeInodeChecksum(number uint32, raw rawInode) bool {
	stored, mask := raw.u16(inodeChecksum), uint32(0xffff)
	le.PutUint16(raw[inodeChecksum:], 0)
	if raw.fieldBytes() >= inodeChecksumHigh+2 {
		stored, mask = stored|raw.u16(inodeChecksumHigh)<<16, 0xffffffff
		le.PutUint16(raw[inodeChecksumHigh:], 0)
	}
	return crc32c(s.inodeSeed(number, raw), raw)&mask == stored
}

// inodeSeed starts the checksums of an inode and of the blocks that it owns.
func (s *superblock) inodeSeed(number uint32, raw rawInode) uint32 {
	return crc32cWord(crc32cWord(s.ChecksumSeed, number), raw.u32(inodeGeneration))
}

func (f *fileSystem) decodeInode(number uint32, raw rawInode) (*inode, error) {
	mode, typeExists := filesystem.ModeOf(raw.u16(inodeMode))
	in := &inode{fs: f, raw: raw, number: number, mode: mode, flags: raw.u32(inodeFlags), size: int64(raw.u32(inodeSize))}
	if mode.IsRegular() || f.Incompat&incompatLargedir != 0 {
		in.size |= int64(raw.u32(inodeSizeHigh)) << 32
	}
	switch {
	case !typeExists:
		return nil, in.damaged("it has no known type")
	case in.size < 0 || in.size > maxFileBlocks*f.blockBytes:
		return nil, in.damaged("its size is impossible")
	case raw.fieldBytes() > len(raw) || raw.fieldBytes()%4 != 0:
		return nil, in.damaged("its extra fields do not fit")
	}
	return in, nil
}

func (in *inode) damaged(format string, args ...any) error {
	return filesystem.Damaged("inode %d: %s", in.number, fmt.Sprintf(format, args...))
}

func (in *inode) has(flag uint32) bool { return in.flags&flag != 0 }

func (in *inode) seed() uint32 { return in.fs.inodeSeed(in.number, in.raw) }

// cacheIndex names a block by its place in this inode. Named by its place in
// the volume, a block that was checked for one inode could pass for another's.
func (in *inode) cacheIndex(logical int64) int64 { return int64(in.number)<<32 | logical }

func (in *inode) Stat() filesystem.Stat {
	raw := in.raw
	stat := filesystem.Stat{
		Mode: in.mode, Size: in.size, Allocated: in.allocatedBytes(), Links: raw.u16(inodeLinks),
		UID: raw.u16(inodeUID) | raw.u16(inodeUIDHigh)<<16, GID: raw.u16(inodeGID) | raw.u16(inodeGIDHigh)<<16,
		Accessed: raw.time(inodeAccessTime, inodeAccessTimeExtra),
		Modified: raw.time(inodeModifyTime, inodeModifyTimeExtra),
		Changed:  raw.time(inodeChangeTime, inodeChangeTimeExtra),
	}
	if raw.fieldBytes() > inodeBirthTime && raw.u32(inodeBirthTime) != 0 {
		stat.Born = raw.time(inodeBirthTime, inodeBirthTimeExtra)
	}
	switch {
	case in.mode&fs.ModeDevice != 0:
		stat.Major, stat.Minor = raw.device()
	case in.mode.IsRegular() && in.has(flagInlineData):
		// Linux counts these too, or tar would take the file for one hole.
		stat.Allocated += (in.size + sectorBytes - 1) / sectorBytes * sectorBytes
	case in.mode.IsDir() && in.logged != nil:
		stat.Links = 1 // Fast commits do not count subfolders, and 1 means unknown.
	}
	return stat
}

func (in *inode) allocatedBytes() int64 {
	count, unit := int64(in.raw.u32(inodeSectors)), int64(sectorBytes)
	if in.fs.ROCompat&roCompatHugeFile != 0 {
		count |= int64(in.raw.u16(inodeSectorsHigh)) << 32
		if in.has(flagHugeFile) {
			count, unit = min(count, in.fs.blocks), in.fs.blockBytes
		}
	}
	return count * unit
}

// time decodes signed seconds. The extra field adds two high bits, and nanoseconds.
func (r rawInode) time(at, extraAt int) time.Time {
	var extra int64
	if r.fieldBytes() > extraAt {
		extra = int64(r.u32(extraAt))
	}
	return time.Unix(int64(int32(r.u32(at)))+extra&3<<32, extra>>2)
}

// device decodes the first word of i_block, or the second where the numbers are too large for 16 bits.
func (r rawInode) device() (major, minor uint32) {
	device := uint64(r.u16(inodeBlock))
	if device == 0 {
		device = uint64(r.u32(inodeBlock + pointerBytes))
	}
	return unix.Major(device), unix.Minor(device)
}
