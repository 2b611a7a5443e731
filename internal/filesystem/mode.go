package filesystem

import (
	"io/fs"

	"golang.org/x/sys/unix"
)

type modePair struct {
	unix uint32
	mode fs.FileMode
}

var (
	fileTypes = []modePair{
		{unix.S_IFREG, 0}, {unix.S_IFDIR, fs.ModeDir}, {unix.S_IFLNK, fs.ModeSymlink},
		{unix.S_IFBLK, fs.ModeDevice}, {unix.S_IFCHR, fs.ModeDevice | fs.ModeCharDevice},
		{unix.S_IFIFO, fs.ModeNamedPipe}, {unix.S_IFSOCK, fs.ModeSocket},
	}
	specialBits = []modePair{{unix.S_ISUID, fs.ModeSetuid}, {unix.S_ISGID, fs.ModeSetgid}, {unix.S_ISVTX, fs.ModeSticky}}
)

// ModeOf converts a mode as Unix stores it, and reports whether its type exists.
func ModeOf(stored uint32) (fs.FileMode, bool) {
	mode := fs.FileMode(stored).Perm()
	for _, bit := range specialBits {
		if stored&bit.unix != 0 {
			mode |= bit.mode
		}
	}
	for _, t := range fileTypes {
		if stored&unix.S_IFMT == t.unix {
			return mode | t.mode, true
		}
	}
	return 0, false
}

// UnixMode is the reverse of [ModeOf].
func UnixMode(mode fs.FileMode) uint32 {
	stored := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			stored |= bit.unix
		}
	}
	for _, t := range fileTypes {
		if mode.Type() == t.mode {
			stored |= t.unix
		}
	}
	return stored
}
