package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopAfter is ample for a daemon to notice by itself that its mount has gone.
const stopAfter = 100 * time.Millisecond

// Claim is a daemon's lock on the folder under its mount, which it keeps until
// its images are closed. That needs no state on disk, and ends with the process.
// The locked byte is the mount's device number, since daemons in other
// namespaces may use the same folder.
type Claim struct{ folder *os.File }

// NewClaim opens dir, before anything is mounted on it.
func NewClaim(dir string) (*Claim, error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	return &Claim{folder}, nil
}

// Take claims the folder for the mount with a device number. The process must
// not close another descriptor of the folder, which would drop the lock.
func (c *Claim) Take(mount uint64) {
	// Where folders cannot be locked, nobody can wait, and nothing else is lost.
	_ = unix.FcntlFlock(c.folder.Fd(), unix.F_SETLK, claimLock(mount, unix.F_RDLCK))
}

// Release ends the claim.
func (c *Claim) Release() { _ = c.folder.Close() }

func claimLock(mount uint64, kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Start: int64(mount), Len: 1}
}

// AwaitRelease waits for the daemon of a mount that has just gone from dir. One
// that lingers, because another namespace has a copy of the mount, is asked to
// stop, which it does once no file is open. AwaitRelease reports whether it ended.
func AwaitRelease(dir string, mount uint64, patience time.Duration) bool {
	folder, err := os.Open(dir)
	if err != nil {
		return true // there is no way to tell
	}
	defer func() { _ = folder.Close() }()
	start, asked := time.Now(), false
	var daemon int32
	for pause := 200 * time.Microsecond; time.Since(start) < patience; pause = min(2*pause, 20*time.Millisecond) {
		probe := claimLock(mount, unix.F_WRLCK)
		// A new mount may get the same number, and then another process has the lock.
		if unix.FcntlFlock(folder.Fd(), unix.F_GETLK, probe) != nil || probe.Type == unix.F_UNLCK || daemon != 0 && probe.Pid != daemon {
			return true
		}
		if daemon = probe.Pid; !asked && time.Since(start) > stopAfter {
			asked = true
			askToStop(int(daemon), folder)
		}
		time.Sleep(pause)
	}
	return false
}

// askToStop signals a process only if it has the folder open: a lock can outlive
// the process that it names, and names none from another PID namespace.
func askToStop(pid int, folder *os.File) {
	process, err := os.FindProcess(pid)
	if err != nil {
		return
	}
	defer func() { _ = process.Release() }()
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	var open []os.FileInfo
	for _, path := range descriptors {
		if file, err := os.Stat(path); err == nil {
			open = append(open, file)
		}
	}
	claimed, err := folder.Stat()
	// A daemon that holds keys hides its descriptors even from its own user. Root
	// in a container may list them, but not follow them.
	if len(open) == 0 && hasOurName(pid) || err == nil && slices.ContainsFunc(open, func(file os.FileInfo) bool { return os.SameFile(file, claimed) }) {
		_ = process.Signal(syscall.SIGTERM)
	}
}

func hasOurName(pid int) bool {
	ours, _ := os.ReadFile("/proc/self/comm")
	theirs, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return err == nil && string(theirs) == string(ours)
}
