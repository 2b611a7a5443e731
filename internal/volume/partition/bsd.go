package partition

import (
	"encoding/binary"
	"fmt"
)

const (
	freeBSDType = 0xa5
	openBSDType = 0xa6
	netBSDType  = 0xa9

	disklabelMagic = 0x82564557
	unusedFSType   = 0
	// rawEntry is partition c, which by custom is the whole slice.
	rawEntry = 2
)

// disklabel lies in the second sector of a BSD slice. Linux reads 16 of its entries.
type disklabel struct {
	Magic   uint32
	_       [134]byte
	Count   uint16
	_       [8]byte
	Entries [16]disklabelEntry
}

type disklabelEntry struct {
	Sectors, StartSector uint32
	_                    uint32
	FSType               uint8
	_                    [3]byte
}

var bsdTypeNames = map[uint8]string{1: "BSD swap", 7: "BSD FFS", 8: "FAT"}

// readDisklabel adds the partitions inside a BSD slice, and returns the next free number.
func (s *scanner) readDisklabel(slice mbrEntry, number int) int {
	if !slice.used() || slice.Type != freeBSDType && slice.Type != openBSDType && slice.Type != netBSDType {
		return number
	}
	var label disklabel
	// A slice that cannot be read stays whole, and whoever reads it learns why.
	raw, _ := s.read(int64(slice.StartSector)*int64(s.table.SectorSize)+smallSector, binary.Size(label))
	if _, err := binary.Decode(raw, binary.LittleEndian, &label); err != nil || label.Magic != disklabelMagic {
		return number
	}
	// FreeBSD 8 and later count from the slice, and all others from the disk.
	var base uint64
	if slice.Type == freeBSDType && label.Entries[rawEntry].StartSector == 0 {
		base = uint64(slice.StartSector)
	}
	for _, e := range label.Entries[:min(int(label.Count), len(label.Entries))] {
		first := base + uint64(e.StartSector)
		switch end := first + uint64(e.Sectors); {
		case e.FSType == unusedFSType || first == uint64(slice.StartSector) && end == slice.endSector():
		case first < uint64(slice.StartSector) || end > slice.endSector():
			// OpenBSD and NetBSD list the MBR's other partitions too.
		case number > maxNumber:
			s.warn("partitions after number %d are left out", maxNumber)
			return number
		default:
			if e.Sectors > 0 {
				s.add(Partition{Number: number, Type: fmt.Sprintf("0x%02x", e.FSType), TypeName: bsdTypeNames[e.FSType]}, first, end-1)
			}
			number++
		}
	}
	return number
}
