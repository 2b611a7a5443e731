// Package integration tests the built binary, through real mounts.
package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// hangLimit turns a hang into a failure. It is no measure of speed.
const hangLimit = 3 * time.Minute

// binary is the diskfuse under test, which any user may run.
var binary string

func TestMain(m *testing.M) {
	// A shell's & and nohup ignore these, and the binary would too. A signal that
	// is caught instead has its usual effect in a child.
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGHUP} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	dir, err := os.MkdirTemp("", "diskfuse-bin")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "diskfuse")
	build := exec.Command("go", "build", "-o", binary, "./cmd/diskfuse")
	build.Dir, build.Env = testenv.Checkout(), append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building diskfuse: %w\n%s", err, out)
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return err
	}
	m.Run()
	return nil
}

// result is how a run of the binary ended.
type result struct {
	stdout, stderr string
	status         int
}

// run runs the binary, and returns once all its output is closed.
func run(t testing.TB, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), hangLimit)
	defer cancel()
	return runCmd(t, exec.CommandContext(ctx, binary, args...))
}

func runCmd(t testing.TB, cmd *exec.Cmd) result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, 10*time.Second
	err := cmd.Run()
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited {
		t.Fatalf("%s: %v", cmd, err)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// succeed is run for a command that must exit 0.
func succeed(t testing.TB, args ...string) result {
	t.Helper()
	r := run(t, args...)
	if r.status != 0 {
		t.Fatalf("diskfuse %q exited %d:\n%s%s", args, r.status, r.stdout, r.stderr)
	}
	return r
}

// mountPoint returns a path that does not exist yet. When the test ends,
// whatever is still mounted at or under it is removed.
func mountPoint(t testing.TB) string {
	t.Helper()
	testenv.FUSE(t)
	dir := filepath.Join(t.TempDir(), "mnt")
	t.Cleanup(func() {
		if len(mountsUnder(t, dir)) > 0 {
			run(t, "unmount", dir)
		}
		for _, left := range slices.Backward(mountsUnder(t, dir)) {
			_ = mounts.Detach(left)
		}
	})
	return dir
}

func mountsUnder(t testing.TB, dir string) (dirs []string) {
	t.Helper()
	entries, err := mounts.List()
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		if e.Dir == dir || strings.HasPrefix(e.Dir, dir+"/") {
			dirs = append(dirs, e.Dir)
		}
	}
	return dirs
}

// mounted is a mount in the background.
type mounted struct {
	dir    string
	raw    string   // the first disk's file
	raws   []string // every disk's
	stderr string
}

// mount runs diskfuse mount with flags and images, on a folder of its own.
func mount(t testing.TB, args ...string) mounted {
	t.Helper()
	dir := mountPoint(t)
	r := succeed(t, slices.Concat([]string{"mount"}, args, []string{dir})...)
	raws := strings.Split(strings.TrimSuffix(r.stdout, "\n"), "\n")
	return mounted{dir, raws[0], raws, r.stderr}
}

func (m mounted) unmount(t testing.TB) {
	t.Helper()
	succeed(t, "unmount", m.dir)
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func writeFile(t testing.TB, path string, data []byte) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644)); err != nil {
		t.Fatal(err)
	}
}

// wantText fails unless text has every one of parts.
func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%s", part, text)
		}
	}
}
