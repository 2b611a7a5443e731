package channel

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	ioctlBackingOpen = 0x4010e501
	sectorBytes      = 512
)

// Passthrough registers a host file for the kernel to read in place of asking
// us, and returns its number. It needs privilege and Linux 6.9.
func (c *Channel) Passthrough(fd int) (int32, error) {
	// The kernel opens the file anew, without O_NOATIME. A private, read-only
	// mount of just this file keeps its access time as it is.
	tree, err := unix.OpenTree(fd, "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(tree) }()
	attr := unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOATIME, Attr_clr: unix.MOUNT_ATTR__ATIME}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &attr); err != nil {
		return 0, err
	}
	path := fmt.Sprintf("/proc/self/fd/%d", tree)
	if !readsSectorsDirectly(path) {
		return 0, errors.ErrUnsupported
	}
	quiet, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(quiet) }()
	backing := fuse.BackingMap{Fd: int32(quiet)}
	id, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(c.fd), ioctlBackingOpen, uintptr(unsafe.Pointer(&backing)))
	if errno != 0 {
		return 0, errno
	}
	return int32(id), nil
}

// readsSectorsDirectly reports whether a host file takes direct reads of one
// sector. Passthrough hands such a read on as it is, and any reader may start to
// make them after it has opened the file.
func readsSectorsDirectly(path string) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	var st unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &st) == nil && st.Mask&unix.STATX_DIOALIGN != 0 {
		return max(st.Dio_offset_align, st.Dio_mem_align) <= sectorBytes
	}
	// The file system does not say, so try.
	page, err := unix.Mmap(-1, 0, pageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Munmap(page) }()
	_, err = unix.Pread(fd, page[sectorBytes:2*sectorBytes], sectorBytes)
	return err == nil
}
