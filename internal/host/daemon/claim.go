package daemon

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A daemon locks this byte of the folder under its mount until its images are
// closed. That needs no state on disk, and ends with the process.
const claimByte = 0x64667573

// Claim marks dir, before anything is mounted on it, until release.
func Claim(dir string) (release func(), err error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	// Where folders cannot be locked, nobody can wait, and nothing else is lost.
	_ = unix.FcntlFlock(d.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: claimByte, Len: 1})
	return func() { _ = d.Close() }, nil
}

// AwaitRelease waits until no daemon claims dir, from which a mount has just gone.
func AwaitRelease(dir string, patience time.Duration) error {
	d, err := os.Open(dir)
	if err != nil {
		return nil // then there is no way to tell
	}
	defer func() { _ = d.Close() }()
	deadline := time.Now().Add(patience)
	for pause := 200 * time.Microsecond; time.Now().Before(deadline); pause = min(2*pause, 20*time.Millisecond) {
		probe := unix.Flock_t{Type: unix.F_WRLCK, Start: claimByte, Len: 1}
		if unix.FcntlFlock(d.Fd(), unix.F_OFD_GETLK, &probe) != nil || probe.Type == unix.F_UNLCK {
			return nil
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("%s: unmounted, but the daemon still has the images open; the mount is in use elsewhere, as a bind mount or in a container", dir)
}
