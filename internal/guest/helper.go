package guest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
	"unicode"

	"golang.org/x/sys/unix"
)

// Every helper inherits two files.
const (
	// lockFD is the folder under the mount, locked. The lock ends with the last
	// of the helper's processes, which tells another process, and one that may
	// not look into a setuid helper, that the raw file is free.
	lockFD = 3
	// rawFD is the raw file.
	rawFD = 4

	// inheritedRaw names the raw file to a helper that would paste its real
	// path, commas and all, into its mount options. It is also the source that
	// the mount table then shows.
	inheritedRaw = "/proc/self/fd/4"
)

const (
	// helperTimeout ends a helper that a damaged file system has sent spinning.
	helperTimeout = 2 * time.Minute
	// maxOutputBytes is how much of a helper's complaint is read.
	maxOutputBytes = 16 << 10
)

var errHelperTimeout = fmt.Errorf("no answer after %v; the file system may be damaged", helperTimeout)

// findHelper also looks in the sbin folders, which a user's PATH often lacks.
func findHelper(name, pkg string) (string, error) {
	for _, prefix := range []string{"", "/usr/local/sbin/", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(prefix + name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("not installed; install the %s package", pkg)
}

// withHelper prepares a command that will outlive this process and hands it to run.
func withHelper(req request, program string, args []string, run func(*exec.Cmd) error) error {
	folder, err := openFolder(req.dir)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	// Where the host file system has no locks, Unmount just cannot wait.
	_ = unix.Flock(int(folder.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	raw, err := os.Open(req.file)
	if err != nil {
		return err
	}
	defer func() { _ = raw.Close() }()

	cmd := exec.Command(program, args...)
	cmd.Dir = "/"
	cmd.ExtraFiles = []*os.File{folder, raw}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return run(cmd)
}

// runHelper runs a FUSE helper that goes into the background once it has mounted.
func runHelper(req request, program string, args ...string) error {
	return withHelper(req, program, args, runToBackground)
}

func runToBackground(cmd *exec.Cmd) error {
	// With a pipe, this would wait for a daemon that keeps its stderr.
	fd, err := unix.MemfdCreate("helper output", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	output := os.NewFile(uintptr(fd), "helper output")
	defer func() { _ = output.Close() }()
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Start(); err != nil {
		return err
	}
	watchdog := startWatchdog(cmd)
	err = cmd.Wait()
	if !watchdog.Stop() {
		return errHelperTimeout
	}
	if err != nil {
		text, _ := io.ReadAll(io.NewSectionReader(output, 0, maxOutputBytes))
		return complaint(string(text), err)
	}
	return nil
}

func startWatchdog(cmd *exec.Cmd) *time.Timer {
	return time.AfterFunc(helperTimeout, func() { _ = cmd.Process.Kill() })
}

// complaint prefers what a failed helper said to how it ended.
func complaint(output string, exit error) error {
	if text := oneLine(output); text != "" {
		return errors.New(text)
	}
	return exit
}

// oneLine makes text that may quote the guest fit for a table on a terminal.
func oneLine(text string) string {
	const maxRunes = 400
	words := strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	line := []rune(strings.Join(words, " "))
	if len(line) > maxRunes {
		return string(line[:maxRunes]) + "..."
	}
	return string(line)
}
