// Package testenv gives tests the outside tools, privileges and sample images
// that they need. What a machine lacks is a skip, except in CI, where it is a
// failure.
package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"testing"
)

// Missing ends a test that this machine cannot run.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide %s", what)
	}
	t.Skipf("needs %s", what)
}

// Tools ends the test unless every named program is on PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(t, name)
		}
	}
}

// SevenZip returns the name of 7-Zip's program. That is 7zz in Debian 12, whose 7z
// is an old fork, and 7z from Debian 13 on.
func SevenZip() string {
	if _, err := exec.LookPath("7zz"); err != nil {
		return "7z"
	}
	return "7zz"
}

// Root ends the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// FUSE ends the test unless it may make FUSE mounts.
func FUSE(t testing.TB) {
	t.Helper()
	dev, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		Missing(t, "/dev/fuse ("+err.Error()+")")
		return
	}
	_ = dev.Close()
	if os.Geteuid() != 0 {
		Tools(t, "fusermount3")
	}
}

// Run runs an outside tool, which must succeed, and returns its standard output.
func Run(t testing.TB, name string, args ...string) []byte {
	t.Helper()
	return RunCmd(t, exec.Command(name, args...))
}

// RunCmd is Run for a command that needs a folder, an input or an environment.
func RunCmd(t testing.TB, cmd *exec.Cmd) []byte {
	t.Helper()
	if cmd.Err != nil {
		Missing(t, cmd.Args[0])
	}
	if disturbs(cmd) {
		defer takeTurn(t, &turns.disturbing)()
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%.2000s", cmd, err, &stderr, out)
	}
	return out
}
