// Package fat reads FAT12, FAT16 and FAT32 file systems. Open a volume, walk
// it from Root with ReadDir, and read with OpenFile. All of it is safe for
// concurrent use.
//
//	+------------------+-------+-------+----------------+----------------------+
//	| reserved sectors | FAT 0 | FAT 1 | root directory | clusters 2, 3, ...   |
//	| (boot sector)    |       |       | (not in FAT32) | files, directories   |
//	+------------------+-------+-------+----------------+----------------------+
//
// A directory entry names a file's first cluster, and each cluster's slot in
// the FAT names the next.
package fat

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"time"
)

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
	firstCluster = 2

	maxClusters12 = 4084
	maxClusters16 = 65524
	maxClusters32 = 0x0ffffff5

	// With mirroring off, the low bits of ExtFlags name the one FAT in use.
	mirroringOff  = 0x80
	activeFATMask = 0x0f
)

// Volume is an open file system. Offsets and sizes are in bytes.
type Volume struct {
	r                     io.ReaderAt
	slotBits              int64 // 12, 16 or 32
	fatOffset, fatBytes   int64
	rootOffset, rootBytes int64
	dataOffset            int64
	clusterBytes          int64
	clusters              int64
	rootCluster           uint32 // 0 where the root directory has its own area
}

// Open checks the boot sector.
func Open(r io.ReaderAt) (*Volume, error) {
	var boot bootSector
	if err := binary.Read(io.NewSectionReader(r, 0, 512), binary.LittleEndian, &boot); err != nil {
		return nil, fmt.Errorf("reading the boot sector: %w", err)
	}
	sectorBytes := int64(boot.BytesPerSector)
	if sectorBytes < 512 || sectorBytes > 4096 || bits.OnesCount16(boot.BytesPerSector) != 1 ||
		bits.OnesCount8(boot.SectorsPerCluster) != 1 || boot.ReservedSectors == 0 || boot.FATs == 0 {
		return nil, errors.New("no valid FAT boot sector")
	}
	v := &Volume{
		r:            r,
		fatOffset:    int64(boot.ReservedSectors) * sectorBytes,
		fatBytes:     int64(boot.FATSectors16) * sectorBytes,
		rootBytes:    int64(boot.RootEntries) * entryBytes,
		clusterBytes: int64(boot.SectorsPerCluster) * sectorBytes,
	}
	// As in Linux, this marks FAT32 even on a volume with few clusters.
	fat32 := boot.FATSectors16 == 0
	if fat32 {
		v.fatBytes = int64(boot.FATSectors32) * sectorBytes
	}
	totalSectors := int64(boot.TotalSectors16)
	if totalSectors == 0 {
		totalSectors = int64(boot.TotalSectors32)
	}
	v.rootOffset = v.fatOffset + int64(boot.FATs)*v.fatBytes
	v.dataOffset = v.rootOffset + (v.rootBytes+sectorBytes-1)/sectorBytes*sectorBytes
	v.clusters = (totalSectors*sectorBytes - v.dataOffset) / v.clusterBytes

	limit := int64(maxClusters16)
	switch {
	case fat32:
		v.slotBits, limit, v.rootCluster = 32, maxClusters32, boot.RootCluster
		if boot.ExtFlags&mirroringOff != 0 {
			v.fatOffset += int64(boot.ExtFlags&activeFATMask) * v.fatBytes
		}
	case v.clusters <= maxClusters12:
		v.slotBits = 12
	default:
		v.slotBits = 16
	}
	// A cluster without a slot in the FAT cannot be used.
	v.clusters = min(v.clusters, v.fatBytes*8/v.slotBits-firstCluster)
	if v.clusters <= 0 || v.clusters > limit || v.fatOffset >= v.rootOffset ||
		fat32 && !v.isCluster(v.rootCluster) || !fat32 && v.rootBytes == 0 {
		return nil, errors.New("the sizes in the FAT boot sector contradict each other")
	}
	return v, nil
}

// Root returns the root directory.
func (v *Volume) Root() Entry {
	epoch := time.Unix(0, 0)
	return Entry{IsDir: true, FirstCluster: v.rootCluster, Modified: epoch, Accessed: epoch}
}

// Capacity returns the number of clusters and the size of each.
func (v *Volume) Capacity() (clusters, clusterBytes int64) {
	return v.clusters, v.clusterBytes
}

func (v *Volume) isCluster(n uint32) bool {
	return n >= firstCluster && int64(n) < firstCluster+v.clusters
}

// read fills p. The end of the volume is never the end of a file.
func (v *Volume) read(p []byte, offset int64) error {
	n, err := v.r.ReadAt(p, offset)
	if n == len(p) {
		return nil
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("reading at byte %d: %w", offset, err)
}
