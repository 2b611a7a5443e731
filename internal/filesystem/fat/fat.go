// Package fat reads FAT12, FAT16 and FAT32. [Open] is its [filesystem.Opener].
//
//	+------------------+-------+-------+----------------+----------------------+
//	| reserved sectors | FAT 0 | FAT 1 | root directory | clusters 2, 3, ...   |
//	| (boot sector)    |       |       | (not in FAT32) | files, directories   |
//	+------------------+-------+-------+----------------+----------------------+
//
// FAT has no inodes. A file is its short directory entry, and its number is
// that entry's place in the volume.
package fat

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le = binary.LittleEndian

// bootSector is the BIOS parameter block.
type bootSector struct {
	_                 [11]byte
	BytesPerSector    uint16
	SectorsPerCluster uint8
	ReservedSectors   uint16
	FATs              uint8
	RootEntries       uint16
	TotalSectors16    uint16
	Media             uint8
	FATSectors16      uint16
	_                 [8]byte
	TotalSectors32    uint32

	// FAT32 only.
	FATSectors32 uint32
	ExtFlags     uint16
	_            uint16
	RootCluster  uint32
}

const (
	minSectorBytes = 512
	maxSectorBytes = 4096

	// The specification and Linux take a volume of up to maxClusters12 for FAT12,
	// and Windows one of up to maxWindowsClusters12.
	maxClusters12        = 4084
	maxWindowsClusters12 = 4086

	// With mirroring off, the low bits of ExtFlags name the one FAT in use.
	mirroringOff  = 0x80
	activeFATMask = 0x0f

	// The state byte exists where the byte after it is one of two signatures.
	stateOffset16     = 0x25
	stateOffset32     = 0x41
	stateDirty        = 0x01
	extendedSignature = 0x28 // or one more
)

type fileSystem struct {
	*fatcommon.Volume
	rootOffset, rootBytes int64
	rootCluster           uint32 // 0 where the root directory has its own area
	dirty                 bool
}

// Open implements [filesystem.Opener].
func Open(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	sector := make([]byte, minSectorBytes)
	if err := rangemap.ReadFull(volume, sector, 0); err != nil {
		return nil, fmt.Errorf("reading the boot sector: %w", err)
	}
	var boot bootSector
	if _, err := binary.Decode(sector, le, &boot); err != nil {
		return nil, err
	}
	layout, rootOffset, err := boot.layout()
	if err != nil {
		return nil, err
	}
	f := &fileSystem{
		Volume:     fatcommon.NewVolume(volume, layout, env.Cache),
		rootOffset: rootOffset, rootBytes: int64(boot.RootEntries) * fatcommon.EntryBytes,
	}
	state := sector[stateOffset16:]
	if boot.isFAT32() {
		f.rootCluster, state = boot.RootCluster, sector[stateOffset32:]
	}
	if boot.isFAT32() && !f.IsCluster(f.rootCluster) || !boot.isFAT32() && f.rootBytes == 0 {
		return nil, filesystem.Damaged("the FAT boot sector names no root directory")
	}
	f.dirty = state[0]&stateDirty != 0 && state[1]&^1 == extendedSignature || f.hasDirtyMarkInFAT()
	return f, nil
}

// hasDirtyMarkInFAT looks where the specification keeps that state. Slot 1 holds
// an end mark, whose highest bit is cleared while the volume is mounted, and whose
// next after an I/O error. FAT12 has neither.
func (f *fileSystem) hasDirtyMarkInFAT() bool {
	slot, err := f.Slot(1)
	clean := f.SlotMask &^ (f.SlotMask >> 1)
	return err == nil && f.SlotBits > 12 && slot&clean == 0 && slot|clean|clean>>1 > f.SlotMask-fatcommon.EndMarks
}

// isFAT32 decides as Linux does, even for a volume with few clusters.
func (b *bootSector) isFAT32() bool { return b.FATSectors16 == 0 }

func (b *bootSector) layout() (l fatcommon.Layout, rootOffset int64, err error) {
	sectorBytes := int64(b.BytesPerSector)
	if sectorBytes < minSectorBytes || sectorBytes > maxSectorBytes || bits.OnesCount16(b.BytesPerSector) != 1 ||
		bits.OnesCount8(b.SectorsPerCluster) != 1 || b.ReservedSectors == 0 || b.FATs == 0 {
		return l, 0, filesystem.Damaged("there is no valid FAT boot sector")
	}
	fatBytes := cmp.Or(int64(b.FATSectors16), int64(b.FATSectors32)) * sectorBytes
	totalBytes := cmp.Or(int64(b.TotalSectors16), int64(b.TotalSectors32)) * sectorBytes
	rootSectors := (int64(b.RootEntries)*fatcommon.EntryBytes + sectorBytes - 1) / sectorBytes
	l.FATOffset = int64(b.ReservedSectors) * sectorBytes
	rootOffset = l.FATOffset + int64(b.FATs)*fatBytes
	l.DataOffset = rootOffset + rootSectors*sectorBytes
	l.ClusterBytes = int64(b.SectorsPerCluster) * sectorBytes
	l.Clusters = (totalBytes - l.DataOffset) / l.ClusterBytes

	slots := l.Clusters + fatcommon.FirstCluster
	switch {
	case b.isFAT32():
		l.SlotBits, l.SlotMask = 32, 0x0fffffff
		if b.ExtFlags&mirroringOff != 0 {
			l.FATOffset += int64(b.ExtFlags&activeFATMask) * fatBytes
		}
	// Where the drivers disagree, the size of the FAT tells what its maker meant.
	case l.Clusters <= maxClusters12, l.Clusters <= maxWindowsClusters12 && fatBytes < 2*slots:
		l.SlotBits, l.SlotMask = 12, 0xfff
	default:
		l.SlotBits, l.SlotMask = 16, 0xffff
	}
	// A cluster without a slot in the FAT cannot be used.
	slots = min(slots, fatBytes*8/l.SlotBits)
	badMark := int64(l.SlotMask) - fatcommon.EndMarks
	if slots <= fatcommon.FirstCluster || slots-1 > badMark || l.FATOffset >= rootOffset {
		return l, 0, filesystem.Damaged("the sizes in the FAT boot sector contradict each other")
	}
	// Some makers count a last cluster that no slot can name.
	l.Clusters = min(slots, badMark) - fatcommon.FirstCluster
	return l, rootOffset, nil
}

func (f *fileSystem) Summary() filesystem.Summary {
	return filesystem.Summary{Windows: true, Warnings: f.Warnings(f.dirty), UnsharedUnit: f.ClusterBytes}
}

func (f *fileSystem) Root() filesystem.ID { return filesystem.ID{Number: fatcommon.RootNumber} }
