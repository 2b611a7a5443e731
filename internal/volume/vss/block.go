package vss

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	blockBytes       = 16 << 10
	blockHeaderBytes = 128
	payloadBytes     = blockBytes - blockHeaderBytes
	// maxVolumeBytes is Windows' own limit. It lets a block's number fit in 32 bits.
	maxVolumeBytes = blockBytes << 32
)

// The record types of blocks.
const (
	typeVolumeHeader = 1
	typeCatalog      = 2
	typeBlockList    = 3
	typeStoreHeader  = 4
	typeBitmap       = 6
)

type guid struct {
	A    uint32
	B, C uint16
	D    [8]byte
}

func (g guid) String() string {
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", g.A, g.B, g.C, g.D[:2], g.D[2:])
}

// signature starts every block of metadata.
var signature = guid{0x3808876b, 0xc176, 0x4e48, [8]byte{0xb7, 0xae, 0x04, 0x04, 0x6e, 0x6c, 0xc7, 0x52}}

// blockHeader's offsets are in bytes from the start of the volume.
type blockHeader struct {
	Signature     guid
	Version, Type uint32
	_             int64 // the offset in the store's file
	Offset, Next  int64
}

// decode reads a structure from bytes that are known to be enough for it.
func decode[T any](raw []byte) (value T) {
	_, _ = binary.Decode(raw, binary.LittleEndian, &value)
	return value
}

// readBlock fills raw from the start of a block, and returns where the next one is.
func readBlock(from io.ReaderAt, raw []byte, off int64, recordType uint32) (next int64, err error) {
	if err := rangemap.ReadIntact(from, raw, off); err != nil {
		return 0, err
	}
	h := decode[blockHeader](raw)
	if h.Signature != signature || h.Type != recordType || h.Offset != off {
		return 0, fmt.Errorf("the block at byte %d is damaged or overwritten", off)
	}
	return h.Next, nil
}

// walkChain shows visit the offset of each block of a chain, and wanted bytes of its payload.
func walkChain(from io.ReaderAt, first int64, recordType uint32, wanted int, visit func(off int64, payload []byte) error) error {
	raw, seen := make([]byte, blockHeaderBytes+wanted), map[int64]bool{}
	for off := first; off != 0; {
		if seen[off] {
			return fmt.Errorf("the block at byte %d is linked in a loop", off)
		}
		seen[off] = true
		next, err := readBlock(from, raw, off, recordType)
		if err != nil {
			return err
		}
		if err := visit(off, raw[blockHeaderBytes:]); err != nil {
			return err
		}
		off = next
	}
	return nil
}
