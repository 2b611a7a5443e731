// Package bitlocker opens volumes of BitLocker Drive Encryption, from Windows Vista on.
//
//	result := volume.Find([]*volume.Kind{bitlocker.Kind}, volume.Options{Keyring: keys}, disk)
//
// Sectors are encrypted where they lie, with the full volume encryption key (FVEK).
// The volume master key (VMK) encrypts that, and each protector holds the VMK for
// one password or device. BitLocker's own structures lie in files of the guest,
// and read as zeros. Its volume header displaces the guest's first sectors:
//
//	| header | data | metadata 1 | first sectors | data | metadata 2 | data | metadata 3 | data |
//
// Not all data need be encrypted. Either a watermark in the metadata ends the part
// that is, or, with encrypt-on-write (EOW, "used disk space only"), bitmaps do:
//
//	EOW information ─┬─ region 0: bitmap record, bitmap record, conversion log
//	                 └─ region 1: ...
package bitlocker

import (
	"encoding/binary"
	"fmt"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

var le = binary.LittleEndian

// Kind is BitLocker's line in the table of kinds.
var Kind = &volume.Kind{Name: "bitlocker", Title: "BitLocker", Folder: "unlocked", Start: volume.Each(examine)}

// warner reports a problem of the volume that does not keep it from opening.
type warner func(format string, args ...any)

func examine(s *volume.Scan, v *volume.Volume) {
	if v.Probe().Type != "BitLocker" {
		return
	}
	s.Consume(v, "a BitLocker volume")
	spec := volume.Spec{On: []*volume.Volume{v}, Size: v.Size()}
	if err := open(s.Keyring, v, &spec, func(format string, args ...any) { s.WarnAbout(v, format, args...) }); err != nil {
		s.Fail(spec, err)
		return
	}
	s.Add(spec)
}

// open fills in spec as far as it gets.
func open(keyring *volume.Keyring, v *volume.Volume, spec *volume.Spec, warn warner) error {
	h, err := readVolumeHeader(v)
	if err != nil {
		return err
	}
	m, err := readMetadata(v, h, warn)
	if err != nil {
		return err
	}
	spec.Size, spec.SectorSize = v.Size()-v.Size()%h.sectorBytes, int(h.sectorBytes)
	spec.UUID, spec.Details = m.id.String(), m.details(h)
	var cipher *sectorcrypt.Cipher
	if m.State != stateDecrypted {
		key, err := m.unlock(keyring, "BitLocker volume "+v.String())
		if err != nil {
			return err
		}
		if cipher, err = key.cipher(int(h.sectorBytes)); err != nil {
			return err
		}
	}
	l, err := newLayout(v, h, m, cipher, warn)
	if err != nil {
		return err
	}
	spec.Map, spec.Identity = l, spec.UUID
	return nil
}

func (m *metadata) details(h *volumeHeader) []volume.Detail {
	details := []volume.Detail{{Name: "cipher", Value: m.method.String()}, {Name: "state", Value: m.describeState(h)}}
	if m.description != "" {
		details = append(details, volume.Detail{Name: "description", Value: m.description})
	}
	for _, p := range m.protectors {
		details = append(details, volume.Detail{Name: "protector", Value: p.String()})
	}
	return details
}

func (m *metadata) describeState(h *volumeHeader) string {
	switch {
	case m.State == stateDecrypted:
		return "decrypted"
	case h.encryptOnWrite:
		return "encrypt-on-write"
	case m.State == stateEncrypted:
		return "encrypted"
	}
	return fmt.Sprintf("encrypted up to byte %d", m.Watermark)
}
