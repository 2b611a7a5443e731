// Package guest mounts the file systems inside a disk, read-only, and unmounts
// them again. It is the second half of the browse command:
//
//	DIR/.diskfuse/          diskfuse's own mount, made first and removed last
//	    vm/part1.raw        a Volume's File
//	DIR/part1/              a real folder, with that volume mounted on it
//
// Nothing is recorded anywhere: Unmount recognises the mounts by their place,
// their flags and their source.
//
// Two drivers are served by this same program, started again under another
// name; importing the package is all that they need.
package guest

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// RawDir is the folder inside DIR where the raw files are mounted.
const RawDir = ".diskfuse"

// Volume is a raw file that may hold a file system.
type Volume struct {
	Name       string // the folder to mount it on: part1, vg0-root, disk
	File       string // inside DIR/.diskfuse
	FSType     string // as blkid names it; empty if unknown
	SectorSize int    // in bytes; 0 means 512
}

// Options says how to mount.
type Options struct {
	// Userspace keeps the guest's bytes away from the kernel's drivers.
	Userspace bool
	// AllowOther lets other users read what the files' modes allow them. It
	// also says that the raw files were mounted with allow_other.
	AllowOther bool
}

// Result is what became of one volume.
type Result struct {
	Volume      Volume
	Dir, Driver string // empty if skipped
	Skipped     string // why, and what would help; empty if mounted
}

// Every guest mount has these flags; guardOptions names them.
const guardFlags = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

var guardOptions = []string{"ro", "nosuid", "nodev", "noexec"}

// request is one volume to mount, with both paths resolved.
type request struct {
	Options
	file, dir  string
	sectorSize int
}

// Mount mounts each volume on a folder of its name in dir. A volume that no
// driver takes is skipped. An error leaves no mount and no new folder.
func Mount(dir string, volumes []Volume, opts Options) ([]Result, error) {
	dir, err := mounts.Resolve(dir)
	if err != nil {
		return nil, err
	}
	s := attempt{dir: dir, opts: opts}
	results := make([]Result, len(volumes))
	for i, volume := range volumes {
		if results[i], err = s.mount(volume); err != nil {
			if undoErr := s.undo(); undoErr != nil {
				err = fmt.Errorf("%w; and while undoing: %w", err, undoErr)
			}
			return nil, err
		}
	}
	return results, nil
}

// attempt remembers what one call of Mount has done, so that it can be undone.
type attempt struct {
	dir     string
	opts    Options
	mounted []mounts.Entry
	created []string
}

func (s *attempt) mount(volume Volume) (Result, error) {
	result := Result{Volume: volume}
	drivers, reason := driversFor(volume.FSType, s.opts)
	if len(drivers) == 0 {
		result.Skipped = reason
		return result, nil
	}
	req, err := s.newRequest(volume)
	if err != nil {
		return result, err
	}
	created, err := prepareFolder(req.dir)
	if err != nil {
		return result, err
	}
	if created {
		s.created = append(s.created, req.dir)
	}

	var reasons []string
	for _, d := range drivers {
		failure := d.mount(req)
		entry, mounted, err := mounts.At(req.dir)
		if err != nil {
			return result, err
		}
		if mounted {
			s.mounted = append(s.mounted, entry)
			if failure == nil {
				failure = enforceGuard(entry)
			}
			if failure != nil {
				return result, fmt.Errorf("%s: %s: %w", req.dir, d.name, failure)
			}
			result.Dir, result.Driver = req.dir, d.name
			return result, nil
		}
		if failure == nil {
			failure = errors.New("it reported success but mounted nothing")
		}
		reasons = append(reasons, d.name+": "+oneLine(failure.Error()))
	}
	if reason != "" {
		reasons = append(reasons, reason)
	}
	result.Skipped = strings.Join(reasons, "; ")
	if created {
		return result, os.Remove(req.dir)
	}
	return result, nil
}

func (s *attempt) newRequest(volume Volume) (request, error) {
	name := volume.Name
	if name == "" || name == "." || name == ".." || name == RawDir || strings.ContainsAny(name, "/\x00") {
		return request{}, fmt.Errorf("%s: %q cannot be the name of a volume's folder", s.dir, name)
	}
	file, err := mounts.Resolve(volume.File)
	if err != nil {
		return request{}, err
	}
	if !isRawFile(s.dir, file) {
		return request{}, fmt.Errorf("%s is not inside %s", file, filepath.Join(s.dir, RawDir))
	}
	return request{Options: s.opts, file: file, dir: filepath.Join(s.dir, name), sectorSize: volume.SectorSize}, nil
}

func (s *attempt) undo() error {
	var first error
	for _, entry := range slices.Backward(s.mounted) {
		err := release(entry, slices.Contains(s.created, entry.Dir))
		if errors.Is(err, mounts.ErrBusy) {
			// A file indexer can get in at once; it must not keep the mount.
			err = mounts.Detach(entry.Dir)
		}
		if first == nil {
			first = err
		}
	}
	for _, dir := range s.created {
		if err := unix.Rmdir(dir); first == nil && err != nil && !errors.Is(err, fs.ErrNotExist) {
			first = fmt.Errorf("%s: %w", dir, err)
		}
	}
	return first
}

// prepareFolder makes a mount point, or accepts an empty one, such as a reboot
// leaves behind.
func prepareFolder(dir string) (created bool, err error) {
	if _, mounted, err := mounts.At(dir); err != nil {
		return false, err
	} else if mounted {
		return false, fmt.Errorf("%s: something is already mounted there; unmount it or choose another folder", dir)
	}
	if err = os.Mkdir(dir, 0o755); !errors.Is(err, fs.ErrExist) {
		return err == nil, err
	}
	if folder, err := openFolder(dir); err == nil {
		defer func() { _ = folder.Close() }()
		if _, err := folder.Readdirnames(1); errors.Is(err, io.EOF) {
			return false, nil
		}
	}
	return false, fmt.Errorf("%s: it exists and is not an empty folder; move it or choose another folder", dir)
}

func openFolder(dir string) (*os.File, error) {
	return os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
}

func isRawFile(dir, path string) bool {
	return strings.HasPrefix(path, filepath.Join(dir, RawDir)+"/")
}

func isGuarded(entry mounts.Entry) bool {
	return !slices.ContainsFunc(guardOptions, func(o string) bool { return !slices.Contains(entry.Options, o) })
}

// enforceGuard adds the flags that a helper dropped, as exfat-fuse drops noexec.
func enforceGuard(entry mounts.Entry) error {
	if isGuarded(entry) {
		return nil
	}
	if err := unix.Mount("", entry.Dir, "", unix.MS_REMOUNT|unix.MS_BIND|guardFlags, ""); err != nil {
		return fmt.Errorf("it ignored one of %s, which cannot be added: %w", strings.Join(guardOptions, ", "), err)
	}
	return nil
}
