package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// Options that mount(8) passes on, and that mean nothing to this file system.
// The last are FUSE's own, which it takes from the mount table for a remount.
var ignoredMountOptions = []string{
	"defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "nofail", "_netdev", "comment",
	"dev", "nodev", "suid", "nosuid", "silent", "loud", "iversion", "noiversion", "nomand", "seclabel",
	"atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime", "lazytime", "nolazytime",
	"user_id", "group_id", "max_read",
}

// kernelFlag is the mount command's hidden flag for an option that the kernel enforces.
const kernelFlag = "mount-flag"

// mountOptions is what the list after -o asks for.
type mountOptions struct {
	flags  []string // of the mount command
	kernel []string // for fusefs.Options.MountFlags

	readOnly, writable, remount bool
}

// isMountHelper reports whether mount(8) runs this program. For the type
// fuse.diskfuse it may do so through mount.fuse, which runs
//
//	diskfuse IMAGE DIR -o OPTIONS
func isMountHelper(args []string) bool {
	return strings.HasPrefix(filepath.Base(args[0]), "mount.") || len(args) == 5 && args[3] == "-o" && newApp().Command(args[1]) == nil
}

// runMountHelper is mount.diskfuse, which mount(8) runs as
//
//	mount.diskfuse IMAGE DIR [-sfnv] [-o OPTIONS] [-t TYPE]
//
// Each option is a flag of the mount command without its dashes.
func runMountHelper(args []string) error {
	var paths, options []string
	var sloppy, fake bool
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "-o" && i+1 < len(args):
			i++
			options = append(options, splitMountOptions(args[i])...)
		case arg == "-t":
			i++
		case strings.HasPrefix(arg, "-") && strings.Trim(arg[1:], "sfnv") == "":
			sloppy, fake = sloppy || strings.Contains(arg, "s"), fake || strings.Contains(arg, "f")
		case strings.HasPrefix(arg, "-"):
			return usageError{"mount", fmt.Sprintf("the mount helper does not take %s", arg)}
		default:
			paths = append(paths, arg)
		}
	}
	if len(paths) != 2 {
		return usageError{"mount", "the mount helper takes IMAGE DIR [-o OPTIONS]"}
	}
	parsed, err := parseMountOptions(options, sloppy)
	if err != nil || fake {
		return err
	}
	if parsed.remount {
		return remount(paths[1], parsed)
	}
	flags := parsed.flags
	for _, name := range parsed.kernel {
		flags = append(flags, "--"+kernelFlag+"="+name)
	}
	// mount(8) prints nothing when it succeeds.
	if null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0); err == nil {
		os.Stdout = null
	}
	err = run(slices.Concat([]string{"mount"}, flags, []string{"--"}, paths))
	if errors.Is(err, daemon.ErrReported) && slices.Contains(flags, "--rw") {
		messages.warn(errors.New("mount(8) asked for writing; give -o ro if you only want to read"))
	}
	return err
}

// splitMountOptions splits at the commas outside double quotes.
func splitMountOptions(list string) []string {
	quoted := false
	return strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
}

func parseMountOptions(options []string, sloppy bool) (o mountOptions, err error) {
	var known []string
	for _, flag := range mountCommand().VisibleFlags() {
		known = append(known, flag.Names()[0])
	}
	overlay := false
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		flag := strings.ReplaceAll(name, "_", "-")
		overlay = overlay || name == "overlay"
		switch {
		case name == "ro" || name == "rw":
			o.readOnly, o.writable = name == "ro", name == "rw"
		case name == "remount":
			o.remount = true
		case o.takeKernelOption(name):
		case slices.Contains(ignoredMountOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		case slices.Contains(known, flag) && flag != "foreground" && hasValue:
			o.flags = append(o.flags, "--"+flag+"="+strings.Trim(value, `"`))
		case slices.Contains(known, flag) && flag != "foreground":
			o.flags = append(o.flags, "--"+flag)
		case !sloppy:
			return o, usageError{"mount", fmt.Sprintf("there is no mount option %q: each is a flag without its dashes", name)}
		}
	}
	if o.readOnly && overlay && !o.remount {
		return o, usageError{"mount", "an overlay is writable, so it cannot go with ro; to read one, mount the overlay itself"}
	}
	if o.writable && !slices.Contains(o.flags, "--salvage") {
		o.flags = append(o.flags, "--rw")
	}
	return o, nil
}

// takeKernelOption reports whether name sets or clears something that the kernel enforces.
func (o *mountOptions) takeKernelOption(name string) bool {
	if name == mounts.DefaultPermissions {
		o.kernel = append(o.kernel, name)
		return true
	}
	for _, flag := range mounts.KnownFlags {
		switch name {
		case flag.Name:
			o.kernel = append(o.kernel, name)
			return true
		case flag.Opposite:
			o.kernel = slices.DeleteFunc(o.kernel, func(set string) bool { return set == flag.Name })
			return true
		}
	}
	return false
}
