package mounts

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// FUSEDevice is where a server gets its requests.
const FUSEDevice = "/dev/fuse"

// A writable mount's connection is held by its server and by its notifier. Each
// locks a byte of the FUSE device, at an offset that names the mount, through the
// descriptor that holds the connection. So the kernel keeps the record true.
type holder int64

const (
	server holder = iota
	notifier
	holders
)

// abortGrace is ample for a notifier that is alive to end by itself.
const abortGrace = time.Second

func (h holder) lock(mount uint64, kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Start: int64(mount)*int64(holders) + int64(h), Len: 1}
}

// MarkHolders records which descriptors hold the connection of the mount with a device number.
func MarkHolders(mount uint64, serverFD, notifierFD int) {
	if unix.FcntlFlock(uintptr(serverFD), unix.F_OFD_SETLK, server.lock(mount, unix.F_RDLCK)) == nil {
		_ = unix.FcntlFlock(uintptr(notifierFD), unix.F_OFD_SETLK, notifier.lock(mount, unix.F_RDLCK))
	}
}

// abandoned reports whether a notifier alone holds a mount's connection.
func abandoned(e Entry) bool {
	fd, err := unix.Open(FUSEDevice, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	holds := func(h holder) bool {
		probe := h.lock(e.Device(), unix.F_WRLCK)
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, probe) == nil && probe.Type != unix.F_UNLCK
	}
	return holds(notifier) && !holds(server)
}

// AbortIfAbandoned fails every request to a FUSE mount whose server has died
// while its notifier lingers, as one does that was killed in the middle of a
// notification. As root, it may also remove the mount.
func AbortIfAbandoned(e Entry) error {
	if !abandoned(e) || os.WriteFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", e.Major<<20|e.Minor), []byte("1"), 0) == nil {
		return nil
	}
	err := unix.Unmount(e.Dir, unix.UMOUNT_NOFOLLOW|unix.MNT_FORCE)
	if err == nil || errors.Is(err, unix.EBUSY) {
		return nil
	}
	if time.Sleep(abortGrace); !abandoned(e) {
		return nil
	}
	return fmt.Errorf("%s: cannot abort the mount (%w); run umount -f on it as root", e.Dir, err)
}
