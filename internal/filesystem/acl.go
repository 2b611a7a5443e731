package filesystem

import (
	"encoding/binary"
	"math"
)

// The names under which Linux shows POSIX access control lists.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

// The tags of the entries that name a user or a group.
const (
	aclUser  = 0x02
	aclGroup = 0x08
)

const aclVersion = 2

// ACLEntry is one entry of a POSIX access control list.
type ACLEntry struct {
	Tag, Permissions uint16
	ID               uint32
}

// HasID reports whether the entry is for a named user or group.
func (e ACLEntry) HasID() bool { return e.Tag == aclUser || e.Tag == aclGroup }

// EncodeACL returns the attribute's value as Linux shows it.
func EncodeACL(entries []ACLEntry) []byte {
	b := binary.LittleEndian.AppendUint32(nil, aclVersion)
	for _, e := range entries {
		if !e.HasID() {
			e.ID = math.MaxUint32
		}
		b = binary.LittleEndian.AppendUint16(b, e.Tag)
		b = binary.LittleEndian.AppendUint16(b, e.Permissions)
		b = binary.LittleEndian.AppendUint32(b, e.ID)
	}
	return b
}
