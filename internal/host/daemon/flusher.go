package daemon

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// BecomeIOFlusher tells the kernel that write-back runs through this process, as
// a loop device's does. Its allocations then never wait for that write-back, and
// its writes are not throttled for the dirty pages that it is there to clean.
// Without CAP_SYS_RESOURCE or Linux 5.6 nothing changes.
func BecomeIOFlusher() {
	// The flag belongs to a thread; later threads and children inherit it.
	_, _, _ = syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0)
}
