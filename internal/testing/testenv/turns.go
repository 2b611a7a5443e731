package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Packages are tested side by side, and two things reach every mount of the
// machine. A new mount namespace copies it, and then unmounting writes nothing
// out. sync(2) commits its journal and writes its metadata in place. So tests
// take turns, by a lock on the checkout's folder.
var turns struct {
	sync.Mutex
	folder *os.File
	// These count the process's holds. It has one lock for all, so it never waits for itself.
	undisturbed, disturbing int
}

// Undisturbed keeps other packages' tests from syncing or copying the machine's
// mounts, until release is called or the test ends.
func Undisturbed(t testing.TB) (release func()) {
	t.Helper()
	return takeTurn(t, &turns.undisturbed)
}

func takeTurn(t testing.TB, holds *int) (release func()) {
	t.Helper()
	must(t, changeHolds(holds, 1))
	release = sync.OnceFunc(func() {
		if err := changeHolds(holds, -1); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(release)
	return release
}

func changeHolds(holds *int, by int) (err error) {
	turns.Lock()
	defer turns.Unlock()
	if turns.folder == nil {
		if turns.folder, err = os.Open(Checkout()); err != nil {
			return err
		}
	}
	*holds += by
	how := unix.LOCK_UN
	if turns.disturbing > 0 {
		how = unix.LOCK_EX
	} else if turns.undisturbed > 0 {
		how = unix.LOCK_SH
	}
	return os.NewSyscallError("flock", unix.Flock(int(turns.folder.Fd()), how))
}

// disturbs reports whether a command syncs or copies all the machine's mounts.
func disturbs(cmd *exec.Cmd) bool {
	switch filepath.Base(cmd.Path) {
	case "unshare", "fdisk", "sgdisk":
		return true
	case "sfdisk":
		return !slices.Contains(cmd.Args, "--no-tell-kernel")
	}
	return false
}
