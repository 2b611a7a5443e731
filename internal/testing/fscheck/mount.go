package fscheck

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// The shutdown ioctl, which ext4 and XFS share.
const (
	ioctlShutdown      = 0x8004587d
	shutdownLogFlush   = 1
	shutdownNoLogFlush = 2
)

// Mounted is a file system that a driver serves until Unmount or the test's end.
type Mounted struct {
	Dir     string
	t       testing.TB
	mounted bool
	// backingFile is where sysfs names the image, if the mount is on a loop device.
	backingFile string
	endTurn     func()
}

// Mount mounts an image through a loop device that goes with the mount. The
// options are those of mount(8), and may be empty.
func Mount(t testing.TB, image, fsType, options string) *Mounted {
	t.Helper()
	return MountWith(t, "mount", "-t", fsType, "-o", "loop,"+options, image)
}

// MountWith runs a command that mounts on the folder that is its last argument.
func MountWith(t testing.TB, command string, args ...string) *Mounted {
	t.Helper()
	testenv.Root(t)
	m := &Mounted{Dir: t.TempDir(), t: t, endTurn: testenv.Undisturbed(t)}
	testenv.Run(t, command, append(args[:len(args):len(args)], m.Dir)...)
	m.mounted = true
	var stat unix.Stat_t
	if unix.Stat(m.Dir, &stat) == nil {
		m.backingFile = fmt.Sprintf("/sys/dev/block/%d:%d/loop/backing_file", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	}
	t.Cleanup(m.Unmount)
	return m
}

// Unmount writes everything out and ends the mount.
func (m *Mounted) Unmount() {
	m.t.Helper()
	if !m.mounted {
		return
	}
	m.mounted = false
	defer m.endTurn()
	defer awaitRelease(m.backingFile)()
	err := unix.Unmount(m.Dir, 0)
	// Another test's child holds our open files between its fork and its exec.
	for tries := 0; errors.Is(err, unix.EBUSY) && tries < 200; tries++ {
		time.Sleep(50 * time.Millisecond)
		err = unix.Unmount(m.Dir, 0)
	}
	if err != nil {
		m.t.Errorf("unmounting %s: %v", m.Dir, errors.Join(err, unix.Unmount(m.Dir, unix.MNT_DETACH)))
	}
}

// awaitRelease returns a function that waits until a loop device has let go of
// its present image. A FUSE driver still writes after its mount has ended.
func awaitRelease(backingFile string) func() {
	image, err := os.ReadFile(backingFile)
	return func() {
		for tries := 0; err == nil && tries < 2000; tries++ {
			if now, _ := os.ReadFile(backingFile); string(now) != string(image) {
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// PowerCut stops all writing and unmounts, which leaves the journal to be
// replayed. With flushLog, all changes so far are first committed to the
// journal; without it, only those that were synced are sure to be there.
// For a file system that lacks the ioctl, [Copy] the image while it is mounted.
func (m *Mounted) PowerCut(flushLog bool) {
	m.t.Helper()
	m.Shutdown(flushLog)
	m.Unmount()
}

// Shutdown is PowerCut without the unmount, for when files are still in use.
func (m *Mounted) Shutdown(flushLog bool) {
	m.t.Helper()
	how := shutdownNoLogFlush
	if flushLog {
		how = shutdownLogFlush
	}
	dir, err := os.Open(m.Dir)
	must(m.t, err)
	must(m.t, errors.Join(unix.IoctlSetPointerInt(int(dir.Fd()), ioctlShutdown, how), dir.Close()))
}
