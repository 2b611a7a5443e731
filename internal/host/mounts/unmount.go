package mounts

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// ErrBusy means that something still uses a mount.
var ErrBusy error = busyError{}

type busyError struct{}

func (busyError) Error() string { return "mount is busy" }
func (busyError) Unwrap() error { return unix.EBUSY }

// busyGrace is how long a mount may stay busy after its last user has gone:
// FUSE releases files, and loop devices clear themselves, in the background.
const busyGrace = 400 * time.Millisecond

// Unmount removes the topmost mount at dir, which must come from Resolve.
// Without privilege it can remove only the caller's own FUSE mounts.
func Unmount(dir string) error {
	deadline := time.Now().Add(busyGrace)
	for pause := time.Millisecond; ; pause *= 2 {
		err := unmount(dir, false)
		left := time.Until(deadline)
		if !errors.Is(err, ErrBusy) || left <= 0 {
			return err
		}
		time.Sleep(min(pause, left))
	}
}

// Detach is the lazy form of Unmount: the mount leaves the table at once, and
// its file system ends when the last open file is closed.
func Detach(dir string) error {
	return unmount(dir, true)
}

func unmount(dir string, lazy bool) error {
	flags := unix.UMOUNT_NOFOLLOW
	if lazy {
		flags |= unix.MNT_DETACH
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EPERM) {
		err = fusermount(dir, lazy)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s: %w; close the files and leave the folders in it, then try again", dir, ErrBusy)
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%s: nothing is mounted there", dir)
	}
	return fmt.Errorf("%s: cannot unmount: %w", dir, err)
}

// Fusermount returns the program that mounts and unmounts for an ordinary user.
func Fusermount() (string, error) {
	// mount(8) starts its helpers with no PATH.
	for _, name := range []string{"fusermount3", "fusermount", "/bin/fusermount3", "/bin/fusermount"} {
		if program, err := exec.LookPath(name); err == nil {
			return program, nil
		}
	}
	return "", errors.New("an ordinary user needs fusermount3; install the fuse3 package")
}

func fusermount(dir string, lazy bool) error {
	program, err := Fusermount()
	if err != nil {
		return err
	}
	args := []string{"-u"}
	if lazy {
		args = append(args, "-z")
	}
	cmd := exec.Command(program, append(args, "--", dir)...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	out, err := cmd.CombinedOutput()
	// The exit status is 1 for every failure; only the text tells them apart.
	message := strings.Join(strings.Fields(string(out)), " ")
	switch {
	case err == nil:
		return nil
	case strings.HasSuffix(message, "resource busy"), strings.HasSuffix(message, "Resource busy"):
		return unix.EBUSY
	case message == "":
		return fmt.Errorf("%s: %w", program, err)
	}
	return fmt.Errorf("%s; only root and the user who mounted it may unmount it", message)
}
