package bitlocker

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	versionVista = 1
	version7     = 2

	// Each copy of the metadata has this much room.
	metadataAreaBytes      = 64 << 10
	vistaMetadataAreaBytes = 16 << 10
	// validationBytes is what follows a block: a size, a version and the CRC-32.
	validationBytes = 8
)

// The states of a volume.
const (
	stateDecrypted = 1
	// stateConverting has a conversion log, as sectors were being rewritten.
	stateConverting = 2
	statePaused     = 3
	stateEncrypted  = 4
	// stateInterrupted is of a conversion that was stopped in good order, and goes on at the next use.
	stateInterrupted = 5
)

var (
	errSignature = errors.New("its signature is wrong")
	errChecksum  = errors.New("its checksum is wrong")
)

// blockHeader starts an FVE metadata block.
type blockHeader struct {
	Signature [8]byte
	// Size is in bytes for Vista, and later in units of 16.
	Size, Version    uint16
	State, NextState uint16
	// Watermark is where ciphertext ends. ConvertingBytes from there are being rewritten.
	Watermark       int64
	ConvertingBytes uint32
	// DisplacedSectors of the guest's first lie at DisplacedTo. Vista has none, and
	// keeps the cluster of the MFT's mirror there.
	DisplacedSectors uint32
	Offsets          [3]int64
	DisplacedTo      int64
}

// metadata is one sound FVE metadata block.
type metadata struct {
	blockHeader
	dataset
	raw         []byte
	description string
	protectors  []protector
}

// readMetadata takes the first sound copy, which is also the first that Windows updates.
func readMetadata(r io.ReaderAt, h *volumeHeader, warn warner) (*metadata, error) {
	var firstErr error
	for i, off := range h.metadataOffsets {
		m, err := readBlock(r, off)
		if err != nil {
			firstErr = cmp.Or(firstErr, err)
			continue
		}
		if i > 0 {
			warn("copy %d of the BitLocker metadata is used, as the first is damaged: %v", i+1, firstErr)
		}
		if m.State < stateDecrypted || m.State > stateInterrupted {
			return nil, fmt.Errorf("its state %d is not supported", m.State)
		}
		return m, nil
	}
	return nil, fmt.Errorf("its metadata has no sound copy: %w", firstErr)
}

// readStruct decodes the fixed structure at off.
func readStruct[T any](r io.ReaderAt, off int64) (value T, err error) {
	stored := make([]byte, binary.Size(value))
	if err = rangemap.ReadFull(r, stored, off); err == nil {
		_, err = binary.Decode(stored, le, &value)
	}
	return value, err
}

func readBlock(r io.ReaderAt, off int64) (*metadata, error) {
	h, err := readStruct[blockHeader](r, off)
	size := int(h.Size)
	if h.Version == version7 {
		size *= 16
	}
	switch {
	case err != nil:
		return nil, err
	case string(h.Signature[:]) != signature:
		return nil, errSignature
	case h.Version != versionVista && h.Version != version7:
		return nil, fmt.Errorf("its version %d is not supported", h.Version)
	case size < binary.Size(h) || size+validationBytes > metadataAreaBytes:
		return nil, fmt.Errorf("it cannot have %d bytes", size)
	}
	raw := make([]byte, size+validationBytes)
	if err := rangemap.ReadFull(r, raw, off); err != nil {
		return nil, err
	}
	if crc32.ChecksumIEEE(raw[:size]) != le.Uint32(raw[size+4:]) {
		return nil, errChecksum
	}
	m := &metadata{blockHeader: h, raw: raw}
	if m.dataset, err = parseDataset(raw[binary.Size(h):size]); err != nil {
		return nil, err
	}
	m.description = utf16text.Decode(m.entries.value(typeDescription, valueString, 0), le)
	m.protectors, err = parseProtectors(m.entries)
	return m, err
}

// conversionLog returns where the log of a volume without encrypt-on-write lies,
// which Windows 7 and later note after the place of the displaced sectors.
func (m *metadata) conversionLog() (off, size int64) {
	const offsetAt, sizeAt = 32, 40
	value := m.entries.value(typeHeaderBlock, valueOffsetAndSize, sizeAt+4)
	if value == nil {
		return 0, 0
	}
	return int64(le.Uint64(value[offsetAt:])), int64(le.Uint32(value[sizeAt:]))
}
