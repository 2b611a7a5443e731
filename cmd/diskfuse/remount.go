package main

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// remount changes what the kernel enforces. The daemon keeps the images as it
// opened them, so options for it, which mount(8) repeats from fstab, do nothing.
func remount(dir string, options mountOptions) error {
	entry, mounted, err := ourMount(dir)
	if err != nil {
		return err
	} else if !mounted {
		return fmt.Errorf("%s: diskfuse has nothing mounted there", dir)
	}
	wasReadOnly := slices.Contains(entry.Options, "ro")
	if options.writable && wasReadOnly && !hasWritableFile(entry.Dir) {
		return fmt.Errorf("%s: its images were opened read-only; unmount it, and mount it again to write", dir)
	}
	names := slices.DeleteFunc(options.kernel, func(name string) bool { return name == mounts.DefaultPermissions })
	flags, err := mounts.Flags(options.readOnly || wasReadOnly && !options.writable, names)
	if err != nil {
		return err
	}
	if err := unix.Mount("", entry.Dir, "", flags|unix.MS_REMOUNT, ""); err != nil {
		return fmt.Errorf("%s: cannot remount: %w", dir, err)
	}
	if options.readOnly && !wasReadOnly {
		return syncMount(entry)
	}
	return nil
}

// hasWritableFile reports whether the daemon shows any disk as writable, as it
// does whatever the mount's flags are.
func hasWritableFile(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return slices.ContainsFunc(entries, func(e os.DirEntry) bool {
		info, err := e.Info()
		return err == nil && info.Mode().IsRegular() && info.Mode()&0o200 != 0
	})
}
