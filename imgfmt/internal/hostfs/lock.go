package hostfs

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// qemu announces each permission that it uses with a shared lock on one byte
// from offset 100, and each that it denies to others with one from offset 200.
const (
	usesBase   = 100
	deniesBase = 200

	permRead   = 0
	permWrite  = 1
	permResize = 3
)

// Reasons for which Lock fails.
var (
	errWritten = errors.New("another program has it open for writing")
	errRead    = errors.New("another program is reading it and has locked it against writers")
)

// lockSet is the permissions that an open file uses. All deny others the right
// to write and resize.
type lockSet struct{ uses []int64 }

var (
	readerLock = &lockSet{uses: []int64{permRead}}
	writerLock = &lockSet{uses: []int64{permRead, permWrite, permResize}}
	denied     = []int64{permWrite, permResize}
)

// Lock keeps writers away from the file, as qemu does; a writable file also
// keeps readers away. It waits up to patience for a program that is closing.
// On a file system without locks it succeeds.
func (f *OSFile) Lock(patience time.Duration) error {
	set := readerLock
	if f.writable {
		set = writerLock
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		fd, err := f.acquire()
		if err != nil {
			return f.failed("open", err)
		}
		if err = set.take(fd); err == nil {
			f.lock = set // read only while the descriptor is closed
		}
		f.release()
		if err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

// take announces first and looks second, so two programs that race cannot both win.
func (s *lockSet) take(fd int) (err error) {
	defer func() {
		if err != nil {
			unlock(fd)
		}
	}()
	if !announce(fd, usesBase, s.uses) || !announce(fd, deniesBase, denied) || heldByOther(fd, usesBase, denied) {
		return errWritten
	}
	if heldByOther(fd, deniesBase, s.uses) {
		return errRead
	}
	return nil
}

func unlock(fd int) {
	_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
}

func announce(fd int, base int64, perms []int64) bool {
	for _, perm := range perms {
		err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: base + perm, Len: 1})
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			return false
		}
	}
	return true
}

func heldByOther(fd int, base int64, perms []int64) bool {
	for _, perm := range perms {
		probe := unix.Flock_t{Type: unix.F_WRLCK, Start: base + perm, Len: 1}
		if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK {
			return true
		}
	}
	return false
}
