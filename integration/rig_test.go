package integration

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const mebibyte = 1 << 20

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErrno(t testing.TB, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// wantExit runs the binary, which must exit with status and say parts on stderr.
func wantExit(t testing.TB, status int, args []string, parts ...string) result {
	t.Helper()
	r := run(t, args...)
	if r.status != status {
		t.Fatalf("diskfuse %q exited %d, want %d:\n%s%s", args, r.status, status, r.stdout, r.stderr)
	}
	wantText(t, r.stderr, parts...)
	return r
}

// qemuImage has qemu-img write content as an image in a folder of its own. The
// name's extension gives the format.
func qemuImage(t testing.TB, name string, content []byte, options string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	format := strings.TrimPrefix(filepath.Ext(name), ".")
	if format == "vhd" {
		format = "vpc"
	}
	testimg.Convert(t, path, content, format, options)
	return path
}

// qemuChild has qemu make a VMDK snapshot beside parent, and run commands on it.
func qemuChild(t testing.TB, parent, name string, commands ...string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(parent), name)
	testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-F", "vmdk", "-b", filepath.Base(parent), path)
	for _, command := range commands {
		testenv.Run(t, "qemu-io", "-c", command, path)
	}
	return path
}

// qemuReads returns the disk as qemu-img sees it.
func qemuReads(t testing.TB, image string) []byte {
	t.Helper()
	raw := filepath.Join(t.TempDir(), "converted.raw")
	args := []string{"convert", "-O", "raw", image, raw}
	if filepath.Ext(image) == ".vhd" { // a fixed one is not detected
		args = []string{"convert", "-O", "raw", "--image-opts", "driver=vpc,force_size_calc=current_size,file.filename=" + image, raw}
	}
	testenv.Run(t, "qemu-img", args...)
	return readFile(t, raw)
}

func wantContent(t testing.TB, path string, want []byte) {
	t.Helper()
	testimg.WantSame(t, path, readFile(t, path), want)
}

func wantAbsent(t testing.TB, paths ...string) {
	t.Helper()
	for _, path := range paths {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s should not exist: %v", path, err)
		}
	}
}

func wantListing(t testing.TB, dir, want string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	noError(t, err)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	if got := strings.Join(names, " "); got != want {
		t.Fatalf("%s holds %q, want %q", dir, got, want)
	}
}

func wantNoMounts(t testing.TB, dir string) {
	t.Helper()
	if left := mountsUnder(t, dir); len(left) > 0 {
		t.Fatalf("still mounted: %q", left)
	}
}

func sha256Of(t testing.TB, path string) string {
	t.Helper()
	f, hash := openUntilEnd(t, path, os.O_RDONLY), sha256.New()
	_, err := io.Copy(hash, f)
	noError(t, errors.Join(err, f.Close()))
	return fmt.Sprintf("%x", hash.Sum(nil))
}

// openUntilEnd opens a file that is closed when the test ends, at the latest.
func openUntilEnd(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0)
	noError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func writeInto(t testing.TB, path string, off int64, data []byte) {
	t.Helper()
	f := openUntilEnd(t, path, os.O_WRONLY)
	_, err := f.WriteAt(data, off)
	noError(t, errors.Join(err, f.Close()))
}

// mapShared maps the start of a file until the test ends.
func mapShared(t testing.TB, f *os.File, size, protection int) []byte {
	t.Helper()
	memory, err := unix.Mmap(int(f.Fd()), 0, size, protection, unix.MAP_SHARED)
	if errors.Is(err, unix.ENODEV) {
		testenv.Missing(t, "Linux 6.6, to map a file that is open for writing")
	}
	noError(t, err)
	t.Cleanup(func() { _ = unix.Munmap(memory) })
	return memory
}

func allocatedBytes(t testing.TB, path string) int64 {
	t.Helper()
	var st unix.Stat_t
	noError(t, unix.Stat(path, &st))
	return st.Blocks * 512
}

// beside returns a path in the folder that goes with a disk's raw file.
func beside(raw, name string) string { return filepath.Join(strings.TrimSuffix(raw, ".raw"), name) }

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(hangLimit); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// attached is the binary, running in the foreground.
type attached struct {
	cmd       *exec.Cmd
	firstLine string
	log       string // the file that is its stderr
}

