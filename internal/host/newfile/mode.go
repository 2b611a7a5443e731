package newfile

import (
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const (
	ownerBits = 0o600
	// readWrite is what one class of users may be allowed, in the place of the bits for others.
	readWrite  = 0o6
	groupShift = 3
)

// modeFor returns the mode, before the umask, of a new file in dir that lets in
// nobody but its owner whom one of sources keeps out.
func modeFor(dir string, sources []string) fs.FileMode {
	group, others := uint32(readWrite), uint32(readWrite)
	newGroup := groupOfNewFiles(dir)
	for _, source := range sources {
		var st unix.Stat_t
		// With an access list, the mode does not tell who may read.
		if listBytes, _ := unix.Getxattr(source, "system.posix_acl_access", nil); listBytes > 0 || unix.Stat(source, &st) != nil {
			return ownerBits
		}
		group, others = group&(st.Mode>>groupShift), others&st.Mode
		if st.Gid != newGroup { // then a user may be of either class in either file
			group, others = group&st.Mode, others&(st.Mode>>groupShift)
		}
	}
	return fs.FileMode(ownerBits | group<<groupShift | others)
}

func groupOfNewFiles(dir string) uint32 {
	var st unix.Stat_t
	if unix.Stat(dir, &st) == nil && st.Mode&unix.S_ISGID != 0 {
		return st.Gid
	}
	return uint32(os.Getegid())
}
