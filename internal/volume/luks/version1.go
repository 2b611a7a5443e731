package luks

import (
	"encoding/binary"
	"fmt"
	"io"
)

const slotEnabled = 0x00ac71f3

// partitionHeader is the header of LUKS1.
type partitionHeader struct {
	Magic                            [6]byte
	Version                          uint16
	CipherName, CipherMode, HashSpec [32]byte
	PayloadSector, KeyBytes          uint32
	Digest                           [20]byte
	DigestSalt                       [32]byte
	DigestIterations                 uint32
	UUID                             [40]byte
	Slots                            [8]struct {
		Active, Iterations      uint32
		Salt                    [32]byte
		MaterialSector, Stripes uint32
	}
}

func readVersion1(r io.ReaderAt) (*header, error) {
	var stored partitionHeader
	if err := binary.Read(io.NewSectionReader(r, 0, int64(binary.Size(stored))), be, &stored); err != nil {
		return nil, fmt.Errorf("its header cannot be read: %w", err)
	}
	encryption, hash := text(stored.CipherName[:])+"-"+text(stored.CipherMode[:]), text(stored.HashSpec[:])
	h := &header{
		version: 1, uuid: text(stored.UUID[:]),
		segment: segment{offset: int64(stored.PayloadSector) * unitBytes, size: toTheEnd, encryption: encryption, sectorBytes: unitBytes},
	}
	check := digest{kdf{Type: pbkdf2Type, Hash: hash, Iterations: stored.DigestIterations, Salt: stored.DigestSalt[:]}, stored.Digest[:]}
	for number, slot := range stored.Slots {
		if slot.Active == slotEnabled {
			h.slots = append(h.slots, keySlot{
				number: number, keyBytes: int(stored.KeyBytes), digest: check,
				kdf:   kdf{Type: pbkdf2Type, Hash: hash, Iterations: slot.Iterations, Salt: slot.Salt[:]},
				area:  area{Offset: int64(slot.MaterialSector) * unitBytes, Encryption: encryption, KeyBytes: int(stored.KeyBytes)},
				split: splitter{Stripes: int(slot.Stripes), Hash: hash},
			})
		}
	}
	return h, nil
}
