package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

const (
	nobody      = 65534
	isolatedEnv = "DISKFUSE_BENCH_PARENT"
)

func isolated() bool { return os.Getenv(isolatedEnv) == strconv.Itoa(os.Getppid()) }

// runIsolated runs this program again in a private mount namespace. However it
// ends, the kernel then drops its mounts, and with them their loop devices.
func runIsolated(ctx context.Context) (status int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("loop mounts and the change of user need root; run this under sudo")
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), isolatedEnv+"="+strconv.Itoa(os.Getpid()))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := cmd.Run(); cmd.ProcessState == nil || !cmd.ProcessState.Exited() {
		return 0, fmt.Errorf("running in a private mount namespace: %w", err)
	}
	return cmd.ProcessState.ExitCode(), nil
}

// shareFUSE covers /dev/fuse, in this namespace only, with a node that anyone
// may open, as most distributions have it.
func shareFUSE(dir string) error {
	var st unix.Stat_t
	if err := unix.Stat("/dev/fuse", &st); err != nil || st.Mode&0o006 == 0o006 {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	// The work folder's own file system may be mounted nodev.
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "mode=0700"); err != nil {
		return err
	}
	node := filepath.Join(dir, "fuse")
	return errors.Join(
		unix.Mknod(node, unix.S_IFCHR, int(st.Rdev)),
		os.Chmod(node, 0o666),
		unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""),
		unix.Unmount(dir, 0),
	)
}

// asUser calls f as the mode's user, since FUSE keeps even root out of another
// user's mount. The raw system calls change one thread, which ends with f.
func asUser(m mode, f func() error) error {
	if m != user {
		return f()
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		for _, call := range []uintptr{unix.SYS_SETRESGID, unix.SYS_SETRESUID} {
			if _, _, errno := unix.RawSyscall(call, nobody, nobody, nobody); errno != 0 {
				done <- errno
				return
			}
		}
		done <- f()
	}()
	return <-done
}

// command prepares a program to run as the mode's user. It has its own process
// group, so that Ctrl-C reaches only the benchmark, which cleans up in order.
func command(ctx context.Context, m mode, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = "/"
	cmd.WaitDelay = time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if m == user {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return cmd
}

func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", filepath.Base(cmd.Path), err, oneLine(stderr.String()+string(out)))
	}
	return out, nil
}

// tool runs a program as root.
func tool(ctx context.Context, name string, args ...string) error {
	_, err := output(command(ctx, warm, name, args...))
	return err
}

func oneLine(s string) string { return fmt.Sprintf("%.400s", strings.Join(strings.Fields(s), " ")) }

// setCache puts files wholly into the host's page cache, or wholly out of it.
func setCache(m mode, paths []string) error {
	for _, path := range paths {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		// Dirty pages cannot be evicted, and their write-back would disturb a run.
		err = f.Sync()
		if err == nil && m == cold {
			err = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
		} else if err == nil {
			err = readThrough(f)
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// readThrough sends f to /dev/null, which fills the cache and copies nothing.
func readThrough(f *os.File) error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	for n := 1; n > 0 && err == nil; {
		n, err = unix.Sendfile(int(null.Fd()), int(f.Fd()), nil, int(gib))
	}
	return errors.Join(err, null.Close())
}

// eachStored calls f for each block of a sparse file that is not in a hole.
func eachStored(path string, blockBytes int64, f func(offset int64, block []byte) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	block := make([]byte, blockBytes)
	for offset := int64(0); ; offset += blockBytes {
		offset, err = file.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return nil
		} else if err != nil {
			return err
		}
		offset -= offset % blockBytes
		if _, err := io.ReadFull(io.NewSectionReader(file, offset, blockBytes), block); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		if err := f(offset, block); err != nil {
			return err
		}
	}
}

// procField returns the value on the "name: value" line of a file in /proc.
func procField(path, name string) string {
	data, _ := os.ReadFile(path)
	for line := range strings.Lines(string(data)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func procBytes(path, name string) (int64, error) {
	n, err := strconv.ParseInt(strings.TrimSuffix(procField(path, name), " kB"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s has no %s", path, name)
	}
	return n * kib, nil
}

func describeSetup(ctx context.Context, o options) (setup, error) {
	s := setup{DiskBytes: o.sizeBytes, Limit: o.limit}
	memory, err := procBytes("/proc/meminfo", "MemTotal")
	if err != nil {
		return s, err
	}
	fsType, err := output(command(ctx, warm, "findmnt", "--noheadings", "--first-only", "--output", "FSTYPE", "--target", o.work))
	if err != nil {
		return s, err
	}
	cpu := procField("/proc/cpuinfo", "model name")
	if cpu == "" {
		cpu = runtime.GOARCH
	}
	if strings.Contains(procField("/proc/cpuinfo", "flags"), "hypervisor") {
		cpu += " in a virtual machine"
	}
	s.Hardware = fmt.Sprintf("%d cores of %s, %d GiB of memory, images on %s",
		runtime.NumCPU(), cpu, (memory+gib/2)/gib, oneLine(string(fsType)))

	version := regexp.MustCompile(`\d[\d.]{2,}`)
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return s, err
	}
	s.Kernel = "Linux " + string(version.Find(name.Release[:]))
	var tools []string
	for _, program := range [][2]string{{"qemu-storage-daemon", "--version"}, {"vmdkmount", "-V"}, {"vhdimount", "-V"}, {"ewfmount", "-V"}, {"dislocker-fuse", "-h"}, {"fuse2fs", "-V"}, {testenv.SevenZip(), "i"}, {"fio", "--version"}} {
		if out, _ := command(ctx, warm, program[0], program[1]).CombinedOutput(); version.Match(out) {
			tools = append(tools, program[0]+" "+string(version.Find(out)))
		}
	}
	s.Tools = strings.Join(tools, ", ")
	return s, nil
}
