// Package kernelfs has the kernel's own drivers mount a guest's file system,
// read-only, for the volumes that browse does not serve itself. It needs root.
//
//	DIR/                         browse's mount, which only its owner may enter
//	    .diskfuse/vm/part1.raw   behind a loop device
//	    part1/                   an empty folder, with that device mounted on it
//
// Nothing is recorded anywhere: Unmount knows the mounts by their loop devices.
package kernelfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// Role is the name under which [Mount] starts this program again, to call [Run].
const Role = "diskfuse-kernel-mount"

const (
	guardFlags = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC
	// ext's superblock may ask for a panic on errors, and it would be the host's.
	extOptions = "errors=remount-ro"
	// releaseTimeout is how long a loop device may keep its file after its mount has gone.
	releaseTimeout = 5 * time.Second
)

// driver is a file system of the kernel's, and options for it.
type driver struct{ name, options string }

// drivers lists what to try for each type. None replays a journal.
var drivers = map[string][]driver{
	"ext2": {{"ext4", "noload," + extOptions}, {"ext2", extOptions}},
	"ext3": {{"ext4", "noload," + extOptions}},
	"ext4": {{"ext4", "noload," + extOptions}},
	// A snapshot, or a clone of the host, has a UUID that is already mounted.
	"xfs": {{"xfs", "norecovery,nouuid"}},
	// The second spelling is for kernels before 5.9.
	"btrfs":    {{"btrfs", "rescue=nologreplay"}, {"btrfs", "nologreplay"}},
	"f2fs":     {{"f2fs", "norecovery"}},
	"vfat":     {{"vfat", "utf8,umask=022"}},
	"exfat":    {{"exfat", "iocharset=utf8,umask=022"}},
	"ntfs":     {{"ntfs3", "iocharset=utf8,umask=022"}},
	"iso9660":  {{"iso9660", "utf8"}},
	"udf":      {{"udf", ""}},
	"hfsplus":  {{"hfsplus", ""}},
	"squashfs": {{"squashfs", ""}},
	"erofs":    {{"erofs", ""}},
}

// Knows reports whether Linux has a driver for a type of file system, as blkid names it.
func Knows(fsType string) bool { return drivers[fsType] != nil }

// Request is a volume to mount.
type Request struct {
	File, Dir  []byte // paths, which need not be UTF-8
	Type       string
	SectorSize int
}

// Mount mounts a volume. Another process does it, since a daemon that waited on
// its own mount could not be killed.
func Mount(req Request) error {
	encoded, err := json.Marshal(req)
	if err != nil {
		return err
	}
	cmd := &exec.Cmd{Path: "/proc/self/exe", Args: []string{Role, string(encoded)}}
	said, err := cmd.CombinedOutput()
	if err != nil && len(said) > 0 {
		return errors.New(strings.TrimPrefix(strings.TrimSpace(string(said)), "diskfuse: "))
	}
	return err
}

// Run is the process that Mount starts.
func Run(args []string) error {
	var req Request
	if err := json.Unmarshal([]byte(strings.Join(args, "")), &req); err != nil {
		return err
	}
	loop, err := attachLoop(string(req.File), req.SectorSize)
	if err != nil {
		return err
	}
	defer func() { _ = loop.Close() }()
	failure := errors.New("this kernel lacks the driver")
	for _, d := range drivers[req.Type] {
		if err := unix.Mount(loop.Name(), string(req.Dir), d.name, guardFlags, d.options); err == nil {
			return nil
		} else if !errors.Is(err, unix.ENODEV) {
			failure = fmt.Errorf("%w (dmesg may say why)", err)
		}
	}
	return failure
}

// Unmount unmounts what Mount made of the files in dir, which comes from
// mounts.Resolve, and waits until the loop devices have let go of them. It does
// all it can. The error wraps mounts.ErrBusy if a mount is in use.
func Unmount(dir string) error {
	outer, mounted, err := mounts.At(dir)
	if !mounted {
		return err
	}
	entries, err := mounts.List()
	for _, entry := range slices.Backward(entries) {
		if backing := loopBacking(entry.Source); strings.HasPrefix(backing, dir+"/") && isInside(entry, outer, entries) {
			err = errors.Join(err, release(entry, backing))
		}
	}
	return err
}

// isInside reports whether entry was mounted within outer. Paths cannot tell, as
// outer may hide older mounts below its folder.
func isInside(entry, outer mounts.Entry, entries []mounts.Entry) bool {
	for range entries { // the root may be its own parent
		if entry.ParentID == outer.ID {
			return true
		}
		parent := slices.IndexFunc(entries, func(e mounts.Entry) bool { return e.ID == entry.ParentID })
		if parent < 0 {
			break
		}
		entry = entries[parent]
	}
	return false
}

func release(entry mounts.Entry, backing string) error {
	if top, _, err := mounts.At(entry.Dir); err != nil {
		return err
	} else if top.ID != entry.ID {
		return fmt.Errorf("%s: %w; unmount what is mounted over it, then try again", entry.Dir, mounts.ErrBusy)
	}
	if err := mounts.Unmount(entry.Dir); err != nil {
		return err
	}
	for deadline := time.Now().Add(releaseTimeout); loopBacking(entry.Source) == backing; time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("%s: %w; it is still mounted elsewhere, by a bind mount or in a container", entry.Dir, mounts.ErrBusy)
		}
	}
	return nil
}
