package bitlocker

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	eowSignature    = "FVE-EOW\x00"
	bitmapSignature = "FVE-EOWBM\x00"
	recordSignature = "FVE-EOWBR\x00"

	// maxBitmapBytes is for all regions together. Windows needs 4 MiB for 64 TiB.
	maxBitmapBytes = 64 << 20
)

// eowHeader starts the EOW information, and is followed by the offsets of the bitmaps.
type eowHeader struct {
	Signature                       [8]byte
	HeaderBytes, Bytes              uint16
	SectorBytes, PhysicalSectorSize uint32
	// ChunkBytes is what one bit stands for.
	ChunkBytes               uint32
	LogBytes, LogRecordBytes uint32
	Regions                  uint32
	Checksum                 uint32
	Offsets                  [2]int64
}

// bitmapHeader describes one region. Its two records are written in turn.
type bitmapHeader struct {
	Signature                            [10]byte
	HeaderBytes                          uint16
	Bytes, Index                         uint32
	RegionOffset, RegionBytes, LogOffset int64
	RecordOffsets                        [2]uint32
	RecordBytes, Checksum                uint32
}

// recordHeader is followed by a bit for each chunk of the region, set if that is encrypted.
type recordHeader struct {
	Signature       [10]byte
	HeaderBytes     uint16
	Bytes, Bits     uint32
	Sequence        uint64
	Flags, Checksum uint32
}

// Where each structure has its checksum.
const eowChecksumAt, bitmapChecksumAt, recordChecksumAt = 36, 56, 32

// checksumFits checks a CRC-32 that was taken with zeros in its own place.
func checksumFits(b []byte, at int) bool {
	if len(b) < at+4 {
		return false
	}
	sum := crc32.Update(crc32.ChecksumIEEE(b[:at]), crc32.IEEETable, make([]byte, 4))
	return crc32.Update(sum, crc32.IEEETable, b[at+4:]) == le.Uint32(b[at:])
}

// region is a part of the volume with its newest bitmap.
type region struct {
	rangemap.Span
	chunkBytes int64
	bitmap     []byte
}

// find reports whether off is encrypted, and for how many bytes that stays so.
// It looks no further than length.
func (r region) find(off, length int64) (encrypted bool, n int64) {
	isSet := func(chunk int64) bool { return r.bitmap[chunk/8]>>(chunk%8)&1 != 0 }
	chunk, end := (off-r.Start)/r.chunkBytes, off+min(length, r.End-off)
	encrypted = isSet(chunk)
	for chunk++; r.Start+chunk*r.chunkBytes < end && isSet(chunk) == encrypted; {
		chunk++
	}
	return encrypted, min(r.Start+chunk*r.chunkBytes, end) - off
}

// readBitmaps takes in the regions that are sound.
func (l *layout) readBitmaps(informationOffsets []int64, warn warner) {
	l.encryptOnWrite = true
	info, bitmapOffsets, err := l.readInformation(informationOffsets[0])
	if err != nil {
		info, bitmapOffsets, err = l.readInformation(informationOffsets[1])
	}
	if err != nil {
		warn("BitLocker's map of the encrypted parts is lost, as %v; %s", err, doubtConsequence)
		return
	}
	for _, off := range informationOffsets {
		l.reserve(off, int64(info.Bytes))
	}
	var firstErr error
	lost, room := 0, int64(maxBitmapBytes)
	for _, off := range bitmapOffsets {
		if err := l.readRegion(info, off, &room); err != nil {
			lost, firstErr = lost+1, cmp.Or(firstErr, err)
		}
	}
	slices.SortFunc(l.regions, func(a, b region) int { return cmp.Compare(a.Start, b.Start) })
	for i := 1; i < len(l.regions); i++ {
		if l.regions[i].Start < l.regions[i-1].End {
			l.regions, lost, firstErr = nil, len(bitmapOffsets), errors.New("they overlap")
		}
	}
	if lost > 0 {
		warn("BitLocker's map of the encrypted parts is lost for %d of %d regions, as %v; %s", lost, len(bitmapOffsets), firstErr, doubtConsequence)
	}
}

