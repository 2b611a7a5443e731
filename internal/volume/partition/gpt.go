package partition

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"unicode/utf16"
)

const (
	gptSignature   = "EFI PART"
	primaryLBA     = 1
	minHeaderBytes = 92
	minEntryBytes  = 128
	maxArrayBytes  = 4 << 20 // the usual array has 16 KiB

	legacyBIOSBootable = 1 << 2
)

var errNoHeader = errors.New("its header is missing")

type gptHeader struct {
	Signature      [8]byte
	Revision       uint32
	HeaderBytes    uint32
	HeaderCRC      uint32
	_              uint32
	MyLBA          uint64
	AlternateLBA   uint64
	FirstUsableLBA uint64
	LastUsableLBA  uint64
	DiskGUID       guid
	ArrayLBA       uint64
	Entries        uint32
	EntryBytes     uint32
	ArrayCRC       uint32
}

type gptEntry struct {
	Type, Unique      guid
	FirstLBA, LastLBA uint64
	Attributes        uint64
	Name              [36]uint16
}

// guid has its first three fields in little-endian order.
type guid [16]byte

func (g guid) String() string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(g[:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

// gptSectorSizes lists where to look. An image converted from another format
// may state a sector size that its table was not written for.
func gptSectorSizes(stated int) []int {
	sizes := []int{smallSector, largeSector}
	if stated == 0 {
		return sizes
	}
	return append([]int{stated}, slices.DeleteFunc(sizes, func(size int) bool { return size == stated })...)
}

// readGPT looks at a backup only when no primary table is sound.
func (s *scanner) readGPT(protective mbrEntry, statedSize int) {
	sizes := gptSectorSizes(statedSize)
	alternates := make([]uint64, len(sizes))
	fault := errNoHeader
	for i, sectorSize := range sizes {
		header, err := s.loadGPT(primaryLBA, sectorSize)
		if err == nil {
			return
		}
		if errors.Is(fault, errNoHeader) {
			fault = err
		}
		alternates[i] = header.AlternateLBA
	}
	for i, sectorSize := range sizes {
		// On a disk that was grown, the backup is still at the old end, which
		// the damaged header or the protective entry may remember.
		places := []uint64{alternates[i], uint64(s.size/int64(sectorSize)) - 1, protective.endSector() - 1}
		for _, lba := range slices.Compact(places) {
			if lba <= primaryLBA {
				continue
			}
			if _, err := s.loadGPT(lba, sectorSize); err == nil {
				s.warn("the primary GPT is bad (%v), so the backup at sector %d is used; repair it with gdisk", fault, lba)
				return
			}
		}
	}
	s.warn("the primary GPT is bad (%v) and there is no sound backup, so no partitions are listed", fault)
}

// readUnprotectedGPT finds a GPT whose sector 0 was lost. A backup alone does
// not count here: it outlives a table that was erased on purpose.
func (s *scanner) readUnprotectedGPT(statedSize int) {
	for _, sectorSize := range gptSectorSizes(statedSize) {
		if _, err := s.loadGPT(primaryLBA, sectorSize); err == nil {
			s.warn("the GPT has no protective MBR, so the guest may not see it; repair it with gdisk")
			return
		}
	}
}

// loadGPT fills in the table from the copy whose header is at lba, if that copy
// is sound. With an error, the header is whatever was there, unverified.
func (s *scanner) loadGPT(lba uint64, sectorSize int) (gptHeader, error) {
	header, err := s.readGPTHeader(lba, sectorSize)
	if err != nil {
		return header, err
	}
	array, err := s.read(int64(header.ArrayLBA)*int64(sectorSize), int(header.Entries*header.EntryBytes))
	if err != nil {
		return header, fmt.Errorf("cannot read its entries: %w", err)
	}
	if crc32.ChecksumIEEE(array) != header.ArrayCRC {
		return header, errors.New("its entries fail their checksum")
	}
	s.table.Scheme, s.table.SectorSize, s.table.ID = "gpt", sectorSize, header.DiskGUID.String()
	number := 0
	for raw := range slices.Chunk(array, int(header.EntryBytes)) {
		number++
		if guid(raw) == (guid{}) {
			continue
		}
		if number > maxNumber {
			s.warn("partitions after number %d are left out", maxNumber)
			break
		}
		var e gptEntry
		_, _ = binary.Decode(raw, binary.LittleEndian, &e) // raw has at least minEntryBytes
		name := e.Name[:]
		if end := slices.Index(name, 0); end >= 0 {
			name = name[:end]
		}
		s.add(Partition{
			Number:   number,
			Type:     e.Type.String(),
			TypeName: gptTypeNames[e.Type.String()],
			Label:    string(utf16.Decode(name)),
			UUID:     e.Unique.String(),
			Bootable: e.Attributes&legacyBIOSBootable != 0,
		}, e.FirstLBA, e.LastLBA)
	}
	return header, nil
}

func (s *scanner) readGPTHeader(lba uint64, sectorSize int) (gptHeader, error) {
	var h gptHeader
	diskSectors := uint64(s.size / int64(sectorSize))
	if lba >= diskSectors {
		return h, errNoHeader
	}
	off := int64(lba) * int64(sectorSize)
	raw, err := s.read(off, minHeaderBytes)
	if err != nil {
		return h, fmt.Errorf("cannot read its header: %w", err)
	}
	if _, err := binary.Decode(raw, binary.LittleEndian, &h); err != nil || string(h.Signature[:]) != gptSignature {
		return h, errNoHeader
	}
	if h.HeaderBytes < minHeaderBytes || h.HeaderBytes > uint32(sectorSize) {
		return h, fmt.Errorf("its header claims %d bytes", h.HeaderBytes)
	}
	if h.HeaderBytes > minHeaderBytes {
		if raw, err = s.read(off, int(h.HeaderBytes)); err != nil {
			return h, fmt.Errorf("cannot read its header: %w", err)
		}
	}
	clear(raw[16:20]) // the checksum covers its own field as zeros
	switch {
	case crc32.ChecksumIEEE(raw) != h.HeaderCRC:
		return h, errors.New("its header fails its checksum")
	case h.MyLBA != lba:
		return h, fmt.Errorf("its header belongs at sector %d", h.MyLBA)
	case h.LastUsableLBA < h.FirstUsableLBA:
		return h, errors.New("its usable range ends before it starts")
	case h.Entries == 0 || h.EntryBytes < minEntryBytes || h.EntryBytes&(h.EntryBytes-1) != 0 ||
		uint64(h.Entries)*uint64(h.EntryBytes) > maxArrayBytes:
		return h, fmt.Errorf("its header claims %d entries of %d bytes", h.Entries, h.EntryBytes)
	case h.ArrayLBA >= diskSectors:
		return h, errors.New("its entries are past the end of the disk")
	}
	return h, nil
}
