package xfs

import (
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// XFS stores an ACL as a count and then entries.
const (
	aclCountBytes    = 4
	aclEntryBytes    = 12
	aclTagAt         = 0
	aclIDAt          = 4
	aclPermissionsAt = 8
)

var aclNames = map[string]string{
	"trusted.SGI_ACL_FILE":    filesystem.AccessACL,
	"trusted.SGI_ACL_DEFAULT": filesystem.DefaultACL,
}

// linuxACL converts an ACL to the form that getxattr returns.
func (in *inode) linuxACL(value rangemap.Source) ([]byte, error) {
	stored := make([]byte, value.Size())
	if err := rangemap.ReadFull(value, stored, 0); err != nil {
		return nil, err
	}
	if len(stored) < aclCountBytes || int64(len(stored)) != aclCountBytes+int64(be.Uint32(stored))*aclEntryBytes {
		return nil, in.damaged("has a broken ACL")
	}
	var entries []filesystem.ACLEntry
	for entry := range slices.Chunk(stored[aclCountBytes:], aclEntryBytes) {
		entries = append(entries, filesystem.ACLEntry{
			Tag: uint16(be.Uint32(entry[aclTagAt:])), ID: be.Uint32(entry[aclIDAt:]), Permissions: be.Uint16(entry[aclPermissionsAt:]),
		})
	}
	return filesystem.EncodeACL(entries), nil
}
