package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Fields of /proc/PID/stat, counted from the one after the name.
const statState, statParent, statFlags = 0, 1, 6

// procStat returns nothing for a process that has gone.
func procStat(path string) []string {
	text, _ := os.ReadFile(path)
	return strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
}

func threadsOf(pid int) (threads [][]string) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	for _, path := range paths {
		if fields := procStat(path); len(fields) > 0 {
			threads = append(threads, fields)
		}
	}
	return threads
}

func hasEnded(pid int) bool {
	threads := threadsOf(pid)
	return len(threads) == 0 || len(threads) == 1 && threads[0][statState] == "Z"
}

// notifierOf returns the only child of a writable mount's daemon, once that has settled.
func notifierOf(t *testing.T, daemon *attached) (pid int) {
	t.Helper()
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		if fields := procStat(path); len(fields) > 0 && fields[statParent] == strconv.Itoa(daemon.cmd.Process.Pid) {
			_, _ = fmt.Sscanf(path, "/proc/%d/", &pid)
			eventually(t, "the notifier has its name", func() bool {
				return string(readFile(t, filepath.Dir(path)+"/comm")) == "fuse-notifier\n"
			})
			return pid
		}
	}
	t.Fatal("the daemon has no notifier")
	return 0
}

func anyThreadIs(pid int, state string) bool {
	return slices.ContainsFunc(threadsOf(pid), func(thread []string) bool { return thread[statState] == state })
}

func freeze(t *testing.T, pid int) {
	t.Helper()
	noError(t, unix.Kill(pid, unix.SIGSTOP))
	eventually(t, "the process has stopped", func() bool {
		return !slices.ContainsFunc(threadsOf(pid), func(thread []string) bool { return thread[statState] != "T" })
	})
}

// client is a shell script that takes steps when it is told to. A file that this
// process had open would be closed by each program that it starts, and hang that too.
type client struct {
	*exec.Cmd
	input  io.Writer
	output io.Reader
}

// startClient returns when the script first calls pause.
func startClient(t *testing.T, file, script string) *client {
	t.Helper()
	c := &client{Cmd: exec.Command("sh", "-c", "pause() { echo; read line; }; "+script, file)}
	var inputErr, outputErr error
	c.input, inputErr = c.StdinPipe()
	c.output, outputErr = c.StdoutPipe()
	noError(t, errors.Join(inputErr, outputErr, c.Start()))
	t.Cleanup(func() { _ = c.Process.Kill() })
	c.awaitPause(t)
	return c
}

func (c *client) resume() { fmt.Fprintln(c.input) }

func (c *client) awaitPause(t *testing.T) {
	t.Helper()
	_, err := c.output.Read(make([]byte, 1))
	noError(t, err)
}

// stallInvalidation brings about what slow storage does: an invalidation waits in
// the kernel for a read that the daemon has not answered. The clients end once
// the mount fails. With detach, the daemon has been told to stop before.
func stallInvalidation(t *testing.T, m mounted, daemon *attached, detach bool) (notifier int, awaitClients func()) {
	t.Helper()
	notifier = notifierOf(t, daemon)
	reader := startClient(t, m.raw, `exec 3<"$0"; cat "$0" >/dev/null; pause
		dd iflag=nocache count=0 <&3; dd bs=1M skip=1 count=0 <&3; pause; read line <&3`)
	writer := startClient(t, beside(m.raw, "part1.raw"), `exec 3<>"$0"; pause; printf new >&3`)
	if detach {
		daemon.signal(t, unix.SIGTERM)
		daemon.awaitLog(t, "busy")
	}
	reader.resume()
	reader.awaitPause(t)
	// The write's invalidation is held back until the reader has locked its page.
	freeze(t, notifier)
	writer.resume()
	eventually(t, "the daemon waits for the notifier", func() bool {
		calls, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/syscall", daemon.cmd.Process.Pid))
		return slices.ContainsFunc(calls, func(path string) bool {
			text, _ := os.ReadFile(path)
			call := strings.Fields(string(text)) // its answer is the only read of one byte
			return len(call) > 3 && call[0] == strconv.Itoa(unix.SYS_READ) && call[3] == "0x1"
		})
	})
	freeze(t, daemon.cmd.Process.Pid)
	reader.resume()
	eventually(t, "the reader waits for its page", func() bool { return anyThreadIs(reader.Process.Pid, "D") })
	noError(t, unix.Kill(notifier, unix.SIGCONT))
	eventually(t, "the notifier waits for that page", func() bool { return anyThreadIs(notifier, "D") })
	return notifier, func() { _, _ = reader.Wait(), writer.Wait() }
}

func TestDaemonKilledDuringAnInvalidationEnds(t *testing.T) {
	testenv.Root(t)
	for _, how := range []string{"alone", "after SIGTERM", "with its notifier"} {
		t.Run(how, func(t *testing.T) {
			image, _ := partitionedImage(t)
			m, daemon := mountAttached(t, "--rw", image)
			abortIfHung(t, m)
			notifier, awaitClients := stallInvalidation(t, m, daemon, how == "after SIGTERM")
			if how == "with its notifier" {
				noError(t, unix.Kill(notifier, unix.SIGKILL))
			}
			daemon.kill(t)
			mount(t, "--rw", image).unmount(t) // it is no longer locked
			if how != "with its notifier" {
				awaitClients()
			}
			// A client that an abort sets free may take a moment to let go.
			eventually(t, "the mount is gone", func() bool {
				if len(mountsUnder(t, m.dir)) > 0 {
					wantText(t, run(t, "unmount", m.dir).stderr, "the daemon had died")
				}
				return len(mountsUnder(t, m.dir)) == 0
			})
			eventually(t, "the notifier has ended", func() bool { return hasEnded(notifier) })
		})
	}
}

func TestKilledNotifierIsReplaced(t *testing.T) {
	image, content := partitionedImage(t)
	m, daemon := mountAttached(t, "--rw", image)
	wantContent(t, m.raw, content)
	killed := notifierOf(t, daemon)
	noError(t, unix.Kill(killed, unix.SIGKILL))
	eventually(t, "the notifier has ended", func() bool { return hasEnded(killed) })
	writeInto(t, beside(m.raw, "part1.raw"), 0, []byte("new"))
	copy(content[mebibyte:], "new")
	wantContent(t, m.raw, content)
	replacement := notifierOf(t, daemon)
	if m.unmount(t); !hasEnded(replacement) {
		t.Error("the notifier outlives the mount")
	}
}
