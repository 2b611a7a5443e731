package md

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

const (
	reservedBytes = 64 << 10

	minorSteady    = 90
	minorReshaping = 91

	stateClean      = 1 << 0
	diskFaulty      = 1 << 0
	diskInSync      = 1 << 2
	diskWriteMostly = 1 << 9
)

// superblock0 is metadata 0.90, as a little-endian machine writes it.
type superblock0 struct {
	Magic, Major, Minor uint32
	_                   [2]uint32
	UUID0               uint32
	_                   uint32
	Level               int32
	UsedKiB             uint32
	_                   uint32
	RAIDDisks           uint32
	PreferredMinor      uint32
	_                   uint32
	UUID1, UUID2, UUID3 uint32
	_                   [17]uint32
	State               uint32
	_                   [4]uint32
	Checksum            uint32
	Events              uint64
	_                   [23]uint32
	Layout, ChunkBytes  uint32
	_                   [62]uint32
	Disks               [27]descriptor
	ThisDisk            descriptor
}

type descriptor struct {
	Number      uint32
	_           [2]uint32
	Role, State uint32
	_           [27]uint32
}

func version0At(deviceBytes int64) int64 { return deviceBytes&^(reservedBytes-1) - reservedBytes }

func (m *member) parseVersion0(raw []byte) (mine bool, err error) {
	var sb superblock0
	_, _ = binary.Decode(raw, le, &sb) // it has just superblockBytes
	m.usedBytes = int64(sb.UsedKiB) << 10
	switch {
	case sb.Major != 0 || m.endsWithMember():
		return false, nil
	// Architectures have differed in how they fold the sum, but agree at 16 bits.
	case sumWords(raw, sb.Checksum)%0xffff != sb.Checksum%0xffff:
		return false, errChecksum
	case sb.Minor != minorSteady && sb.Minor != minorReshaping || int(sb.RAIDDisks) > len(sb.Disks) || int(sb.ThisDisk.Number) >= len(sb.Disks):
		return false, errMalformed
	}
	m.arrayUUID = fmt.Sprintf("%08x-%04x-%04x-%04x-%04x%08x", sb.UUID0, sb.UUID1>>16, sb.UUID1&0xffff, sb.UUID2>>16, sb.UUID2&0xffff, sb.UUID3)
	m.arrayName = fmt.Sprint("md", sb.PreferredMinor)
	m.shape = shape{raid.Level(sb.Level), sb.Layout, int64(sb.ChunkBytes), int(sb.RAIDDisks)}
	if m.level == 0 {
		m.layout = raid.ZonesUnknown
	}
	m.events, m.dirty = sb.Events, sb.State&stateClean == 0
	if sb.Minor == minorReshaping {
		m.refusal = errReshaping
	}
	for _, disk := range sb.Disks {
		role := noRole
		if disk.State&(diskFaulty|diskInSync) == diskInSync {
			role = int(disk.Role)
		}
		m.roles = append(m.roles, role)
	}
	m.number, m.deviceID, m.dataBytes = int(sb.ThisDisk.Number), fmt.Sprint(sb.ThisDisk.Number), m.superblockAt
	m.writeMostly = sb.ThisDisk.State&diskWriteMostly != 0
	return true, nil
}

// endsWithMember reports whether the superblock is that of the last partition.
// This version does not record where it lies, so it fits the whole disk too.
func (m *member) endsWithMember() bool {
	return slices.ContainsFunc(m.Parts, func(part *volume.Volume) bool {
		at := version0At(part.Size())
		return part.Partition.Offset+at == m.superblockAt && !part.Partition.CutShort && m.usedBytes <= at
	})
}
