package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

type contestant string

const (
	rawFile  contestant = "raw"
	diskfuse contestant = "diskfuse"
	qemu     contestant = "qemu"
	other    contestant = "other"
)

var allContestants = []contestant{rawFile, diskfuse, qemu, other}

// A job is one contestant's turn on one fresh mount.
type job struct {
	who        contestant
	mode       mode
	work       workload
	img        image
	limit      time.Duration
	cacheBytes int64 // diskfuse's budget; 0 for its default
	checkAll   bool  // compare every byte, not a sample
}

// A mount is a raw file and the daemon that serves it, if any.
type mount struct {
	path    string
	readyIn time.Duration // from the daemon's start until the first byte was read

	job     job
	point   string
	daemon  *exec.Cmd
	stderr  bytes.Buffer
	exited  chan struct{}
	exitErr error // valid once exited is closed
}

// mount serves the job's image under dir and waits until it can be read.
func (b *bench) mount(ctx context.Context, j job, dir string) (*mount, error) {
	m := &mount{job: j, path: j.img.path, point: filepath.Join(dir, "mnt"), exited: make(chan struct{})}
	if j.who == rawFile {
		return m, nil
	}
	var argv []string
	err := os.Mkdir(m.point, 0o755)
	switch j.who {
	case diskfuse:
		m.path, argv = "", []string{b.binary(), "mount", "-f"}
		if j.work.writes || j.work.writable {
			argv = append(argv, "--rw")
		}
		if j.cacheBytes > 0 {
			argv = append(argv, "--cache-size", fmt.Sprintf("%dM", j.cacheBytes/mib))
		}
		argv = append(argv, j.img.path, m.point)
	case qemu:
		m.point = filepath.Join(m.point, "export")
		m.path, argv = m.point, b.qemuArgs(j, m.point)
		err = errors.Join(err, os.WriteFile(m.point, nil, 0o644))
	default:
		// -v keeps it in the foreground; a release build logs nothing.
		m.path, argv = filepath.Join(m.point, j.img.format.mounted), []string{j.img.format.mounter, "-v", j.img.path, m.point}
	}
	if err = errors.Join(err, giveTo(j.mode, m.point)); err != nil {
		return nil, err
	}
	if err := m.start(ctx, argv); err != nil {
		return nil, err
	}
	return m, nil
}

func (b *bench) qemuArgs(j job, point string) []string {
	node := fmt.Sprintf("driver=%s,node-name=disk,file.driver=file,file.filename=%s", j.img.format.driver, qemuEscape(j.img.path))
	export := "type=fuse,id=export,node-name=disk,allow-other=off,mountpoint=" + qemuEscape(point)
	// This spares qemu a hand-over to a thread for each request. Of a flat VMDK
	// it would reach only the descriptor, on which qemu 7.2 then hangs.
	if b.ioUring[j.mode] && j.img.format != flatVMDK {
		node += ",file.aio=io_uring"
	}
	if j.work.writes || j.work.writable {
		export += ",writable=on"
	} else {
		node += ",read-only=on"
	}
	return []string{"qemu-storage-daemon", "--blockdev", node, "--export", export}
}

func giveTo(m mode, path string) error {
	if m != user {
		return nil
	}
	return os.Lchown(path, nobody, nobody)
}

func (m *mount) start(ctx context.Context, argv []string) error {
	// The daemon dies with ctx, which also frees whoever is stuck reading from it.
	m.daemon = command(ctx, m.job.mode, argv[0], argv[1:]...)
	m.daemon.Stderr = &m.stderr
	stdout, err := m.daemon.StdoutPipe()
	if err != nil {
		return err
	}
	started := time.Now()
	if err := m.daemon.Start(); err != nil {
		return err
	}
	go func() {
		m.exitErr = m.daemon.Wait()
		close(m.exited)
	}()
	if lines := bufio.NewScanner(stdout); m.path == "" && lines.Scan() {
		m.path = lines.Text()
	}
	err = asUser(m.job.mode, func() error {
		for !readable(m.path) {
			select {
			case <-m.exited:
				return fmt.Errorf("%s ended before it served a byte (%s): %s",
					filepath.Base(argv[0]), m.daemon.ProcessState, oneLine(m.stderr.String()))
			case <-time.After(time.Millisecond):
			}
		}
		m.readyIn = time.Since(started)
		return nil
	})
	if err != nil {
		m.abort()
	}
	return err
}

