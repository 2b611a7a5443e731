package testimg

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Cryptsetup runs cryptsetup on files, which needs no privilege.
func Cryptsetup(t testing.TB, passphrase string, args ...string) {
	t.Helper()
	testenv.Tools(t, "cryptsetup")
	cmd := exec.Command("cryptsetup", append([]string{"--batch-mode", "--key-file=-"}, args...)...)
	cmd.Stdin = strings.NewReader(passphrase)
	testenv.RunCmd(t, cmd)
}

// LUKS2 has cryptsetup encrypt content, and returns the volume. With no options it
// has room for one key, which is quick to derive.
func LUKS2(t testing.TB, content []byte, passphrase string, options ...string) []byte {
	t.Helper()
	dataOffset := 1 << 20
	if len(options) == 0 {
		dataOffset, options = 192<<10, []string{"--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--key-size=256"}
	}
	// With the header in a file of its own, the data need not be moved.
	dir := t.TempDir()
	header, data := filepath.Join(dir, "header"), filepath.Join(dir, "data")
	if err := os.WriteFile(data, slices.Concat(make([]byte, dataOffset), content), 0o600); err != nil {
		t.Fatal(err)
	}
	Cryptsetup(t, passphrase, slices.Concat([]string{
		"reencrypt", "--encrypt", "--type=luks2", "--force-offline-reencrypt", "--resilience=none", fmt.Sprint("--offset=", dataOffset/512), "--header", header, data,
	}, options)...)
	start, headerErr := os.ReadFile(header)
	volume, dataErr := os.ReadFile(data)
	if err := errors.Join(headerErr, dataErr); err != nil {
		t.Fatal(err)
	}
	copy(volume[:dataOffset], start)
	return volume
}
