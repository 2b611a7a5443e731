package ldm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// A private header and a table of contents each have a magic, then the sum of their other bytes.
	sealedBytes = 512
	checksumAt  = 8

	mbrHeaderSector = 6
	// spareHeaderBytes is how far before the database's end its second header lies.
	spareHeaderBytes = 192 * 512
	headerMajor      = 2
	// maxBytes bounds every offset and size, so that no sum of them overflows.
	maxBytes = 1 << 52
)

type privateHeader struct {
	_                              [12]byte
	Major                          uint16
	_                              [34]byte
	DiskGUID, _, GroupGUID         [64]byte
	_                              [43]byte
	DataSector, DataSectors        uint64
	DatabaseSector, DatabaseLength uint64
	TOCSectors                     [2]uint64 // from the start of the database
}

// header is what a disk's private header says, in bytes.
type header struct {
	diskGUID, groupGUID string
	sectorBytes         int64
	dataAt, dataBytes   int64
	databaseAt          int64
	tocsAt              [2]int64 // from databaseAt
}

// headerPlaces returns where the copies of v's private header lie, if it is a dynamic disk.
func headerPlaces(v *volume.Volume) []int64 {
	for _, part := range v.Parts {
		sectorBytes := int64(v.Table.SectorSize)
		switch p := part.Partition; p.Type {
		case mbrType:
			return []int64{mbrHeaderSector * sectorBytes, v.Size() - sectorBytes, v.Size() - spareHeaderBytes}
		case gptMetadataType:
			return []int64{p.Offset + p.Size - sectorBytes, p.Offset + p.Size - spareHeaderBytes}
		}
	}
	return nil
}

// readSealed reads a structure that has a magic and a checksum, and reports whether it is sound.
func readSealed[T any](from io.ReaderAt, off int64, magic string) (value T, sound bool) {
	raw := make([]byte, sealedBytes)
	if rangemap.ReadFull(from, raw, off) != nil || !bytes.HasPrefix(raw, []byte(magic)) {
		return value, false
	}
	_, err := binary.Decode(raw, binary.BigEndian, &value)
	return value, err == nil && checksum(raw) == binary.BigEndian.Uint32(raw[checksumAt:])
}

func checksum(raw []byte) (sum uint32) {
	for _, b := range slices.Concat(raw[:checksumAt], raw[checksumAt+4:sealedBytes]) {
		sum += uint32(b)
	}
	return sum
}

func readHeader(v *volume.Volume, places []int64) (header, error) {
	sectorBytes := int64(v.Table.SectorSize)
	for _, off := range places {
		p, sound := readSealed[privateHeader](v, off, "PRIVHEAD")
		largest := max(p.DataSector, p.DataSectors, p.DatabaseSector, p.TOCSectors[0], p.TOCSectors[1])
		if !sound || p.Major != headerMajor || largest > uint64(maxBytes/sectorBytes) {
			continue
		}
		return header{
			diskGUID: strings.ToLower(untilNUL(p.DiskGUID[:])), groupGUID: strings.ToLower(untilNUL(p.GroupGUID[:])), sectorBytes: sectorBytes,
			dataAt: int64(p.DataSector) * sectorBytes, dataBytes: int64(p.DataSectors) * sectorBytes,
			databaseAt: int64(p.DatabaseSector) * sectorBytes,
			tocsAt:     [2]int64{int64(p.TOCSectors[0]) * sectorBytes, int64(p.TOCSectors[1]) * sectorBytes},
		}, nil
	}
	return header{}, errors.New("no copy of its private header is sound")
}

func untilNUL(raw []byte) string {
	text, _, _ := bytes.Cut(raw, []byte{0})
	return strings.ToValidUTF8(string(text), "\uFFFD")
}