func (l *layout) readInformation(off int64) (info eowHeader, bitmapOffsets []int64, err error) {
	if info, err = readStruct[eowHeader](l.stored, off); err != nil {
		return info, nil, err
	}
	if string(info.Signature[:]) != eowSignature {
		return info, nil, errSignature
	}
	stored := make([]byte, info.Bytes)
	switch err := rangemap.ReadFull(l.stored, stored, off); {
	case err != nil:
		return info, nil, err
	case !checksumFits(stored, eowChecksumAt):
		return info, nil, errChecksum
	case int64(info.HeaderBytes)+8*int64(info.Regions) > int64(info.Bytes) || info.ChunkBytes == 0 || !l.isSectorOffset(int64(info.ChunkBytes)):
		return info, nil, errSizes
	}
	bitmapOffsets = make([]int64, info.Regions)
	_, err = binary.Decode(stored[info.HeaderBytes:], le, bitmapOffsets)
	return info, bitmapOffsets, err
}

var errSizes = errors.New("its sizes do not fit together")

// readRegion takes the bytes that it reads from room.
func (l *layout) readRegion(info eowHeader, off int64, room *int64) error {
	h, err := readStruct[bitmapHeader](l.stored, off)
	switch {
	case err != nil:
		return err
	case string(h.Signature[:]) != bitmapSignature:
		return errSignature
	case int64(h.Bytes) > *room:
		return fmt.Errorf("it is larger than the limit of %d MiB", maxBitmapBytes>>20)
	case !l.isSectorOffset(h.RegionOffset) || !l.isSectorOffset(h.RegionBytes) || h.RecordOffsets[0] > h.Bytes:
		return errSizes
	}
	*room -= int64(h.Bytes)
	stored := make([]byte, h.Bytes)
	if err := rangemap.ReadFull(l.stored, stored, off); err != nil {
		return err
	}
	if !checksumFits(stored[:h.RecordOffsets[0]], bitmapChecksumAt) {
		return errChecksum
	}
	l.reserve(off, int64(h.Bytes))
	l.reserve(h.LogOffset, int64(info.LogBytes))

	r := region{Span: rangemap.Span{Start: h.RegionOffset, End: h.RegionOffset + h.RegionBytes}, chunkBytes: int64(info.ChunkBytes)}
	var newest uint64
	for _, at := range h.RecordOffsets {
		// A record that is damaged may have been the newer one.
		record, bitmap, err := parseRecord(stored[min(at, h.Bytes):], roundUp(h.RegionBytes, r.chunkBytes)/r.chunkBytes)
		if err != nil {
			return err
		}
		if r.bitmap == nil || record.Sequence > newest {
			r.bitmap, newest = bitmap, record.Sequence
		}
	}
	log, err := readLog(l.stored, h.LogOffset)
	if errors.Is(err, errLogUnreadable) { // it may name any chunk of the region
		return err
	}
	if r.End > r.Start {
		l.regions = append(l.regions, r)
	}
	if err == nil && log.newest.Watermark != 0 {
		l.doubt(log.newest.Watermark, min(r.chunkBytes, r.End-log.newest.Watermark))
		l.judge.logs = append(l.judge.logs, log)
	}
	return nil
}

func parseRecord(b []byte, chunks int64) (h recordHeader, bitmap []byte, err error) {
	switch _, err := binary.Decode(b, le, &h); {
	case err != nil || string(h.Signature[:]) != recordSignature:
		return h, nil, errSignature
	case int64(h.Bytes) > int64(len(b)) || int64(h.Bits) < chunks || int64(h.HeaderBytes)+(chunks+7)/8 > int64(h.Bytes):
		return h, nil, errSizes
	case !checksumFits(b[:h.Bytes], recordChecksumAt):
		return h, nil, errChecksum
	}
	return h, slices.Clone(b[h.HeaderBytes:][:(chunks+7)/8]), nil
}
