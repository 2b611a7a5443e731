package mounts

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// mountPoint returns a folder whose name the mount table must escape.
func mountPoint(t *testing.T) string {
	testenv.Root(t)
	top, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	dir := filepath.Join(top, "a b\\c\nd")
	check(t, os.Mkdir(dir, 0o755))
	t.Cleanup(func() {
		for unix.Unmount(dir, unix.MNT_DETACH) == nil {
		}
	})
	return dir
}

func expectSource(t *testing.T, dir, want string) {
	t.Helper()
	entry, found, err := At(dir)
	if err != nil || found != (want != "") || entry.Source != want {
		t.Fatalf("got %+v, %v, %v; want the source %q", entry, found, err, want)
	}
}

func TestStackedAndBusy(t *testing.T) {
	dir := mountPoint(t)
	check(t, unix.Mount("lower", dir, "tmpfs", 0, ""))
	check(t, unix.Mount("upper", dir, "tmpfs", 0, ""))
	expectSource(t, dir, "upper")

	open, err := os.Open(dir)
	check(t, err)
	defer func() { _ = open.Close() }()
	if err := Unmount(dir); !errors.Is(err, ErrBusy) {
		t.Fatalf("got %v, want ErrBusy", err)
	}
	check(t, Detach(dir))
	expectSource(t, dir, "lower")
	check(t, Unmount(dir))
	expectSource(t, dir, "")
	if err := Unmount(dir); err == nil || !strings.Contains(err.Error(), "nothing is mounted") {
		t.Errorf("with nothing mounted: %v", err)
	}
}

func TestUnreachableFUSEMount(t *testing.T) {
	testenv.FUSE(t)
	for owner, refusal := range map[int]error{0: unix.ENOTCONN, testenv.UserID: unix.EACCES} {
		dir := mountPoint(t)
		device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
		check(t, err)
		options := fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%[2]d,default_permissions", device.Fd(), owner)
		check(t, errors.Join(unix.Mount("dead", dir, "fuse.test", 0, options), device.Close()))
		if _, err := os.ReadDir(dir); !errors.Is(err, refusal) {
			t.Fatalf("reading the mount: %v, want %v", err, refusal)
		}

		t.Chdir(filepath.Dir(dir))
		check(t, os.Symlink(filepath.Base(dir), "link"))
		for _, spelling := range []string{dir, dir + "/", dir + "/./.", "link", "./link/"} {
			if got, err := Resolve(spelling); got != dir || err != nil {
				t.Errorf("Resolve(%q) = %q, %v", spelling, got, err)
			}
		}
		if _, err := Resolve("absent"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("an absent folder: %v", err)
		}
		expectSource(t, dir, "dead")
		check(t, Unmount(dir))
		expectSource(t, dir, "")
	}
}
