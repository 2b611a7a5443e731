// Package partition reads MBR and GPT partition tables and BSD disklabels, and
// numbers their partitions as Linux does.
//
//	table := partition.Read(disk, size, 0)
//	for _, p := range table.Partitions {
//		volume := io.NewSectionReader(disk, p.Offset, p.Size)
//		...
//	}
//
// An MBR has four entries. One of an extended type holds a chain of extended
// boot records (EBRs), whose logical partitions are numbered from 5:
//
//	| MBR | 1 | 2 | EBR | 5 | EBR | 6 |
//	   |            ^ |       ^
//	   +------------+ +-------+
//
// One of a BSD type holds a disklabel, whose partitions are numbered after those.
//
// A GPT is stored twice. Each header has a CRC-32 of itself and one of its
// partition entry array. A partition's number is its place in that array:
//
//	LBA 0            1        2                                   last
//	| protective MBR | header | array | partitions ... | array | header |
package partition

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Table is what Read found on a disk.
type Table struct {
	Scheme     string // "mbr", "gpt", or "" for none
	SectorSize int    // the bytes in one of the table's sectors; 0 without a table
	ID         string // the disk signature or GUID, as blkid prints PTUUID
	Partitions []Partition
	Warnings   []string
}

// Partition is one range of a disk that can hold data.
type Partition = volume.Partition

const (
	smallSector = 512
	largeSector = 4096

	// maxNumber is the highest number that Linux gives to a partition.
	maxNumber = 255
)

// Read returns the partition table of a disk of size bytes. sectorSize is the
// disk's logical sector size, or 0 if unknown. Damage is never an error: the
// table holds what could be read, and warnings about the rest.
func Read(r io.ReaderAt, size int64, sectorSize int) Table {
	if sectorSize < smallSector || sectorSize > largeSector || sectorSize&(sectorSize-1) != 0 {
		sectorSize = 0
	}
	s := scanner{r: r, size: size}
	if size >= smallSector {
		s.scan(sectorSize)
	}
	return s.table
}

// scanner gathers one disk's table.
type scanner struct {
	r     io.ReaderAt
	size  int64
	table Table
}

func (s *scanner) scan(sectorSize int) {
	var record bootRecord
	if err := s.decode(0, &record); err != nil {
		s.warn("cannot read the master boot record: %v", err)
	}
	switch {
	case record.Signature != bootSignature:
		s.readUnprotectedGPT(sectorSize)
	case isVolumeBootSector(record.Code[:]) && !record.plausible(s.size):
		// Partitioning tools keep the boot code that they find, so only the
		// entries tell a bare file system from a disk that once was one.
	case record.protective() != nil:
		s.readGPT(*record.protective(), sectorSize)
	case record.validFlags():
		s.readMBR(&record, sectorSize)
	case record.plausible(s.size):
		s.warn("the MBR has an invalid boot indicator, so it is ignored, as Linux ignores it; repair it with fdisk")
	}
}

func (s *scanner) warn(format string, args ...any) {
	s.table.Warnings = append(s.table.Warnings, fmt.Sprintf(format, args...))
}

// read returns exactly length bytes from inside the disk.
func (s *scanner) read(off int64, length int) ([]byte, error) {
	if off < 0 || off > s.size-int64(length) {
		return nil, fmt.Errorf("offset %d is past the end of the disk", off)
	}
	buf := make([]byte, length)
	if _, err := io.ReadFull(io.NewSectionReader(s.r, off, int64(length)), buf); err != nil {
		return nil, err
	}
	return buf, nil
}

func (s *scanner) decode(off int64, record *bootRecord) error {
	buf, err := s.read(off, binary.Size(record))
	if err == nil {
		_, err = binary.Decode(buf, binary.LittleEndian, record)
	}
	return err
}

// add lists as much of the sectors first to last, inclusive, as the disk holds.
func (s *scanner) add(p Partition, first, last uint64) {
	sectorSize := int64(s.table.SectorSize)
	diskSectors := uint64(s.size / sectorSize)
	switch {
	case last < first:
		s.warn("partition %d ends before it starts, and is left out", p.Number)
		return
	case first >= diskSectors:
		s.warn("partition %d starts at sector %d, past the end of the disk, and is left out", p.Number, first)
		return
	case last >= diskSectors:
		s.warn("partition %d runs past the end of the disk, to sector %d, and is cut short", p.Number, last)
		last, p.CutShort = diskSectors-1, true
	}
	p.Offset, p.Size = int64(first)*sectorSize, int64(last-first+1)*sectorSize
	s.table.Partitions = append(s.table.Partitions, p)
}
