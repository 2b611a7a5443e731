package partition

import "fmt"

const (
	bootSignature  = 0xaa55
	bootIndicator  = 0x80
	protectiveType = 0xee
	firstLogical   = 5

	// maxEmptyRecords is how many EBRs in a row Linux follows without finding
	// a partition.
	maxEmptyRecords = 100
)

// bootRecord is an MBR or an EBR.
type bootRecord struct {
	Code      [440]byte
	DiskID    uint32
	_         uint16
	Entries   [4]mbrEntry
	Signature uint16
}

type mbrEntry struct {
	Boot        uint8
	_           [3]byte // first sector as CHS
	Type        uint8
	_           [3]byte // last sector as CHS
	StartSector uint32
	Sectors     uint32
}

// used ignores the type: Linux lists an entry of type 0 too.
func (e mbrEntry) used() bool { return e.Sectors != 0 }

func (e mbrEntry) extended() bool {
	return e.used() && (e.Type == 0x05 || e.Type == 0x0f || e.Type == 0x85)
}

func (e mbrEntry) endSector() uint64 { return uint64(e.StartSector) + uint64(e.Sectors) }

// protective returns the entry that announces a GPT, if there is one. The
// other entries of a hybrid MBR count for nothing.
func (b *bootRecord) protective() *mbrEntry {
	for i := range b.Entries {
		if b.Entries[i].Type == protectiveType {
			return &b.Entries[i]
		}
	}
	return nil
}

func (b *bootRecord) validFlags() bool {
	for _, e := range b.Entries {
		if e.Boot&^bootIndicator != 0 {
			return false
		}
	}
	return true
}

// plausible reports whether the entries look like the work of a partitioning
// tool, and not like boot messages or the entry for sector 0 that some FAT
// formatters write.
func (b *bootRecord) plausible(diskBytes int64) bool {
	found := false
	for i, e := range b.Entries {
		if !e.used() {
			continue
		}
		if e.Type == 0 || e.StartSector == 0 || int64(e.StartSector)*smallSector >= diskBytes {
			return false
		}
		for _, other := range b.Entries[:i] {
			if other.used() && uint64(e.StartSector) < other.endSector() && uint64(other.StartSector) < e.endSector() {
				return false
			}
		}
		found = true
	}
	return found
}

func (s *scanner) readMBR(mbr *bootRecord, sectorSize int) {
	if sectorSize == 0 {
		sectorSize = s.inferSectorSize(mbr)
	}
	s.table.Scheme, s.table.SectorSize, s.table.ID = "mbr", sectorSize, fmt.Sprintf("%08x", mbr.DiskID)
	for i, e := range mbr.Entries {
		if e.used() && !e.extended() {
			s.addEntry(i+1, e, 0)
		}
	}
	number := firstLogical
	seen := map[uint64]bool{0: true}
	for _, e := range mbr.Entries {
		if e.extended() {
			number = s.readLogicals(e, number, seen)
		}
	}
	for _, e := range mbr.Entries {
		number = s.readDisklabel(e, number)
	}
}

func (s *scanner) addEntry(number int, e mbrEntry, baseSector uint64) {
	s.add(Partition{
		Number:   number,
		Type:     fmt.Sprintf("0x%02x", e.Type),
		TypeName: mbrTypeNames[e.Type],
		UUID:     fmt.Sprintf("%s-%02x", s.table.ID, number),
		Bootable: e.Boot == bootIndicator,
	}, baseSector+uint64(e.StartSector), baseSector+e.endSector()-1)
}

// readLogicals follows one extended partition's chain and returns the next
// free number. A partition's start counts from its EBR, a link's from the
// start of the extended partition.
func (s *scanner) readLogicals(container mbrEntry, number int, seen map[uint64]bool) int {
	link := mbrEntry{Sectors: container.Sectors}
	for empty := 0; empty < maxEmptyRecords; empty++ {
		sector := uint64(container.StartSector) + uint64(link.StartSector)
		if seen[sector] {
			s.warn("the chain of logical partitions loops back to sector %d, and is cut there", sector)
			return number
		}
		seen[sector] = true
		var ebr bootRecord
		if err := s.decode(int64(sector)*int64(s.table.SectorSize), &ebr); err != nil {
			s.warn("cannot read the extended boot record at sector %d, so logical partitions may be missing: %v", sector, err)
			return number
		}
		if ebr.Signature != bootSignature {
			s.warn("the extended boot record at sector %d has no signature, so logical partitions may be missing", sector)
			return number
		}
		var next mbrEntry
		for i, e := range ebr.Entries {
			switch {
			case e.extended():
				if !next.used() {
					next = e
				}
			case !e.used():
			case i >= 2 && (e.endSector() > uint64(link.Sectors) || sector+e.endSector() > container.endSector()):
				// The last two entries often hold garbage.
			case number > maxNumber:
				s.warn("partitions after number %d are left out", maxNumber)
				return number
			default:
				s.addEntry(number, e, sector)
				number++
				empty = -1
			}
		}
		if !next.used() {
			return number
		}
		link = next
	}
	s.warn("the chain of logical partitions has %d empty records in a row, and is cut there", maxEmptyRecords)
	return number
}
