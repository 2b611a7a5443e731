package hostfs

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// openMany makes count files of one byte, and opens them for writing.
func openMany(t *testing.T, count int) (files []*OSFile) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	for i := range count {
		path := filepath.Join(dir, strconv.Itoa(i))
		must(t, os.WriteFile(path, []byte{byte(i)}, 0o644))
		f, err := Open(path, true)
		must(t, err)
		t.Cleanup(func() { _ = f.Close() })
		files = append(files, f)
	}
	return files
}

func soil(t *testing.T, f *OSFile) {
	t.Helper()
	_, err := f.WriteAt([]byte{1}, 1)
	must(t, err)
}

// breakSync puts a pipe, which cannot be synced, in place of f's descriptor.
func breakSync(t *testing.T, f *OSFile) {
	r, w, err := os.Pipe()
	must(t, err)
	must(t, errors.Join(unix.Dup3(int(w.Fd()), f.fd, unix.O_CLOEXEC), r.Close(), w.Close()))
}

func TestAFailedSyncStaysFailed(t *testing.T) {
	for name, fail := range map[string]func(f *OSFile){
		"in Sync":         func(f *OSFile) { _ = f.Sync() },
		"in WriteDurably": func(f *OSFile) { _ = f.WriteDurably([]byte{1}, 0) },
		"in the pool":     func(*OSFile) {},
	} {
		f := openMany(t, 1)[0]
		soil(t, f)
		breakSync(t, f)
		fail(f)
		pool.Lock()
		f.yieldFD(true)
		pool.Unlock()
		soil(t, f) // through a new and sound descriptor
		if f.Sync() == nil {
			t.Errorf("a failure %s is forgotten", name)
		}
	}
}

func TestThePoolKeepsItsLimit(t *testing.T) {
	limit := poolLimit
	poolLimit = func() int { return 4 }
	t.Cleanup(func() { poolLimit = limit })
	files := openMany(t, 20)
	must(t, files[0].Pin())
	pinned := files[0].fd
	for i, f := range files {
		soil(t, f)
		got := make([]byte, 2)
		if must(t, ReadFull(f, got, 0)); got[0] != byte(i) || got[1] != 1 || len(pool.files) > 4 || files[0].fd != pinned {
			t.Fatalf("file %d reads as %v, with %d in the pool", i, got, len(pool.files))
		}
	}
	// A file that gave up its descriptor must not come back as another.
	must(t, os.Rename(files[2].path, files[1].path))
	if err := ReadFull(files[1], make([]byte, 1), 0); !errors.Is(err, errReplaced) {
		t.Errorf("reading a replaced file gives %v", err)
	}
	if err := ReadFull(files[2], make([]byte, 1), 0); !errors.Is(err, errGone) || errors.Is(err, os.ErrNotExist) {
		t.Errorf("reading a file that was moved away gives %v", err)
	}
}

// A child process has a copy of each descriptor from its fork until its exec.
func TestALockEndsAlthoughItsDescriptorHasACopy(t *testing.T) {
	for name, end := range map[string]func(f *OSFile){
		"in Close": func(f *OSFile) { must(t, f.Close()) },
		"in the pool": func(f *OSFile) {
			pool.Lock()
			defer pool.Unlock()
			f.yieldFD(false)
		},
	} {
		f := openMany(t, 1)[0]
		must(t, f.Lock(0))
		copied, err := unix.FcntlInt(uintptr(f.fd), unix.F_DUPFD_CLOEXEC, 0)
		must(t, err)
		end(f)
		next, err := Open(f.Name(), true)
		must(t, err)
		if err := next.Lock(0); err != nil {
			t.Errorf("the lock did not end %s: %v", name, err)
		}
		must(t, errors.Join(next.Close(), unix.Close(copied)))
	}
}
