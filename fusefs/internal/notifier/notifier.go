// Package notifier has a second process write notifications to a FUSE device.
//
// The kernel finishes an invalidation only when the reads and the write-back of
// its pages have been answered, and no signal ends that wait. A server that was
// killed during one would keep the device open for good, with no thread left to
// answer. So the server only waits on a socket, which a signal does end:
//
//	server ── notification ──▶ notifier ── write ──▶ a clone of the device
//	       ◀── one byte ──────
//
// When the server dies, the kernel fails the requests that it had taken. The
// notifier fails the rest until its own write returns, and exits.
//
// The notifier is the running program, started again. It takes over while this
// package is initialized, so a program that embeds fusefs need do nothing.
package notifier

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// ioctlClone is FUSE_DEV_IOC_CLONE.
const ioctlClone = 0x8004e500

// Notifier sends the notifications of one mount, one at a time.
type Notifier struct {
	device int    // the server's descriptor
	mount  uint64 // the mount's device number
	report func(error)

	mu sync.Mutex
	// process is nil if none could be started.
	process *exec.Cmd
	socket  *os.File
}

// Start starts the process for the FUSE device that serves a mount. Where that
// is impossible, report is told, and notifications are written from this process.
func Start(device int, mount uint64, report func(error)) *Notifier {
	n := &Notifier{device: device, mount: mount, report: report}
	if err := n.start(); err != nil {
		n.giveUp(err)
	}
	return n
}

func (n *Notifier) start() error {
	if info, ok := debug.ReadBuildInfo(); ok && slices.ContainsFunc(info.Settings, buildsLibrary) {
		return errors.New("this code runs as a library of another program")
	}
	fd, err := unix.Open(mounts.FUSEDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	clone := os.NewFile(uintptr(fd), mounts.FUSEDevice)
	defer func() { _ = clone.Close() }()
	if err := unix.IoctlSetPointerInt(fd, ioctlClone, n.device); err != nil {
		return err
	}
	mounts.MarkHolders(n.mount, n.device, fd)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), processName), os.NewFile(uintptr(pair[1]), processName)
	defer func() { _ = theirs.Close() }()
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{processName}, Env: append(os.Environ(), roleVariable+"=1"), Dir: "/",
		ExtraFiles: []*os.File{theirs, clone}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := cmd.Start(); err != nil {
		_ = ours.Close()
		return err
	}
	n.process, n.socket = cmd, ours
	return nil
}

// buildsLibrary reports whether a setting means that the running program would
// not initialize this package when it starts.
func buildsLibrary(s debug.BuildSetting) bool {
	return s.Key == "-buildmode" && s.Value != "exe" && s.Value != "pie"
}

func (n *Notifier) giveUp(cause error) {
	n.report(fmt.Errorf("cannot start the notifier (%w); if this process is killed during a write, the mount may need umount -f", cause))
}

// Send returns once the kernel has acted on a notification. A process that was
// killed is replaced.
func (n *Notifier) Send(message []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for replaced := false; n.process != nil; replaced = true {
		err := n.exchange(message)
		if err == nil {
			return
		}
		if n.stop(); !replaced {
			err = n.start()
		}
		if err != nil {
			n.giveUp(err)
		}
	}
	notify(n.device, message)
}

func (n *Notifier) exchange(message []byte) error {
	if _, err := n.socket.Write(message); err != nil {
		return err
	}
	_, err := n.socket.Read(make([]byte, 1))
	return err
}

// Close waits until the process, and so its hold on the connection, has ended.
func (n *Notifier) Close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.process != nil {
		n.stop()
	}
}

func (n *Notifier) stop() {
	// With no notification under way, it has nothing to finish.
	_, _ = n.process.Process.Kill(), n.socket.Close()
	_ = n.process.Wait()
	n.process = nil
}
