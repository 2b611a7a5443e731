package lvm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	sectorBytes  = 512
	labelSectors = 4
	labelID      = "LABELONE"
	labelType    = "LVM2 001"
	areaMagic    = " LVM2 x[5A%r0N*>"
	maxAreas     = 2

	locationIgnored = 1 // set by pvchange --metadataignore
	extensionInUse  = 1

	// A default metadata area has 1 MiB.
	maxTextBytes = 16 << 20
	maxScanBytes = 128 << 20
)

var le = binary.LittleEndian

type labelHeader struct {
	ID     [8]byte
	Sector uint64
	CRC    uint32 // of the rest of the sector
	Offset uint32 // of the pvHeader
	Type   [8]byte
}

// pvHeader is followed by a list of data areas, a list of metadata areas and,
// in newer labels, a pvExtension. Each list ends with an offset of 0.
type pvHeader struct {
	UUID        [32]byte
	DeviceBytes uint64
}

type pvExtension struct{ Version, Flags uint32 }

// area is a range of a device, in bytes.
type area struct{ Offset, Size uint64 }

type areaHeader struct {
	CRC     uint32 // of the rest of the sector
	Magic   [16]byte
	Version uint32
	Area    area
	Text    textLocation // of the committed text
}

type textLocation struct {
	Offset, Size uint64 // bytes, from the start of the area
	CRC, Flags   uint32
}

// physicalVolume is a device with a sound label.
type physicalVolume struct {
	*volume.Volume
	assembled bool
	id        string // without dashes
	inUse     bool   // the label says that it is in some group
	orphan    bool   // a metadata area says that it is in none
	group     *group // its newest sound metadata, if it has any
}

// checksum is CRC-32 with LVM's initial value and no final inversion.
func checksum(b []byte) uint32 {
	return ^crc32.Update(^uint32(0xf597a6cf), crc32.IEEETable, b)
}

func (pv *physicalVolume) device() *volume.Volume { return pv.Volume }

func (pv *physicalVolume) read(buf []byte, off uint64) error {
	return rangemap.ReadFull(pv.Volume, buf, int64(off))
}

// readPV returns nil for a device that is no usable physical volume.
func (s *scanner) readPV(device *volume.Volume) *physicalVolume {
	pv := &physicalVolume{Volume: device}
	sector := make([]byte, sectorBytes)
	// The label is nearly always in sector 1.
	for _, number := range [labelSectors]uint64{1, 0, 2, 3} {
		if device.Size() < int64(number+1)*sectorBytes {
			continue
		}
		if err := pv.read(sector, number*sectorBytes); err != nil {
			s.warn("%s: cannot look for an LVM label: %v", device, err)
			return nil
		}
		var label labelHeader
		_, _ = binary.Decode(sector, le, &label) // fits a sector
		if string(label.ID[:]) != labelID || string(label.Type[:]) != labelType || label.Sector != number {
			continue
		}
		areas, err := pv.parseLabel(label, sector)
		if err != nil {
			s.warn("%s: the LVM label %v, so the device is left out; repair it with pvck", device, err)
			return nil
		}
		s.readAreas(pv, areas)
		return pv
	}
	return nil
}

// parseLabel returns the metadata areas.
func (pv *physicalVolume) parseLabel(label labelHeader, sector []byte) ([]area, error) {
	if checksum(sector[20:]) != label.CRC {
		return nil, errors.New("fails its checksum")
	}
	malformed := errors.New("is malformed")
	r := bytes.NewReader(sector[min(label.Offset, sectorBytes):])
	var header pvHeader
	if binary.Read(r, le, &header) != nil {
		return nil, malformed
	}
	pv.id = string(header.UUID[:])
	var lists [2][]area
	for i := range lists {
		for {
			var a area
			if binary.Read(r, le, &a) != nil {
				return nil, malformed
			}
			if a.Offset == 0 {
				break
			}
			lists[i] = append(lists[i], a)
		}
	}
	if len(lists[1]) > maxAreas {
		return nil, malformed
	}
	var extension pvExtension
	if binary.Read(r, le, &extension) == nil {
		pv.inUse = extension.Flags&extensionInUse != 0
	}
	return lists[1], nil
}

// readAreas finds the newest sound metadata on a physical volume.
func (s *scanner) readAreas(pv *physicalVolume, areas []area) {
	var loaded textLocation
	for _, a := range areas {
		location, err := pv.readAreaHeader(a)
		var g *group
		switch {
		case err != nil:
		case location.Flags&locationIgnored != 0:
		case location.Offset == 0:
			pv.orphan = true
		case pv.group != nil && location.Size == loaded.Size && location.CRC == loaded.CRC:
			// The usual second copy has nothing to add.
		default:
			g, err = s.readGroup(pv, a, location)
		}
		if err != nil {
			s.warn("%s: the LVM metadata at offset %d is not used: %v; examine it with pvck", pv, a.Offset, err)
		} else if g != nil && (pv.group == nil || g.seqno > pv.group.seqno) {
			pv.group, loaded = g, location
		}
	}
}

func (pv *physicalVolume) readAreaHeader(a area) (textLocation, error) {
	if size := uint64(pv.Size()); a.Size < sectorBytes || a.Offset > size || a.Size > size-a.Offset {
		return textLocation{}, errors.New("its area does not fit the device")
	}
	sector := make([]byte, sectorBytes)
	if err := pv.read(sector, a.Offset); err != nil {
		return textLocation{}, err
	}
	var header areaHeader
	_, _ = binary.Decode(sector, le, &header) // fits a sector
	switch {
	case checksum(sector[4:]) != header.CRC:
		return textLocation{}, errors.New("its header fails its checksum")
	case string(header.Magic[:]) != areaMagic || header.Version != 1 || header.Area.Offset != a.Offset:
		return textLocation{}, errors.New("its header is malformed")
	}
	return header.Text, nil
}

func (s *scanner) readGroup(pv *physicalVolume, a area, location textLocation) (*group, error) {
	switch {
	case location.Offset < sectorBytes || location.Offset >= a.Size || location.Size > a.Size-sectorBytes:
		return nil, errors.New("its text does not fit its area")
	case location.Size > maxTextBytes:
		return nil, fmt.Errorf("its text is over the limit of %d MiB", maxTextBytes>>20)
	case int64(location.Size) > s.budget:
		return nil, fmt.Errorf("the texts of all devices are over the limit of %d MiB", maxScanBytes>>20)
	}
	s.budget -= int64(location.Size)
	raw := make([]byte, location.Size)
	beforeWrap := min(location.Size, a.Size-location.Offset)
	if err := pv.read(raw[:beforeWrap], a.Offset+location.Offset); err != nil {
		return nil, err
	}
	if err := pv.read(raw[beforeWrap:], a.Offset+sectorBytes); err != nil {
		return nil, err
	}
	if checksum(raw) != location.CRC {
		return nil, errors.New("its text fails its checksum")
	}
	text := string(raw)
	g := s.parsed[text]
	if g == nil {
		var err error
		if g, err = parseGroup(text); err != nil {
			return nil, err
		}
		s.parsed[text] = g
	}
	if !g.lists(pv.id) {
		return nil, errors.New("it does not list this physical volume")
	}
	return g, nil
}