func readable(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	_, err = f.Read(make([]byte, 1))
	return errors.Join(err, f.Close()) == nil
}

// usage returns the daemon's CPU time so far and its peak resident size.
func (m *mount) usage() (cpu time.Duration, peakBytes int64, err error) {
	if m.daemon == nil {
		return 0, 0, nil
	}
	pid := m.daemon.Process.Pid
	var ts unix.Timespec
	// This is the clock that clock_getcpuclockid(3) returns. /proc counts only in 10 ms.
	if err := unix.ClockGettime(int32(^pid<<3|2), &ts); err != nil {
		return 0, 0, fmt.Errorf("the daemon's CPU time: %w", err)
	}
	peakBytes, err = procBytes(fmt.Sprintf("/proc/%d/status", pid), "VmHWM")
	return time.Duration(ts.Nano()), peakBytes, err
}

// unmount ends the mount in its daemon's ordinary way.
func (m *mount) unmount(ctx context.Context) error {
	var err error
	switch m.job.who {
	case rawFile:
		return nil
	case diskfuse:
		_, err = output(command(ctx, m.job.mode, m.daemon.Path, "unmount", m.point))
	case qemu:
		err = m.daemon.Process.Signal(syscall.SIGTERM)
	default:
		err = unix.Unmount(m.point, unix.MNT_DETACH)
	}
	if err != nil {
		m.abort()
		return err
	}
	<-m.exited
	if m.exitErr != nil {
		m.abort()
		return fmt.Errorf("the daemon: %w: %s", m.exitErr, oneLine(m.stderr.String()))
	}
	return nil
}

// abort leaves neither daemon nor mount, whichever of them is still there.
func (m *mount) abort() {
	if m.daemon != nil {
		_ = m.daemon.Process.Kill()
		<-m.exited
		_ = unix.Unmount(m.point, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	}
}

// patience bounds a whole run, with its checks, so that a hang is a failure.
func (b *bench) patience() time.Duration {
	return time.Minute + 4*b.limit + time.Duration(b.sizeBytes/gib)*30*time.Second
}

// withMount calls use on a fresh mount, with a folder for its files. A job that
// writes gets an empty image of its format, which is checked after the unmount
// against the number of blocks that use says it wrote.
func (b *bench) withMount(ctx context.Context, j job, use func(ctx context.Context, m *mount, dir string) (blocks int64, err error)) (err error) {
	ctx, cancel := context.WithTimeout(ctx, b.patience())
	defer cancel()
	dir := filepath.Join(b.scratch(), "run")
	if err := errors.Join(os.Mkdir(dir, 0o755), giveTo(j.mode, dir)); err != nil {
		return err
	}
	defer func() {
		if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			err = fmt.Errorf("not done after %s: %w", b.patience(), err)
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	if j.work.writes {
		f := j.img.format
		j.img.path = filepath.Join(dir, "disk."+f.ext)
		if _, err := output(command(ctx, j.mode, "qemu-img", "create", "-f", f.driver, "-o", f.options, j.img.path, fmt.Sprint(b.sizeBytes))); err != nil {
			return err
		}
		// Otherwise this run's fsync pays for the deletion of the last run's files.
		if err := setCache(cold, []string{j.img.path}); err != nil {
			return err
		}
	}
	m, err := b.mount(ctx, j, dir)
	if err != nil {
		return err
	}
	blocks, err := use(ctx, m, dir)
	if err != nil {
		m.abort()
		return errors.Join(err, errors.New(oneLine(m.stderr.String())))
	}
	if err := m.unmount(ctx); err != nil || !j.work.writes {
		return err
	}
	return checkWritten(ctx, j, blocks)
}
