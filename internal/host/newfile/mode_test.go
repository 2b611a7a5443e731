package newfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestModeLetsInNobodyWhomTheSourceKeepsOut(t *testing.T) {
	testenv.Root(t)
	for name, c := range map[string]struct {
		source, want fs.FileMode
		group        int
		accessList   string
	}{
		"the same group":          {source: 0o640, want: 0o640, group: os.Getegid()},
		"another group":           {source: 0o660, want: 0o600, group: testenv.UserID},
		"another group, kept out": {source: 0o604, want: 0o600, group: testenv.UserID},
		"open to all":             {source: 0o444, want: 0o644, group: testenv.UserID},
		"an access list":          {source: 0o600, want: 0o600, group: os.Getegid(), accessList: "user:65534:r"},
	} {
		t.Run(name, func(t *testing.T) {
			source := filepath.Join(t.TempDir(), "source")
			if err := errors.Join(os.WriteFile(source, nil, 0o600), os.Chown(source, -1, c.group), os.Chmod(source, c.source)); err != nil {
				t.Fatal(err)
			}
			if c.accessList != "" {
				testenv.Run(t, "setfacl", "-m", c.accessList, source)
			}
			if got := modeFor(t.TempDir(), []string{source}); got != c.want {
				t.Errorf("got %v, want %v", got, c.want)
			}
		})
	}
}
