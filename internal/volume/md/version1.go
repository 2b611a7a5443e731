package md

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

const (
	featureRecovering  = 1 << 1
	featureReshaping   = 1 << 2
	featureBadBlocks   = 1 << 3
	featureJournal     = 1 << 9
	featureRAID0Layout = 1 << 12
	// The rest are about bitmaps and logs, which do not move the data.
	knownFeatures = 1<<13 - 1

	deviceWriteMostly = 1 << 0

	rolesAt = 256
	// From firstSpecialRole on, a device is a journal, faulty or spare.
	firstSpecialRole = 0xff00

	maxBadLogSectors = 8
	badLengthBits    = 10
	maxBadShift      = 20
)

// superblock1 is metadata 1.x. A role of 16 bits follows for each device number.
type superblock1 struct {
	Magic, Major, Features uint32
	_                      uint32
	ArrayUUID              [16]byte
	ArrayName              [32]byte
	_                      uint64
	Level                  int32
	Layout                 uint32
	UsedSectors            uint64
	ChunkSectors           uint32
	RAIDDisks              uint32
	_                      [32]byte

	DataSector, DataSectors uint64
	SuperblockSector        uint64
	_                       uint64
	Number                  uint32
	_                       uint32
	DeviceUUID              [16]byte
	DeviceFlags             uint8
	BadShift                uint8
	BadLogSectors           uint16
	BadLogSector            int32 // from the superblock

	_            uint64
	Events       uint64
	ResyncSector uint64 // all ones when the array is clean
	Checksum     uint32
	Devices      uint32
}

func (m *member) parseVersion1(raw []byte) (mine bool, err error) {
	var sb superblock1
	_, _ = binary.Decode(raw, le, &sb) // it is shorter than superblockBytes
	switch {
	case sb.Major != 1 || sb.SuperblockSector != uint64(m.superblockAt/sectorBytes):
		return false, nil
	case sb.Devices > (superblockBytes-rolesAt)/2:
		return false, errMalformed
	case sumWords(raw[:rolesAt+2*sb.Devices], sb.Checksum) != sb.Checksum:
		return false, errChecksum
	case max(sb.UsedSectors, sb.DataSector, sb.DataSectors) > maxSectors:
		return false, errMalformed
	case sb.RAIDDisks > raid.MaxMembers:
		return false, fmt.Errorf("is over the limit of %d members", raid.MaxMembers)
	}
	id := sb.ArrayUUID
	m.arrayUUID, m.arrayName = fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:]), sb.name()
	m.shape = shape{raid.Level(sb.Level), sb.Layout, int64(sb.ChunkSectors) * sectorBytes, int(sb.RAIDDisks)}
	if m.level == 0 && sb.Features&featureRAID0Layout == 0 {
		m.layout = raid.ZonesUnknown
	}
	m.usedBytes, m.events = int64(sb.UsedSectors)*sectorBytes, sb.Events
	m.dirty, m.journaled = sb.ResyncSector != math.MaxUint64, sb.Features&featureJournal != 0
	if unknown := sb.Features &^ knownFeatures; unknown != 0 {
		m.refusal = fmt.Errorf("it has unknown features (%#x); assemble it with mdadm on loop devices", unknown)
	} else if sb.Features&featureReshaping != 0 {
		m.refusal = errReshaping
	}
	for entry := range slices.Chunk(raw[rolesAt:][:2*sb.Devices], 2) {
		role := int(le.Uint16(entry))
		if role >= firstSpecialRole {
			role = noRole
		}
		m.roles = append(m.roles, role)
	}
	m.number, m.deviceID = int(sb.Number), fmt.Sprint(sb.Number, sb.DeviceUUID)
	m.dataAt, m.dataBytes = int64(sb.DataSector)*sectorBytes, int64(sb.DataSectors)*sectorBytes
	m.rebuilding, m.writeMostly = sb.Features&featureRecovering != 0, sb.DeviceFlags&deviceWriteMostly != 0
	if sb.Features&featureBadBlocks != 0 {
		err = m.readBadBlocks(&sb)
	}
	return true, err
}

// name returns what the array is called in /dev: "host:root" is root, and "host:0" is md0.
func (sb *superblock1) name() string {
	stored, _, _ := bytes.Cut(sb.ArrayName[:], []byte{0})
	name := string(stored[bytes.IndexByte(stored, ':')+1:])
	if isNumber(name) {
		return "md" + name
	}
	return name
}

// readBadBlocks reads the log of ranges that writes have passed by.
func (m *member) readBadBlocks(sb *superblock1) error {
	if sb.BadLogSectors > maxBadLogSectors || sb.BadShift > maxBadShift {
		return errMalformed
	}
	log := make([]byte, int(sb.BadLogSectors)*sectorBytes)
	if err := rangemap.ReadFull(m.Volume, log, m.superblockAt+int64(sb.BadLogSector)*sectorBytes); err != nil {
		return fmt.Errorf("has a list of bad blocks that cannot be read (%w)", err)
	}
	for raw := range slices.Chunk(log, 8) {
		entry := le.Uint64(raw)
		if entry == math.MaxUint64 {
			break
		}
		first, count := int64(entry>>badLengthBits), int64(entry&(1<<badLengthBits-1))
		if first > maxSectors>>sb.BadShift {
			return errMalformed
		}
		start := first<<sb.BadShift*sectorBytes - m.dataAt
		m.bad = append(m.bad, rangemap.Span{Start: start, End: start + count<<sb.BadShift*sectorBytes})
	}
	return nil
}