// startAttached starts the binary and waits for its first line of output.
func startAttached(t testing.TB, args ...string) *attached {
	t.Helper()
	a := &attached{cmd: exec.Command(binary, args...), log: filepath.Join(t.TempDir(), "stderr")}
	log, err := os.Create(a.log)
	noError(t, err)
	a.cmd.Stderr = log
	stdout, err := a.cmd.StdoutPipe()
	noError(t, err)
	noError(t, errors.Join(a.cmd.Start(), log.Close()))
	watchdog := time.AfterFunc(hangLimit, func() { _ = a.cmd.Process.Kill() })
	t.Cleanup(func() {
		watchdog.Stop()
		_ = a.cmd.Process.Kill()
		_ = a.cmd.Wait()
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		t.Fatalf("diskfuse %q printed no line: %s", args, readFile(t, a.log))
	}
	a.firstLine = strings.TrimSuffix(line, "\n")
	return a
}

// mountAttached is mount with --foreground.
func mountAttached(t testing.TB, args ...string) (mounted, *attached) {
	t.Helper()
	dir := mountPoint(t)
	a := startAttached(t, slices.Concat([]string{"mount", "--foreground"}, args, []string{dir})...)
	return mounted{dir: dir, raw: a.firstLine}, a
}

func (a *attached) signal(t testing.TB, signal os.Signal) {
	t.Helper()
	noError(t, a.cmd.Process.Signal(signal))
}

func (a *attached) awaitLog(t testing.TB, text string) {
	t.Helper()
	eventually(t, "the daemon says "+text, func() bool { return strings.Contains(string(readFile(t, a.log)), text) })
}

func (a *attached) wantCleanExit(t testing.TB) {
	t.Helper()
	if err := a.cmd.Wait(); err != nil {
		t.Fatalf("the daemon ended with %v:\n%s", err, readFile(t, a.log))
	}
}

func (a *attached) wantFailure(t testing.TB, message string) {
	t.Helper()
	if _ = a.cmd.Wait(); a.cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("the daemon ended with %v, want exit status 1", a.cmd.ProcessState)
	}
	wantText(t, string(readFile(t, a.log)), message)
}

func (a *attached) kill(t testing.TB) {
	t.Helper()
	a.signal(t, syscall.SIGKILL)
	_ = a.cmd.Wait()
}

// kernelMount runs mount(8), as root, on a new folder.
func kernelMount(t testing.TB, args ...string) (dir string, unmount func()) {
	t.Helper()
	testenv.Root(t)
	dir = t.TempDir()
	testenv.Run(t, "mount", append(args, dir)...)
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir, func() { testenv.Run(t, "umount", dir) }
}

// loopDevice attaches a file until the test ends.
func loopDevice(t testing.TB, file string, flags ...string) string {
	t.Helper()
	testenv.Root(t)
	device := strings.TrimSpace(string(testenv.Run(t, "losetup", append(flags, "--find", "--show", file)...)))
	t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", device) })
	return device
}

// blankFile returns a sparse file.
func blankFile(t testing.TB, name string, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	noError(t, errors.Join(os.WriteFile(path, nil, 0o644), os.Truncate(path, size)))
	return path
}

// sfdisk writes a partition table from a script.
func sfdisk(t testing.TB, file, script string) {
	t.Helper()
	cmd := exec.Command("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", file)
	cmd.Stdin = strings.NewReader(script)
	testenv.RunCmd(t, cmd)
}

// guestTree returns a folder of files for a guest's file system.
func guestTree(t testing.TB) string {
	t.Helper()
	root := t.TempDir()
	writeFile(t, filepath.Join(root, "etc/hostname"), []byte("web\n"))
	for i := range 12 {
		writeFile(t, filepath.Join(root, fmt.Sprintf("data/%d/file.bin", i)), testimg.Content(uint64(i), 1+i*40_001))
	}
	return root
}

func wantSameTree(t testing.TB, got, want string) {
	t.Helper()
	testenv.Run(t, "diff", "-r", "--exclude=lost+found", got, want)
}
