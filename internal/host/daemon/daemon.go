// Package daemon starts this program again in the background, and lets another
// process wait for it to finish.
//
// The child shares the caller's output until it is Ready, so whatever stops a
// mount reaches the terminal, and the parent exits only once the mount works.
package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	childVariable = "_DISKFUSE_CHILD"
	readyFD       = 3
	parentFD      = 4
)

// ready and parent are the child's ends of a pipe and a socket to its parent, or
// nil in any other process.
var ready, parent = func() (*os.File, *os.File) {
	if os.Getenv(childVariable) == "" {
		return nil, nil
	}
	_ = os.Unsetenv(childVariable)
	syscall.CloseOnExec(readyFD)
	syscall.CloseOnExec(parentFD)
	return os.NewFile(readyFD, "ready"), os.NewFile(parentFD, "parent")
}()

// Parent returns the child's connection to the function that was given to Start.
// It lasts until the child is Ready.
func Parent() io.ReadWriter { return parent }

// IsChild reports whether Start started this process.
func IsChild() bool { return ready != nil }

// ErrReported means that the child failed, and has said why.
var ErrReported = errors.New("the daemon failed")

// child is a daemon that has been started.
type child struct{ cmd *exec.Cmd }

// Start runs this program with the same arguments in a session of its own, and
// waits until it is Ready. It passes on an interrupt that comes meanwhile.
// serve gives the child what only the caller has, until it returns or reads EOF.
func Start(serve func(child io.ReadWriter)) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	keepInheritedFiles()
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = readEnd.Close() }()
	sockets, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return errors.Join(err, writeEnd.Close())
	}
	ours, theirs := os.NewFile(uintptr(sockets[0]), "child"), os.NewFile(uintptr(sockets[1]), "parent")
	defer func() { _ = ours.Close() }()
	cmd := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), childVariable+"=1"),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{writeEnd, theirs},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = cmd.Start()
	_, _ = writeEnd.Close(), theirs.Close()
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w", err)
	}
	child := &child{cmd}
	defer child.forward(Signals())()
	serve(ours)
	_ = ours.Close()
	if said, _ := io.ReadAll(readEnd); len(said) > 0 {
		return nil
	}
	if err := child.wait(); err != nil {
		return err
	}
	return errors.New("the daemon ended before the mount was ready")
}

// keepInheritedFiles keeps from the child what the caller left open, such as
// pipes whose readers would wait for the daemon to end.
func keepInheritedFiles() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > unix.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

// Signals returns a channel of the signals that ask a process to end.
func Signals() chan os.Signal {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	return signals
}

func (c *child) forward(signals chan os.Signal) (stop func()) {
	go func() {
		for received := range signals {
			_ = c.cmd.Process.Signal(received)
		}
	}()
	return func() {
		signal.Stop(signals)
		close(signals)
	}
}

func (c *child) wait() error {
	err := c.cmd.Wait()
	if err != nil && c.cmd.ProcessState.ExitCode() == 1 {
		return ErrReported
	} else if err != nil {
		return fmt.Errorf("the daemon ended: %w", err)
	}
	return nil
}

// Ready lets the parent go on. With detach, it first lets go of the caller's
// output, and then of its folder. It fails if the parent has gone.
func Ready(detach bool) error {
	if detach {
		null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if err := errors.Join(unix.Dup3(null, unix.Stdout, 0), unix.Dup3(null, unix.Stderr, 0), unix.Close(null)); err != nil {
			return err
		}
	}
	_ = parent.Close()
	defer func() { _ = ready.Close() }()
	if _, err := ready.Write([]byte{1}); err != nil {
		return err
	}
	// Only now, as a mount that fails removes what it made by relative paths.
	if detach {
		_ = os.Chdir("/")
	}
	return nil
}
