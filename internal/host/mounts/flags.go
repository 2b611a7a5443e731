package mounts

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// DefaultPermissions is the FUSE option that has the kernel check modes.
const DefaultPermissions = "default_permissions"

// Flag is an option of mount(8) that the kernel enforces for any file system.
type Flag struct {
	Name, Opposite string
	bit            uintptr
}

// KnownFlags lists the flags that a mount can be given.
var KnownFlags = []Flag{
	{"sync", "async", unix.MS_SYNCHRONOUS},
	{"dirsync", "nodirsync", unix.MS_DIRSYNC},
	{"noexec", "exec", unix.MS_NOEXEC},
	{"nosymfollow", "symfollow", unix.MS_NOSYMFOLLOW},
}

// Flags returns the flags for mount(2), which always include nosuid and nodev.
func Flags(readOnly bool, names []string) (uintptr, error) {
	bits := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if readOnly {
		bits |= unix.MS_RDONLY
	}
	for _, name := range names {
		i := slices.IndexFunc(KnownFlags, func(f Flag) bool { return f.Name == name })
		if i < 0 {
			return 0, fmt.Errorf("there is no mount flag %q", name)
		}
		bits |= KnownFlags[i].bit
	}
	return bits, nil
}
