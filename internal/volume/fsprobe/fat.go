package fsprobe

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const (
	directoryEntryBytes = 32
	firstCluster        = 2

	// maxRootBytes bounds the search for a label, and so ends a looping chain.
	maxRootBytes = 256 << 10
)

// clusterHeap is the data area of FAT32 or exFAT, and the FAT that chains it.
type clusterHeap struct {
	fatOffset, offset, clusterBytes int64
	mask                            uint32 // the bits of a FAT entry that count
}

// chain yields the offset of each sector of a directory.
func (h clusterHeap) chain(v *volume, cluster uint32) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		// The top nine values mark a bad cluster or the end.
		for cluster >= firstCluster && cluster < h.mask-8 {
			for off := range sectors(h.offset+int64(cluster-firstCluster)*h.clusterBytes, h.clusterBytes) {
				if !yield(off) {
					return
				}
			}
			next := v.read(h.fatOffset+4*int64(cluster), 4)
			if next == nil {
				return
			}
			cluster = le.Uint32(next) & h.mask
		}
	}
}

// sectors yields the offset of each sector in a range of bytes.
func sectors(off, length int64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for done := int64(0); done < length && yield(off+done); {
			done += sectorBytes
		}
	}
}

// findEntry returns a directory's first entry that matches, or nil.
func (v *volume) findEntry(directory iter.Seq[int64], matches func(entry []byte) bool) []byte {
	searched := 0
	for off := range directory {
		sector := v.read(off, sectorBytes)
		if searched += sectorBytes; sector == nil || searched > maxRootBytes {
			return nil
		}
		for entry := range slices.Chunk(sector, directoryEntryBytes) {
			if entry[0] == 0 {
				return nil
			}
			if matches(entry) {
				return entry
			}
		}
	}
	return nil
}

func serialNumber(b []byte) string {
	if le.Uint32(b) == 0 {
		return ""
	}
	return fmt.Sprintf("%04X-%04X", le.Uint16(b[2:]), le.Uint16(b))
}

// probeFATOverLeftovers knows a FAT whose reserved sectors cover the place of other
// superblocks. Not every formatter clears those sectors. A later file system would
// have written over the boot sector, or over the start of the FAT.
func probeFATOverLeftovers(v *volume) Result {
	boot := v.read(0, sectorBytes)
	if boot == nil {
		return Result{}
	}
	fatOffset, media := int64(le.Uint16(boot[14:]))*int64(le.Uint16(boot[11:])), boot[21]
	if fatOffset < headBytes || !bytes.Equal(v.read(fatOffset, 2), []byte{media, 0xff}) {
		return Result{}
	}
	return probeFAT(v)
}

func probeFAT(v *volume) Result {
	boot := v.read(0, sectorBytes)
	if boot == nil {
		return Result{}
	}
	sectorSize, clusterSectors := int64(le.Uint16(boot[11:])), int64(boot[13])
	reservedSectors, fats, media := int64(le.Uint16(boot[14:])), int64(boot[16]), boot[21]
	if !powerOfTwoIn(sectorSize, 512, 4096) || !powerOfTwoIn(clusterSectors, 1, 128) ||
		reservedSectors == 0 || fats == 0 || media != 0xf0 && media < 0xf8 {
		return Result{}
	}
	fatOffset := reservedSectors * sectorSize
	var root iter.Seq[int64]
	var extension []byte // the extended BIOS parameter block
	if fatSectors := int64(le.Uint16(boot[22:])); fatSectors != 0 {
		root = sectors(fatOffset+fats*fatSectors*sectorSize, int64(le.Uint16(boot[17:]))*directoryEntryBytes)
		extension = boot[36:]
	} else if fatSectors = int64(le.Uint32(boot[36:])); fatSectors != 0 {
		heap := clusterHeap{fatOffset, fatOffset + fats*fatSectors*sectorSize, clusterSectors * sectorSize, 1<<28 - 1}
		root = heap.chain(v, le.Uint32(boot[44:]))
		extension = boot[64:]
	} else {
		return Result{}
	}
	result := Result{Type: "vfat"}
	if signature := extension[2]; signature == 0x28 || signature == 0x29 {
		result.UUID = serialNumber(extension[3:])
	}
	// Windows renames a volume in its root directory alone, so the label in the
	// boot sector may be stale.
	if entry := v.findEntry(root, isFATLabel); entry != nil {
		result.Label = fatLabel(entry[:11])
	}
	return result
}

func isFATLabel(entry []byte) bool {
	const (
		deleted   = 0xe5
		volumeID  = 0x08
		directory = 0x10
		longName  = 0x0f
	)
	attributes := entry[11] & 0x3f
	return entry[0] != deleted && attributes != longName && attributes&(volumeID|directory) == volumeID
}

// fatLabel falls back on code page 437, as Linux does: a volume does not record
// its own.
func fatLabel(field []byte) string {
	name := bytes.Clone(field)
	if name[0] == 0x05 { // stands for the byte that would mean "deleted"
		name[0] = 0xe5
	}
	if !utf8.Valid(name) {
		name, _ = charmap.CodePage437.NewDecoder().Bytes(name) // every byte has a meaning
	}
	return text(name)
}

func probeExFAT(v *volume) Result {
	const (
		labelEntry    = 0x83
		maxLabelUnits = 11
	)
	boot := v.superblock(0, 110, 3, "EXFAT   ")
	if boot == nil {
		return Result{}
	}
	sectorShift, clusterShift := int(boot[108]), int(boot[108])+int(boot[109])
	if sectorShift < 9 || sectorShift > 12 || clusterShift > 25 {
		return Result{}
	}
	heap := clusterHeap{
		fatOffset:    int64(le.Uint32(boot[80:])) << sectorShift,
		offset:       int64(le.Uint32(boot[88:])) << sectorShift,
		clusterBytes: 1 << clusterShift,
		mask:         1<<32 - 1,
	}
	result := Result{Type: "exfat", UUID: serialNumber(boot[100:])}
	root := heap.chain(v, le.Uint32(boot[96:]))
	if entry := v.findEntry(root, func(entry []byte) bool { return entry[0] == labelEntry }); entry != nil {
		result.Label = wideText(entry[2 : 2+2*min(entry[1], maxLabelUnits)])
	}
	return result
}
