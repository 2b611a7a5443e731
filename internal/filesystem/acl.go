package filesystem

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"
)

// The names under which Linux shows POSIX access control lists.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

// The tags of the entries.
const (
	aclOwner       = 0x01
	aclUser        = 0x02
	aclOwningGroup = 0x04
	aclGroup       = 0x08
	aclMask        = 0x10
	aclOther       = 0x20
)

var aclTagNames = map[uint16]string{aclOwner: "user", aclUser: "user", aclOwningGroup: "group", aclGroup: "group", aclMask: "mask", aclOther: "other"}

const (
	aclVersion     = 2
	aclHeaderBytes = 4
	aclEntryBytes  = 8
)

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

// ACLText returns what EncodeACL made in the form that setfacl reads, and whether it is sound.
func ACLText(value []byte) (string, bool) {
	if len(value)%aclEntryBytes != aclHeaderBytes || binary.LittleEndian.Uint32(value) != aclVersion {
		return "", false
	}
	var entries []string
	for b := range slices.Chunk(value[aclHeaderBytes:], aclEntryBytes) {
		e, id := ACLEntry{binary.LittleEndian.Uint16(b), binary.LittleEndian.Uint16(b[2:]), binary.LittleEndian.Uint32(b[4:])}, ""
		if aclTagNames[e.Tag] == "" {
			return "", false
		}
		if e.HasID() {
			id = fmt.Sprint(e.ID)
		}
		permissions := fs.FileMode(e.Permissions).Perm().String()
		entries = append(entries, aclTagNames[e.Tag]+":"+id+":"+permissions[len(permissions)-len("rwx"):])
	}
	return strings.Join(entries, ","), len(entries) > 0
}
