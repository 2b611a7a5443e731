package partition

import (
	"encoding/binary"
	"math/bits"
)

// headBytes is enough of a volume to hold an ext superblock's sizes.
const headBytes = 1024 + 64

// isVolumeBootSector reports whether sector starts a FAT, NTFS, exFAT, ReFS or
// BitLocker volume. These may end in the same signature as an MBR.
func isVolumeBootSector(sector []byte) bool {
	switch string(sector[3:11]) {
	case "NTFS    ", "EXFAT   ", "-FVE-FS-", "ReFS\x00\x00\x00\x00":
		return true
	}
	sectorBytes, reserved := binary.LittleEndian.Uint16(sector[11:]), binary.LittleEndian.Uint16(sector[14:])
	clusterSectors, fats, media := sector[13], sector[16], sector[21]
	return sectorBytes >= smallSector && sectorBytes <= largeSector && bits.OnesCount16(sectorBytes) == 1 &&
		bits.OnesCount8(clusterSectors) == 1 && reserved != 0 && fats != 0 && (media == 0xf0 || media >= 0xf8)
}

// inferSectorSize decides what an MBR, which does not say, counts in. Large
// sectors are rare, so they need evidence for them and none against.
func (s *scanner) inferSectorSize(mbr *bootRecord) int {
	for _, e := range mbr.Entries {
		if e.used() && e.endSector() > uint64(s.size/largeSector) {
			return smallSector
		}
	}
	if s.hasEvidence(mbr, largeSector) && !s.hasEvidence(mbr, smallSector) {
		return largeSector
	}
	return smallSector
}

// hasEvidence reports whether some entry, read in sectors of this size, leads
// to an EBR or to a volume that about fills it. A signature alone could be
// left over from an earlier layout.
func (s *scanner) hasEvidence(mbr *bootRecord, sectorSize int64) bool {
	for _, e := range mbr.Entries {
		if !e.used() {
			continue
		}
		off, room := int64(e.StartSector)*sectorSize, uint64(e.Sectors)*uint64(sectorSize)
		if e.extended() {
			var ebr bootRecord
			if s.decode(off, &ebr) == nil && ebr.Signature == bootSignature && ebr.validFlags() &&
				ebr.Entries[0].used() && ebr.Entries[0].endSector() <= uint64(e.Sectors) {
				return true
			}
		} else if head, err := s.read(off, headBytes); err == nil {
			if size := volumeBytes(head); size > room/2 && size <= room {
				return true
			}
		}
	}
	return false
}

// volumeBytes returns the size that a volume gives itself, or 0 if its kind is
// unknown.
func volumeBytes(head []byte) uint64 {
	le, be := binary.LittleEndian, binary.BigEndian
	switch {
	case string(head[:4]) == "XFSB":
		return be.Uint64(head[8:]) * uint64(be.Uint32(head[4:]))
	case string(head[3:11]) == "NTFS    ":
		return le.Uint64(head[40:]) * uint64(le.Uint16(head[11:]))
	case string(head[3:11]) == "EXFAT   ":
		return le.Uint64(head[72:]) << head[108]
	case isVolumeBootSector(head):
		return max(uint64(le.Uint16(head[19:])), uint64(le.Uint32(head[32:]))) * uint64(le.Uint16(head[11:]))
	case string(head[512:520]) == "LABELONE":
		return le.Uint64(head[512+64:])
	case le.Uint16(head[1024+56:]) == 0xef53:
		return uint64(le.Uint32(head[1024+4:])) * 1024 << le.Uint32(head[1024+24:])
	}
	return 0
}
