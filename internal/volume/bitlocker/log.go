package bitlocker

import (
	"crypto/aes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	logSignature  = "OLRDHEVF"
	maxLogRecords = 16
)

// logHeader starts a conversion log. Windows writes a record to it before it
// rewrites a block of sectors, so that it can finish after a power cut.
type logHeader struct {
	Signature             [8]byte
	Bytes, Version, State uint16
	SectorBytes           uint32
	VolumeBytes           int64
	BlockBytes            uint32
	RecordBytes           uint32
	// A block is Factor times as long as the body of its record.
	Factor, Records uint32
	Watermark       int64
}

// logRecord starts a record. With encrypt-on-write, one whose Watermark is 0 says that all is done.
type logRecord struct {
	Bytes, Version          uint16
	Sequence                uint64
	Watermark               int64
	BodyBytes, BodyChecksum uint32
	Checksum                uint32
}

type conversionLog struct {
	logHeader
	newest logRecord
	// bodyOffset is where the newest record has the start of each sector's ciphertext.
	bodyOffset int64
}

// ciphertextStart returns the first block of a sector in its encrypted form, or
// nil if the log lacks it. It needs no checksum, as a wrong one matches nothing.
func (log conversionLog) ciphertextStart(r io.ReaderAt, off int64) []byte {
	at := (off - log.newest.Watermark) / max(int64(log.Factor), 1)
	if off < log.newest.Watermark || at < 0 || at >= int64(log.newest.BodyBytes) {
		return nil
	}
	block := make([]byte, aes.BlockSize)
	if rangemap.ReadFull(r, block, log.bodyOffset+at) != nil {
		return nil
	}
	return block
}

// errLogUnreadable tells a log whose bytes cannot be had from one that holds nothing.
var errLogUnreadable = errors.New("the conversion log cannot be read")

// readLogged is readStruct for a log, in which zeros would say that all is done.
func readLogged[T any](r io.ReaderAt, off int64) (value T, err error) {
	if value, err = readStruct[T](r, off); err == nil && rangemap.AnyLost(r, off, int64(binary.Size(value))) {
		err = rangemap.ErrLost
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", errLogUnreadable, err)
	}
	return value, err
}

func readLog(r io.ReaderAt, off int64) (log conversionLog, err error) {
	if log.logHeader, err = readLogged[logHeader](r, off); err != nil {
		return log, err
	}
	if string(log.Signature[:]) != logSignature {
		return log, errSignature
	}
	err = errors.New("it has no sound record")
	// The header of the log, and of each record, takes a sector of either size.
	for _, headerBytes := range []int64{512, 4096} {
		for i := range int64(min(log.Records, maxLogRecords)) {
			at := off + headerBytes + i*int64(log.RecordBytes)
			record, unreadable := readLogged[logRecord](r, at)
			if unreadable != nil { // it may be the newest
				return log, unreadable
			}
			if record.isSound() && (err != nil || record.Sequence > log.newest.Sequence) {
				log.newest, log.bodyOffset, err = record, at+headerBytes, nil
			}
		}
	}
	return log, err
}

func (r logRecord) isSound() bool {
	stored, _ := binary.Append(nil, le, r) // it fails only for other types
	return int(r.Bytes) == len(stored) && crc32.ChecksumIEEE(stored[:len(stored)-4]) == r.Checksum
}

// doubtConversion doubts the sectors around the watermark of a volume that was
// being converted. The log may be further on than the metadata.
func (l *layout) doubtConversion(m *metadata) {
	l.doubt(m.Watermark, int64(m.ConvertingBytes))
	off, size := m.conversionLog()
	if size == 0 {
		return
	}
	log, err := readLog(l.stored, off)
	switch unreadable := errors.Is(err, errLogUnreadable); {
	case unreadable && m.NextState == stateDecrypted:
		l.doubt(0, m.Watermark)
	case unreadable:
		l.doubt(m.Watermark, l.stored.Size()-m.Watermark)
	}
	if err != nil || log.newest.Watermark == 0 || !l.isSectorOffset(log.newest.Watermark) {
		return
	}
	start, end := min(m.Watermark, log.newest.Watermark), max(m.Watermark, log.newest.Watermark)+int64(log.BlockBytes)
	if m.NextState == stateDecrypted { // which goes from the end to the start
		start = max(start-int64(log.BlockBytes), 0)
	}
	l.doubt(start, end-start)
	l.judge.logs = append(l.judge.logs, log)
}
