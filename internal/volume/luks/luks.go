// Package luks opens volumes of the Linux Unified Key Setup, versions 1 and 2.
//
//	result := volume.Find([]*volume.Kind{luks.Kind}, volume.Options{Keyring: keys}, disk)
//
// One volume key encrypts the data. Each key slot holds that key, spread over
// thousands of stripes and encrypted with a key that is derived from a passphrase.
// A digest tells the right volume key from a wrong one.
//
//	LUKS1  | header, 8 slots | slot 0's stripes | slot 1's | ... | data
//	LUKS2  | header | JSON | header | JSON | slots' stripes ...  | data segment
package luks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

const (
	magic = "LUKS\xba\xbe"
	// reencryptingMagic is how cryptsetup-reencrypt marks a LUKS1 volume until it is done.
	reencryptingMagic = "LUKS\xde\xad"
	// unitBytes is the sector of LUKS1 and of all key slots, and what IVs count.
	unitBytes = 512
	// toTheEnd is the size of a segment that fills the volume.
	toTheEnd = -1
)

var (
	be = binary.BigEndian

	errNotLUKS      = errors.New("it has no LUKS header")
	errReencrypting = errors.New("a re-encryption is under way; let cryptsetup reencrypt finish it")
)

// Kind is LUKS's line in the table of kinds.
var Kind = &volume.Kind{Name: "luks", Title: "LUKS", Folder: "unlocked", Start: volume.Each(examine)}

// header is what both versions say.
type header struct {
	version int
	uuid    string
	segment segment
	slots   []keySlot
	// tokens holds the types of the outside things that keep passphrases, such as a TPM.
	tokens []string
	// warning tells of a copy of the header that was passed over.
	warning string
}

// segment is where the data lies.
type segment struct {
	offset, size int64 // in bytes
	encryption   string
	sectorBytes  int
	firstIV      uint64
}

func examine(s *volume.Scan, v *volume.Volume) {
	h, err := readHeader(v)
	if errors.Is(err, errNotLUKS) {
		return
	}
	s.Consume(v, "a LUKS volume")
	spec := volume.Spec{On: []*volume.Volume{v}, Size: v.Size()}
	if err == nil {
		if h.warning != "" {
			s.WarnAbout(v, "%s", h.warning)
		}
		spec.UUID, spec.Details = h.uuid, h.details()
		err = h.open(s.Keyring, v, &spec)
	}
	if err != nil {
		s.Fail(spec, err)
		return
	}
	s.Add(spec)
}

func readHeader(v *volume.Volume) (*header, error) {
	var start [len(magic) + 2]byte
	if rangemap.ReadFull(v, start[:], 0) != nil {
		return nil, errNotLUKS
	}
	switch found, version := string(start[:len(magic)]), be.Uint16(start[len(magic):]); {
	case found == reencryptingMagic:
		return nil, errReencrypting
	case found == magic && version == 1:
		return readVersion1(v)
	case found == magic && version == 2:
		return readVersion2(v)
	case found == magic:
		return nil, fmt.Errorf("LUKS version %d is not supported", version)
	// Under a newer table or file system, a second header is only a leftover.
	case v.Table == nil && v.Probe().Type == "" && readSecondary(v) != nil:
		return readVersion2(v)
	}
	return nil, errNotLUKS
}

// open completes spec, if the keyring has a key. It asks for none in vain.
func (h *header) open(keyring *volume.Keyring, v *volume.Volume, spec *volume.Spec) error {
	data := h.segment
	newCipher, err := parseEncryption(data.encryption)
	switch room := v.Size() - data.offset; {
	case err != nil:
		return err
	case !sectorcrypt.ValidSector(data.sectorBytes):
		return fmt.Errorf("its header is damaged: a sector cannot have %d bytes", data.sectorBytes)
	case data.offset == 0:
		return errors.New("it is a detached header, whose data is on another device")
	case room < int64(data.sectorBytes):
		return errors.New("it ends before its data starts")
	case data.size == toTheEnd:
		data.size = room
	}
	spec.Size, spec.SectorSize = data.size-data.size%int64(data.sectorBytes), max(data.sectorBytes, v.SectorSize)

	slots, err := loadSlots(v, h.slots)
	if err != nil {
		return err
	}
	identity := slots.identity()
	key, err := keyring.Unlock("LUKS volume "+v.String(), identity, slots.unlock)
	if err != nil {
		return volume.Locked(err, slices.Concat(slots.names, h.tokens))
	}
	cipher, err := newCipher(key, data.sectorBytes, data.firstIV)
	if err != nil {
		return fmt.Errorf("its key does not suit %s: %w", data.encryption, err)
	}
	stored := rangemap.Slice(v, data.offset, spec.Size)
	decrypted := cipher.Reader(stored)
	spec.Map = rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		run := rangemap.At(decrypted, off, length)
		if v.Salvaged {
			run = run.UnlessLost(stored, int64(data.sectorBytes))
		}
		return run, nil
	})
	spec.Identity = fmt.Sprint(h.uuid, data)
	return nil
}

func (h *header) details() []volume.Detail {
	details := []volume.Detail{{Name: "version", Value: strconv.Itoa(h.version)}, {Name: "cipher", Value: h.segment.encryption}}
	for _, slot := range h.slots {
		details = append(details, volume.Detail{Name: "protector", Value: slot.String()})
	}
	for _, token := range h.tokens {
		details = append(details, volume.Detail{Name: "protector", Value: token})
	}
	return details
}

// text returns a field that ends at its first NUL.
func text(field []byte) string {
	field, _, _ = bytes.Cut(field, []byte{0})
	return strings.ToValidUTF8(string(field), "\uFFFD")
}
