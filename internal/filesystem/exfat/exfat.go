// Package exfat reads exFAT. [Open] is its [filesystem.Opener].
//
//	| boot region, 12 sectors | its backup | FAT | cluster heap: clusters 2, 3, ... |
//
// A file is a set of directory entries, under one checksum:
//
//	| file: attributes, times | stream: sizes, first cluster | name | name ... |
//
// A file whose clusters are adjacent need not have a chain in the FAT. The root
// directory also names the up-case table, by which names are compared.
package exfat

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le = binary.LittleEndian

// bootSector is the main boot sector. Offsets and lengths are in sectors.
type bootSector struct {
	_                      [3]byte
	Name                   [8]byte
	_                      [69]byte
	FATOffset, FATLength   uint32
	ClusterHeapOffset      uint32
	ClusterCount           uint32
	RootCluster, _         uint32
	_, MajorRevision       uint8
	VolumeFlags            uint16
	BytesPerSectorShift    uint8
	SectorsPerClusterShift uint8
	NumberOfFATs           uint8
}

const (
	minSectorShift  = 9
	maxSectorShift  = 12
	maxClusterShift = 25
	maxClusters     = 0xfffffff5
	slotBytes       = 4

	flagSecondFAT = 0x1
	flagDirty     = 0x2

	// The sector after these repeats their checksum, which leaves out the bytes that change in use.
	checksummedSectors = 11
	bootVolumeFlags    = 106
	bootPercentInUse   = 112
)

type fileSystem struct {
	*fatcommon.Volume
	rootCluster uint32
	upCase      upCaseTable
	warnings    []string
}

// Open implements [filesystem.Opener].
func Open(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	sector := make([]byte, 1<<minSectorShift)
	if err := rangemap.ReadFull(volume, sector, 0); err != nil {
		return nil, fmt.Errorf("reading the boot sector: %w", err)
	}
	var boot bootSector
	if _, err := binary.Decode(sector, le, &boot); err != nil {
		return nil, err
	}
	layout, err := boot.layout()
	if err != nil {
		return nil, err
	}
	f := &fileSystem{Volume: fatcommon.NewVolume(volume, layout, env.Cache), rootCluster: boot.RootCluster}
	if !f.IsCluster(f.rootCluster) {
		return nil, filesystem.Damaged("the exFAT boot sector names no root directory")
	}
	f.warnings = f.Warnings(boot.VolumeFlags&flagDirty != 0)
	// Tools that change the boot code or the serial number leave this wrong on sound volumes.
	if !bootRegionIsIntact(volume, 1<<boot.BytesPerSectorShift) {
		f.warnings = append(f.warnings, "the boot region fails its checksum")
	}
	if f.upCase, err = f.readUpCase(); err != nil {
		f.warnings = append(f.warnings, "names are compared by Unicode's rules, since the up-case table cannot be read: "+err.Error())
	}
	return f, nil
}

func (b *bootSector) layout() (l fatcommon.Layout, err error) {
	shift := int(b.BytesPerSectorShift)
	switch {
	case string(b.Name[:]) != "EXFAT   ":
		return l, filesystem.Damaged("there is no exFAT boot sector")
	case b.MajorRevision != 1:
		return l, filesystem.Unsupported("revision %d of exFAT is not supported", b.MajorRevision)
	case shift < minSectorShift || shift > maxSectorShift || shift+int(b.SectorsPerClusterShift) > maxClusterShift ||
		b.NumberOfFATs == 0 || b.FATOffset <= checksummedSectors || b.ClusterCount > maxClusters ||
		int64(b.FATOffset)+int64(b.NumberOfFATs)*int64(b.FATLength) > int64(b.ClusterHeapOffset):
		return l, filesystem.Damaged("the sizes in the exFAT boot sector contradict each other")
	}
	fatBytes := int64(b.FATLength) << shift
	l = fatcommon.Layout{
		FATOffset: int64(b.FATOffset) << shift, DataOffset: int64(b.ClusterHeapOffset) << shift,
		ClusterBytes: 1 << shift << b.SectorsPerClusterShift,
		Clusters:     min(int64(b.ClusterCount), fatBytes/slotBytes-fatcommon.FirstCluster),
		SlotBits:     8 * slotBytes, SlotMask: math.MaxUint32,
	}
	if b.VolumeFlags&flagSecondFAT != 0 && b.NumberOfFATs > 1 {
		l.FATOffset += fatBytes
	}
	return l, nil
}

func bootRegionIsIntact(volume rangemap.Source, sectorBytes int) bool {
	end := checksummedSectors * sectorBytes
	region := make([]byte, end+4)
	if rangemap.ReadFull(volume, region, 0) != nil {
		return false
	}
	sum := checksum32(checksum32(0, region[:bootVolumeFlags]), region[bootVolumeFlags+2:bootPercentInUse])
	return checksum32(sum, region[bootPercentInUse+1:end]) == le.Uint32(region[end:])
}

func checksum32(sum uint32, b []byte) uint32 {
	for _, next := range b {
		sum = bits.RotateLeft32(sum, -1) + uint32(next)
	}
	return sum
}

func (f *fileSystem) Summary() filesystem.Summary {
	return filesystem.Summary{Windows: true, Warnings: f.warnings, UnsharedUnit: f.ClusterBytes}
}

func (f *fileSystem) Root() filesystem.ID { return filesystem.ID{Number: fatcommon.RootNumber} }
