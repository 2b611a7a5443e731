// Package newfile makes files that appear whole or not at all, and that never
// replace another.
package newfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// Write makes the file at path from what fill writes. The name appears only
// once the content is durable. An existing path is an [fs.ErrExist]. If the
// content comes from other files, name them as sources: the new one is then no
// more open to others than any of them.
func Write(path string, fill func(*os.File) error, sources ...string) error {
	set := Set{Sources: sources}
	defer set.Discard()
	if err := set.Add(path, fill); err != nil {
		return err
	}
	return set.Publish()
}

// ownFDs is the only way to give a name to a file that has none.
const ownFDs = "/proc/self/fd/"

func openUnnamed(dir string, mode fs.FileMode) (*os.File, error) {
	if _, err := os.Stat(ownFDs); err != nil { // as in a rescue chroot
		return nil, err
	}
	return os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, mode)
}

// Vacant returns an [fs.ErrExist] if path names anything, even a dangling link.
func Vacant(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return named(path, fs.ErrExist)
	}
	return nil
}

func named(path string, err error) error {
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w and is never overwritten; choose another name", path, fs.ErrExist)
	}
	var failed *fs.PathError
	if errors.As(err, &failed) {
		err = failed.Err
	}
	return fmt.Errorf("%s: cannot write it: %w", path, err)
}

func publish(f *os.File, temp, path string) error {
	if temp == "" {
		self := ownFDs + strconv.Itoa(int(f.Fd()))
		return unix.Linkat(unix.AT_FDCWD, self, unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW)
	}
	err := unix.Renameat2(unix.AT_FDCWD, temp, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	if err = unix.Link(temp, path); err == nil || errors.Is(err, fs.ErrExist) {
		return err
	}
	// The file system has neither call: claim the name, then replace the claim.
	claim, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	_ = claim.Close()
	if err = unix.Rename(temp, path); err != nil {
		_ = os.Remove(path)
	}
	return err
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return nil // a folder that may be written but not listed
	}
	defer func() { _ = d.Close() }()
	if err := d.Sync(); err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}
