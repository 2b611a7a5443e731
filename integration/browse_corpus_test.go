package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/report"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// An ordinary user mounts each file system of the corpus, and lets the test look in.
func TestUserBrowsesTheCorpus(t *testing.T) {
	if testing.Short() {
		t.Skip("it mounts every file system of the corpus")
	}
	rows := testenv.CorpusTable(t, "filesystems.tsv")
	u := testenv.NewUser(t)
	u.PermitAllowOther(t)
	for _, row := range rows {
		file, state, fsType, list := row[0], row[1], row[2], row[3]
		t.Run(filepath.Base(list), func(t *testing.T) {
			image := u.Copy(t, testenv.Unpack(t, file)[0])
			args := []string{"browse", "--allow-other", "--raw-links", "--json", image, "mnt"}
			if state == "unreplayed" {
				args = append(args, "--no-replay")
			}
			suffix := ""
			if strings.HasPrefix(state, "shadow") {
				args, suffix = append(args, "--shadows"), "-"+state
			}
			var table report.Guest
			noError(t, json.Unmarshal(u.Run(t, binary, args...), &table))
			defer func() {
				u.Run(t, binary, "unmount", "mnt")
				noError(t, os.Remove(image))
			}()
			i := slices.IndexFunc(table.Volumes, func(v report.GuestVolume) bool {
				return v.FileSystem != nil && v.FileSystem.Type == fsType && strings.HasSuffix(filepath.Clean(v.Path), suffix)
			})
			if i < 0 {
				t.Fatalf("no volume is %s: %+v", fsType, table.Volumes)
			}
			wantList(t, u.Reach(filepath.Join(u.Home, table.Volumes[i].Path)), fscheck.ReadList(t, list))
		})
	}
}

// wantList fails unless dir holds just what a list of the corpus says.
func wantList(t *testing.T, dir string, rows map[string]fscheck.ListRow) {
	noError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		if row, listed := rows[name]; row.Kind == "E" {
			return nil
		} else if !listed && name != "." {
			return fmt.Errorf("%s should not be listed", name)
		}
		return err
	}))
	for name, row := range rows {
		got, err := describeAsRow(filepath.Join(dir, name), row.Value != "-")
		switch {
		case row.Kind == "E" && err == nil:
			t.Fatalf("%s reads, but should fail: %s", name, row.Value)
		case row.Kind == "E":
		case err != nil:
			t.Fatal(err)
		case got.Kind != strings.Replace(row.Kind, "a", "f", 1) || got.Kind == "f" && got.Size != row.Size || row.Value != "-" && got.Value != row.Value:
			t.Fatalf("%s is %+v, not %+v", name, got, row)
		}
	}
}

func describeAsRow(path string, withValue bool) (row fscheck.ListRow, err error) {
	info, err := os.Lstat(path)
	if err != nil {
		return row, err
	}
	switch row = (fscheck.ListRow{Kind: fscheck.TypeLetter(info.Mode()), Size: info.Size()}); {
	case !withValue:
	case row.Kind == "d":
		_, err = os.ReadDir(path)
	case row.Kind == "l":
		row.Value, err = os.Readlink(path)
	case row.Kind == "f":
		f, err := os.Open(path)
		if err != nil {
			return row, err
		}
		defer func() { _ = f.Close() }()
		hash := sha256.New()
		_, err = io.CopyBuffer(hash, struct{ io.Reader }{f}, make([]byte, min(info.Size()+1, mebibyte)))
		row.Value = fmt.Sprintf("%x", hash.Sum(nil))
		return row, err
	}
	return row, err
}
