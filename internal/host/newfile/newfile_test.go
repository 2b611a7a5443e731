package newfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestTheNameAppearsOnlyWithTheWholeContent(t *testing.T) {
	dir := t.TempDir()
	path, broken := filepath.Join(dir, "new"), errors.New("broken")
	for _, result := range []error{broken, nil} {
		err := Write(path, func(f *os.File) error {
			_, err := f.WriteString("whole")
			return errors.Join(err, Vacant(path), result)
		})
		if left, _ := os.ReadDir(dir); !errors.Is(err, result) || (len(left) == 1) != (result == nil) {
			t.Fatalf("a fill that returns %v gives %v and leaves %v", result, err, left)
		}
	}
	if got, err := os.ReadFile(path); string(got) != "whole" {
		t.Errorf("the file holds %q: %v", got, err)
	}
}

func TestNothingIsReplaced(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "raced"), filepath.Join(dir, "link")
	err := Write(path, func(*os.File) error { return os.WriteFile(path, []byte("first"), 0o644) })
	if got, _ := os.ReadFile(path); !errors.Is(err, fs.ErrExist) || string(got) != "first" {
		t.Errorf("a file that appears meanwhile gives %v and holds %q", err, got)
	}
	if err := os.Symlink("nowhere", link); err != nil {
		t.Fatal(err)
	}
	if err := Write(link, func(*os.File) error { return nil }); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a dangling link gives %v", err)
	}
}
