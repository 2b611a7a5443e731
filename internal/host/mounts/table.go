// Package mounts reads the kernel's mount table and unmounts, as root or as an
// ordinary user. It asks no mounted file system anything, so it also works on
// FUSE mounts whose daemon has died or that belong to someone else.
package mounts

import (
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Entry is one mount.
type Entry struct {
	ID, ParentID      int
	Dir, Type, Source string
	Major, Minor      uint32
	// Options holds the mount's own options, then those of its file system.
	Options []string
}

// Device returns the number that all mounts of the entry's file system share.
func (e Entry) Device() uint64 { return unix.Mkdev(e.Major, e.Minor) }

// Of returns a mount, among those that this process can see, of the file system with a device number.
func Of(device uint64) (Entry, bool) {
	entries, _ := List()
	if i := slices.IndexFunc(entries, func(e Entry) bool { return e.Device() == device }); i >= 0 {
		return entries[i], true
	}
	return Entry{}, false
}

// List returns the mounts that this process can see.
func List() ([]Entry, error) {
	infos, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("reading the mount table (is /proc mounted?): %w", err)
	}
	entries := make([]Entry, len(infos))
	for i, info := range infos {
		entries[i] = Entry{
			ID: info.ID, ParentID: info.Parent,
			Dir: info.Mountpoint, Type: info.FSType, Source: info.Source,
			Major: uint32(info.Major), Minor: uint32(info.Minor),
			Options: strings.Split(info.Options+","+info.VFSOptions, ","),
		}
	}
	return entries, nil
}

// Resolve returns the absolute, symlink-free path of dir, as the mount table
// spells it.
func Resolve(dir string) (string, error) {
	// A final "." would be looked up inside the mount.
	path := dir
	for strings.HasSuffix(path, "/.") || strings.HasSuffix(path, "/./") {
		path = path[:strings.LastIndexByte(path, '.')]
	}
	// Unlike stat, O_PATH sends no request to the file system it arrives at.
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &fs.PathError{Op: "resolve", Path: dir, Err: err}
	}
	defer func() { _ = unix.Close(fd) }()
	resolved, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
	if err != nil {
		return "", fmt.Errorf("resolve %s (is /proc mounted?): %w", dir, err)
	}
	return resolved, nil
}

// At returns the topmost mount at dir, which must come from Resolve.
func At(dir string) (Entry, bool, error) {
	entries, err := List()
	if err != nil {
		return Entry{}, false, err
	}
	stack := slices.DeleteFunc(entries, func(e Entry) bool { return e.Dir != dir })
	// A moved mount keeps its place in the table, so order alone does not tell.
	for _, e := range slices.Backward(stack) {
		covers := func(above Entry) bool { return above.ParentID == e.ID && above.ID != e.ID }
		if !slices.ContainsFunc(stack, covers) {
			return e, true, nil
		}
	}
	return Entry{}, false, nil
}
