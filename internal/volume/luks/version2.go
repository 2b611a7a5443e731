package luks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	secondaryMagic    = "SKUL\xba\xbe"
	binaryHeaderBytes = 4096
	checksumOffset    = 448
	// A header with its JSON area is a power of two between these.
	minHeaderBytes = 16 << 10
	maxHeaderBytes = 4 << 20
)

// binaryHeader starts each of the two copies of LUKS2's metadata.
type binaryHeader struct {
	Magic             [6]byte
	Version           uint16
	Bytes, SequenceID uint64
	Label             [48]byte
	ChecksumAlgorithm [32]byte
	Salt              [64]byte
	UUID              [40]byte
	Subsystem         [48]byte
	Offset            uint64
	_                 [184]byte
	Checksum          [64]byte
}

// headerCopy is one whose checksum is right.
type headerCopy struct {
	binaryHeader
	json []byte
}

// readVersion2 takes the newer of the sound copies.
func readVersion2(r io.ReaderAt) (*header, error) {
	chosen, err := readCopy(r, 0, magic)
	h := &header{version: 2}
	var secondary *headerCopy
	if err == nil {
		secondary, _ = readCopy(r, int64(chosen.Bytes), secondaryMagic) // the first is enough
	} else if secondary = readSecondary(r); secondary == nil {
		return nil, fmt.Errorf("its header is damaged, and has no sound copy: %w", err)
	} else {
		h.warning = fmt.Sprintf("the second LUKS header is used, as the first is damaged: %v", err)
	}
	if chosen == nil || secondary != nil && secondary.SequenceID > chosen.SequenceID {
		chosen = secondary
	}
	h.uuid = text(chosen.UUID[:])
	return h, h.parseJSON(chosen.json)
}

// readSecondary looks wherever the second copy may be, and returns nil if there is none.
func readSecondary(r io.ReaderAt) *headerCopy {
	for off := int64(minHeaderBytes); off <= maxHeaderBytes; off *= 2 {
		if found, err := readCopy(r, off, secondaryMagic); err == nil {
			return found
		}
	}
	return nil
}

func readCopy(r io.ReaderAt, off int64, wantMagic string) (*headerCopy, error) {
	var c headerCopy
	if err := binary.Read(io.NewSectionReader(r, off, binaryHeaderBytes), be, &c.binaryHeader); err != nil {
		return nil, err
	}
	switch {
	case string(c.Magic[:]) != wantMagic || c.Version != 2 || c.Offset != uint64(off):
		return nil, errors.New("its signature is wrong")
	case c.Bytes < minHeaderBytes || c.Bytes > maxHeaderBytes:
		return nil, fmt.Errorf("it cannot have %d bytes", c.Bytes)
	}
	newHash, err := hashNamed(text(c.ChecksumAlgorithm[:]))
	if err != nil {
		return nil, err
	}
	whole := make([]byte, c.Bytes)
	if err := rangemap.ReadFull(r, whole, off); err != nil {
		return nil, err
	}
	clear(whole[checksumOffset:][:len(c.Checksum)])
	hash := newHash()
	if hash.Write(whole); !bytes.HasPrefix(c.Checksum[:], hash.Sum(nil)) {
		return nil, errors.New("its checksum is wrong")
	}
	c.json, _, _ = bytes.Cut(whole[binaryHeaderBytes:], []byte{0})
	return &c, nil
}
