package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/host/daemon"
)

// Options that mount(8) passes on, and that mean nothing to this file system.
var ignoredMountOptions = []string{
	"defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "nofail", "_netdev", "comment",
	"dev", "nodev", "suid", "nosuid", "exec", "noexec", "async", "atime", "noatime", "nodiratime", "relatime", "strictatime", "lazytime",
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
	flags, err := mountFlags(options, sloppy)
	if err != nil || fake {
		return err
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

func mountFlags(options []string, sloppy bool) (flags []string, err error) {
	var known []string
	for _, flag := range mountCommand().Flags {
		known = append(known, flag.Names()[0])
	}
	var readOnly, writable, overlay bool
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		flag := strings.ReplaceAll(name, "_", "-")
		overlay = overlay || name == "overlay"
		switch {
		case name == "ro" || name == "rw":
			readOnly, writable = name == "ro", name == "rw"
		case slices.Contains(ignoredMountOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		case slices.Contains(known, flag) && flag != "foreground" && hasValue:
			flags = append(flags, "--"+flag+"="+strings.Trim(value, `"`))
		case slices.Contains(known, flag) && flag != "foreground":
			flags = append(flags, "--"+flag)
		case !sloppy:
			return nil, usageError{"mount", fmt.Sprintf("there is no mount option %q: each is a flag without its dashes", name)}
		}
	}
	if readOnly && overlay {
		return nil, usageError{"mount", "an overlay is writable, so it cannot go with ro; to read one, mount the overlay itself"}
	}
	if writable && !slices.Contains(flags, "--salvage") {
		flags = append(flags, "--rw")
	}
	return flags, nil
}
