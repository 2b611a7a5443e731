package hostfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrNotFile is the cause of a refusal to open a folder, FIFO, socket or
// character device.
var ErrNotFile = errors.New("not a regular file or a block device")

var errReplaced = errors.New("the file was replaced while it was in use")

// errGone is not [fs.ErrNotExist], which the reader of a guest's file system would
// take to mean that the guest lacks a file.
var errGone = errors.New("the file was moved or deleted while it was in use")

// ID tells files apart, whatever names they have.
type ID struct{ device, inode uint64 }

// IDOf returns the ID of a file that [os.Stat] described.
func IDOf(info fs.FileInfo) ID {
	st := info.Sys().(*syscall.Stat_t)
	return ID{uint64(st.Dev), st.Ino} //nolint:unconvert // Dev is narrower on some architectures
}

// IsDevice reports whether info describes a block device.
func IsDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

// Open opens the regular file or block device at path, which is absolute and
// has no symbolic links: one that is put there after the caller has judged the
// path makes Open fail.
func Open(path string, writable bool) (*OSFile, error) {
	// Look first, since merely opening a device can have effects.
	info, err := os.Lstat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() && !IsDevice(info) {
		return nil, &fs.PathError{Op: "open", Path: path, Err: ErrNotFile}
	}
	f := &OSFile{path: path, id: IDOf(info), writable: writable, device: IsDevice(info), fd: -1}
	fd, err := f.acquire()
	if err != nil {
		return nil, f.failed("open", err)
	}
	size, err := unix.Seek(fd, 0, io.SeekEnd)
	f.release()
	if err != nil {
		_ = f.Close()
		return nil, f.failed("seek", err)
	}
	f.size.Store(size)
	return f, nil
}

func (f *OSFile) openFD() (int, error) {
	flags := unix.O_RDONLY
	if f.writable {
		flags = unix.O_RDWR
		if f.device {
			flags |= unix.O_EXCL // refuses a device that the host has mounted
		}
	}
	fd, err := openQuietly(f.path, flags)
	if errors.Is(err, fs.ErrNotExist) {
		return -1, errGone
	} else if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil && f.id != (ID{uint64(st.Dev), st.Ino}) { //nolint:unconvert // as in IDOf
		err = errReplaced
	}
	if err == nil {
		err = unix.SetNonblock(fd, false)
	}
	if err == nil && f.lock != nil {
		err = f.lock.take(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// openQuietly leaves the access time alone where the kernel allows that, and
// neither follows a link nor waits for the other end of a FIFO.
func openQuietly(path string, flags int) (int, error) {
	flags |= unix.O_CLOEXEC | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY
	fd, err := retry(func() (int, error) {
		how := unix.OpenHow{Flags: uint64(flags | unix.O_NOATIME), Resolve: unix.RESOLVE_NO_SYMLINKS}
		fd, err := unix.Openat2(unix.AT_FDCWD, path, &how)
		if err == unix.EPERM { // only the owner may ask for O_NOATIME
			how.Flags = uint64(flags)
			fd, err = unix.Openat2(unix.AT_FDCWD, path, &how)
		}
		return fd, err
	})
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // an old kernel, or a filter
		if fd, err = unix.Open(path, flags|unix.O_NOATIME, 0); errors.Is(err, unix.EPERM) {
			fd, err = unix.Open(path, flags, 0)
		}
	}
	return fd, err
}

// ReadDir lists a folder in name order, leaving its access time alone.
func ReadDir(dir string) ([]fs.DirEntry, error) {
	d, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		d, err = os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = d.Close() }()
	entries, err := d.ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}
