package md

import (
	"encoding/binary"
	"errors"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

const (
	magic           = 0xa92b4efc
	sectorBytes     = 512
	superblockBytes = 4096
	// maxSectors bounds every size and offset, so that sums cannot overflow.
	maxSectors = 1 << 51

	noRole = -1
)

var (
	le = binary.LittleEndian

	errChecksum  = errors.New("fails its checksum")
	errMalformed = errors.New("is malformed")
)

// shape is what all the members of an array must agree on.
type shape struct {
	level      raid.Level
	layout     uint32
	chunkBytes int64
	members    int
}

// member is a volume with a sound superblock of any version.
type member struct {
	*volume.Volume
	version      string
	superblockAt int64

	// These are of the array, as it was when this member was last written to.
	arrayUUID, arrayName string
	shape
	usedBytes int64 // of each member
	events    uint64
	// roles gives the place in the array of each device number, or noRole.
	roles     []int
	dirty     bool
	journaled bool
	// refusal says why the array cannot be read, whatever members there are.
	refusal error

	// These are of the member itself.
	number            int
	deviceID          string // equal for copies of one member
	dataAt, dataBytes int64
	rebuilding        bool
	writeMostly       bool
	bad               []rangemap.Span
}

// roleOf returns the place that this member's superblock gives to another.
func (m *member) roleOf(other *member) int {
	if other.number >= len(m.roles) || m.roles[other.number] >= m.members {
		return noRole
	}
	return m.roles[other.number]
}

// readMember returns nil, and no error, for a volume with no superblock.
func readMember(v *volume.Volume) (found *member, err error) {
	raw := make([]byte, superblockBytes)
	for _, place := range []struct {
		version string
		at      int64
		parse   func(*member, []byte) (mine bool, err error)
	}{
		{"1.1", 0, (*member).parseVersion1},
		{"1.2", superblockBytes, (*member).parseVersion1},
		{"1.0", v.Size()&^(superblockBytes-1) - 2*superblockBytes, (*member).parseVersion1},
		{"0.90", version0At(v.Size()), (*member).parseVersion0},
	} {
		if rangemap.ReadFull(v, raw, place.at) != nil || le.Uint32(raw) != magic {
			continue
		}
		m := &member{Volume: v, version: place.version, superblockAt: place.at}
		mine, fault := place.parse(m, raw)
		if fault != nil {
			err = fault
		} else if mine && (found == nil || !found.contains(m)) {
			found = m
		}
	}
	if found != nil {
		return found, nil
	}
	return nil, err
}

// contains reports whether another superblock on the same volume is only a part
// of m's data, as when one array is a member of another.
func (m *member) contains(other *member) bool {
	end := m.dataAt + m.dataBytes
	return m.dataAt <= other.superblockAt && other.superblockAt < end && end <= m.Size()
}

// sumWords adds up the words of a superblock, but for the checksum's own, and then the carries.
func sumWords(raw []byte, checksum uint32) uint32 {
	sum := -uint64(checksum)
	for ; len(raw) >= 4; raw = raw[4:] {
		sum += uint64(le.Uint32(raw))
	}
	if len(raw) == 2 {
		sum += uint64(le.Uint16(raw))
	}
	return uint32(sum) + uint32(sum>>32)
}
