package partition

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"
	"unicode/utf8"
)

// seal corrects the checksums of everything that looks like a GPT header.
func seal(disk []byte, sectorSize int) {
	le := binary.LittleEndian
	for off := 0; off+sectorSize <= len(disk); off += sectorSize {
		h := disk[off : off+sectorSize]
		if !bytes.HasPrefix(h, []byte(gptSignature)) {
			continue
		}
		array := disk[min(le.Uint64(h[72:])*uint64(sectorSize), uint64(len(disk))):]
		array = array[:min(uint64(le.Uint32(h[80:]))*uint64(le.Uint32(h[84:])), uint64(len(array)))]
		le.PutUint32(h[88:], crc32.ChecksumIEEE(array))
		clear(h[16:20])
		le.PutUint32(h[16:], crc32.ChecksumIEEE(h[:min(le.Uint32(h[12:]), uint32(sectorSize))]))
	}
}

func tinyGPT(sectorSize int) []byte {
	disk := make([]byte, 6*sectorSize)
	putEntry(disk, 0, protectiveType, 1, 5)
	for lba, arrayLBA := range map[int]int{1: 2, 5: 4} {
		_, _ = binary.Encode(disk[lba*sectorSize:], binary.LittleEndian, gptHeader{
			Signature: [8]byte([]byte(gptSignature)), HeaderBytes: minHeaderBytes, MyLBA: uint64(lba),
			AlternateLBA: uint64(6 - lba), ArrayLBA: uint64(arrayLBA), Entries: 4, EntryBytes: minEntryBytes,
		})
		_, _ = binary.Encode(disk[arrayLBA*sectorSize:], binary.LittleEndian, gptEntry{Type: guid{1}, FirstLBA: 3, LastLBA: 3, Name: [36]uint16{'a'}})
	}
	seal(disk, sectorSize)
	return disk
}

func FuzzRead(f *testing.F) {
	mbr := make([]byte, 6*512)
	putEntry(mbr, 0, 0x83, 1, 1)
	putEntry(mbr, 1, 5, 2, 4)
	putEntry(mbr[2*512:], 0, 0x83, 1, 1)
	putEntry(mbr[2*512:], 1, 5, 2, 2)
	putEntry(mbr[4*512:], 0, 0x83, 1, 1)
	bsd := make([]byte, 6*512)
	putEntry(bsd, 0, freeBSDType, 1, 5)
	putDisklabel(bsd, 1, [3]uint32{2, 1, 7}, [3]uint32{3, 2, 1})
	for _, seed := range [][]byte{mbr, bsd, tinyGPT(512), tinyGPT(4096)} {
		if table := readBytes(seed); table.Partitions == nil || table.Warnings != nil {
			f.Fatalf("a seed is not sound: %+v", table)
		}
		f.Add(seed, int64(len(seed)), 0, 512)
		f.Add(seed, int64(1<<40), 0, 4096)
	}
	f.Fuzz(func(t *testing.T, disk []byte, size int64, stated, sealFor int) {
		if sealFor == smallSector || sealFor == largeSector {
			disk = bytes.Clone(disk)
			seal(disk, sealFor)
		}
		previous := 0
		for _, p := range Read(bytes.NewReader(disk), size, stated).Partitions {
			if p.Number <= previous || p.Number > maxNumber || p.Offset < 0 || p.Size <= 0 || p.Size > size-p.Offset || !utf8.ValidString(p.Label) {
				t.Fatalf("partition %+v after number %d, on a disk of %d bytes", p, previous, size)
			}
			previous = p.Number
		}
	})
}
