package xfs

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const recordMagic = 0xfeedbabe

// Offsets in a record's first sector.
const (
	recordCycleAt      = 4
	recordVersionAt    = 8
	recordLengthAt     = 12
	recordLSNAt        = 16
	recordTailAt       = 24
	recordChecksumAt   = 32
	recordOperationsAt = 40
	recordSavedWordsAt = 44
	recordFormatAt     = 300
	recordUUIDAt       = 304
	recordBufferSizeAt = 320
	// The checksum covers the header as C lays it out, which 64-bit machines pad.
	recordHeaderBytes       = 324
	recordPaddedHeaderBytes = 328
)

// The first word of every sector of the log is its cycle, the count of passes over
// the ring. The words that this displaces are saved in the record's header, which
// has a sector for every 32 KiB that the writer's buffer could hold.
const (
	cycleBytes         = 4
	savedWordsInSector = 64
	extraHeaderBytes   = cycleBytes + savedWordsInSector*cycleBytes
	bytesForEachHeader = savedWordsInSector * sectorBytes

	logVersion1    = 1
	logVersion2    = 2
	maxRecordBytes = 256 << 10
	// formatLittleEndian marks a record of little-endian Linux. Items are in their writer's byte order.
	formatLittleEndian = 1
)

// errBadRecord is the cause where a record is torn, overwritten or damaged.
var errBadRecord = errors.New("it has a broken record")

// lsn is a log sequence number: a cycle and, in the low half, a sector of the log.
type lsn uint64

// position counts the sectors of the log through all cycles, and so never wraps.
type position int64

// logRing is the log's place on the volume.
type logRing struct {
	*superblock
	volume  rangemap.Source
	start   int64 // in bytes
	sectors position
}

func (l *logRing) position(n lsn) position { return position(n>>32)*l.sectors + position(uint32(n)) }
func (l *logRing) lsn(p position) lsn      { return lsn(p/l.sectors)<<32 | lsn(p%l.sectors) }

// read fills b, which is no longer than the ring, from a position on.
func (l *logRing) read(b []byte, p position) error {
	first := p % l.sectors
	beforeWrap := min(int64(len(b)), int64(l.sectors-first)*sectorBytes)
	if err := rangemap.ReadFull(l.volume, b[:beforeWrap], l.start+int64(first)*sectorBytes); err != nil {
		return err
	}
	return rangemap.ReadFull(l.volume, b[beforeWrap:], l.start)
}

func cycleOf(s []byte) position {
	if be.Uint32(s) == recordMagic {
		s = s[recordCycleAt:]
	}
	return position(be.Uint32(s))
}

// startsRecord reports whether a sector is a record's header that was written at a position.
func (l *logRing) startsRecord(s []byte, p position) bool {
	return be.Uint32(s) == recordMagic && lsn(be.Uint64(s[recordLSNAt:])) == l.lsn(p)
}

// record is one write to the log.
type record struct {
	start, end position
	// tail is where replay had to start when the record was written.
	tail       position
	header     []byte
	operations int
	payload    []byte
}

// isUnmount reports whether the record says that everything before it is in place.
func (r *record) isUnmount() bool {
	return r.operations == 1 && len(r.payload) >= operationHeaderBytes && r.payload[operationFlagsAt]&operationUnmount != 0
}

// record reads the record at a position, which must be whole.
func (l *logRing) record(p position) (*record, error) {
	bad := func(fault string) (*record, error) {
		return nil, fmt.Errorf("%w: the one at sector %d %s", errBadRecord, p%l.sectors, fault)
	}
	var first sector
	if err := l.read(first[:], p); err != nil {
		return nil, err
	}
	if !l.startsRecord(first[:], p) {
		return bad("is missing")
	}
	version, length := be.Uint32(first[recordVersionAt:]), int64(be.Uint32(first[recordLengthAt:]))
	bufferBytes := int64(bytesForEachHeader)
	if version&logVersion2 != 0 {
		bufferBytes = max(bufferBytes, int64(be.Uint32(first[recordBufferSizeAt:])))
	}
	headers := divideUp(bufferBytes, bytesForEachHeader)
	sectors := position(headers + divideUp(length, sectorBytes))
	if version == 0 || version > logVersion1|logVersion2 || length == 0 || max(length, bufferBytes) > maxRecordBytes || sectors > l.sectors {
		return bad("has an impossible header")
	}
	raw := make([]byte, sectors*sectorBytes)
	if err := l.read(raw, p); err != nil {
		return nil, err
	}
	for i := range sectors {
		if cycleOf(raw[i*sectorBytes:]) != (p+i)/l.sectors {
			return bad("was not written to its end")
		}
	}
	r := &record{
		start: p, end: p + sectors, tail: l.position(lsn(be.Uint64(raw[recordTailAt:]))),
		header: raw[:headers*sectorBytes], payload: raw[headers*sectorBytes:][:length],
		operations: int(be.Uint32(raw[recordOperationsAt:])),
	}
	// mkfs.xfs and xfs_repair leave the checksum out, as do the old kernels that know only
	// version 4. Old versions of those tools also write more than their header provides for.
	unchecked := le.Uint32(raw[recordChecksumAt:]) == 0 && (!l.v5 || r.isUnmount())
	if !unchecked && !r.checksumMatches() {
		return bad("fails its checksum")
	}
	if length > bufferBytes && !r.isUnmount() {
		return bad("is longer than its header allows")
	}
	r.restoreWords()
	return r, nil
}

func (r *record) checksumMatches() bool {
	// Linux before 4.3 covered all the header's sectors, and since then only those in use.
	all := len(r.header) / sectorBytes
	inUse := min(int(divideUp(int64(len(r.payload)), bytesForEachHeader)), all)
	for _, headerBytes := range [...]int{recordPaddedHeaderBytes, recordHeaderBytes} {
		for _, headers := range [...]int{inUse, all} {
			sum := checksum(r.header[:headerBytes], recordChecksumAt)
			for i := 1; i < headers; i++ {
				sum = crc32.Update(sum, castagnoli, r.header[i*sectorBytes:][:extraHeaderBytes])
			}
			if crc32.Update(sum, castagnoli, r.payload) == le.Uint32(r.header[recordChecksumAt:]) {
				return true
			}
		}
	}
	return false
}

// restoreWords puts back the words that the cycle displaced.
func (r *record) restoreWords() {
	for i := 0; i*sectorBytes < len(r.payload) && i/savedWordsInSector*sectorBytes < len(r.header); i++ {
		savedAt := recordSavedWordsAt
		if i >= savedWordsInSector {
			savedAt = i/savedWordsInSector*sectorBytes + cycleBytes
		}
		copy(r.payload[i*sectorBytes:], r.header[savedAt+i%savedWordsInSector*cycleBytes:][:cycleBytes])
	}
}

func divideUp(n, unit int64) int64 { return (n + unit - 1) / unit }
