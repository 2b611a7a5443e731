package extract

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/memfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func text(s string) *rangemap.View { return rangemap.Bytes([]byte(s)) }

// outcome is the regular files that came out, and the failures that were reported.
type outcome struct {
	files    map[string]string
	failures []string
	err      error
}

// bothWays takes all of a file system out, as a copy and as an archive.
func bothWays(t *testing.T, files *memfs.FS, check func(*testing.T, outcome)) {
	itemsBothWays(t, []Item{{Node: rootOf(t, files)}}, check)
}

func rootOf(t *testing.T, files *memfs.FS) *guesttree.Node {
	root, err := guesttree.Graft(files, "guest").Open()
	must(t, err)
	return root
}

func itemsBothWays(t *testing.T, items []Item, check func(*testing.T, outcome)) {
	run := func(name string, way func(*testing.T, Observer) (map[string]string, error)) {
		t.Run(name, func(t *testing.T) {
			var o outcome
			var mu sync.Mutex
			failed := func(err error) {
				mu.Lock()
				defer mu.Unlock()
				o.failures = append(o.failures, err.Error())
			}
			o.files, o.err = way(t, Observer{Failed: failed, Warn: failed, Progress: func(int64) {}})
			check(t, o)
		})
	}
	run("copy", func(t *testing.T, observer Observer) (map[string]string, error) {
		dest := t.TempDir()
		err := Copy(t.Context(), items, dest, observer)
		return filesIn(t, dest), err
	})
	run("tar", func(t *testing.T, observer Observer) (map[string]string, error) {
		out, err := os.Create(filepath.Join(t.TempDir(), "out.tar"))
		must(t, err)
		err = Tar(t.Context(), items, out, observer)
		must(t, out.Close())
		return membersOf(t, out.Name()), err
	})
}

func filesIn(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && e.Type().IsRegular() {
			var content []byte
			content, err = os.ReadFile(filepath.Join(dir, name))
			files[name] = string(content)
		}
		return err
	}))
	return files
}

func membersOf(t *testing.T, archive string) map[string]string {
	stored, err := os.ReadFile(archive)
	must(t, err)
	files := map[string]string{}
	for r := tar.NewReader(bytes.NewReader(stored)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		must(t, err)
		content, err := io.ReadAll(r)
		must(t, err)
		switch name := strings.TrimPrefix(h.Name, "./"); h.Typeflag {
		case tar.TypeReg:
			files[name] = string(content)
		case tar.TypeLink:
			files[name] = files[strings.TrimPrefix(h.Linkname, "./")]
		}
	}
}

func (o outcome) want(t *testing.T, files map[string]string, failures int) {
	t.Helper()
	if !maps.Equal(o.files, files) {
		t.Errorf("got the files %q, want %q with their content", slices.Sorted(maps.Keys(o.files)), slices.Sorted(maps.Keys(files)))
	}
	if len(o.failures) != failures || (o.err != nil) != (failures > 0) {
		t.Errorf("got %v after the failures %q, want %d", o.err, o.failures, failures)
	}
}

func TestHostileNamesStayInside(t *testing.T) {
	files, root := memfs.New()
	root.File("../up", text("1"))
	root.File("/tmp/absolute", text("2"))
	root.Folder("..").File("", text("3"))
	root.File("nul\x00", text("4"))
	bothWays(t, files, func(t *testing.T, o outcome) {
		o.want(t, map[string]string{"..\ufffdup": "1", "\ufffdtmp\ufffdabsolute": "2", "\ufffd../\ufffd": "3", "nul\ufffd": "4"}, 0)
	})
}

func TestALinkCannotStandInForAFolderOfItsName(t *testing.T) {
	outside := t.TempDir()
	files, root := memfs.New()
	root.Link("twice", outside)
	root.Folder("twice").File("planted", text("x"))
	root.Link("file", outside+"/planted")
	root.File("file", text("x"))
	bothWays(t, files, func(t *testing.T, o outcome) {
		o.want(t, map[string]string{}, 1)
		if planted := filesIn(t, outside); len(planted) > 0 {
			t.Errorf("written outside: %q", planted)
		}
	})
}

func TestFoldersThatContainEachOtherAreWalkedOnce(t *testing.T) {
	files, root := memfs.New()
	// Each of 40 folders has two names in the one before, which makes 2^40 paths.
	folder, path := root, ""
	for range 40 {
		folder, path = folder.Add("b", folder.Folder("a")), path+"a/"
	}
	folder.File("last", text("x"))
	folder.Add("back", root)
	bothWays(t, files, func(t *testing.T, o outcome) { o.want(t, map[string]string{path + "last": "x"}, 41) })
}

type failingEnd struct{ size int64 }

func (f failingEnd) ReadAt(p []byte, off int64) (int, error) {
	if off+int64(len(p)) == f.size {
		return 0, errors.New("a checksum is wrong")
	}
	return len(p), nil
}

func TestAFileThatFailsLateIsLeftOutWhole(t *testing.T) {
	files, root := memfs.New()
	for name, size := range map[string]int64{"small": 10, "held": 2 * smallBytes, "large": heldBytes + 1} {
		root.Add(name+" again", root.File(name, rangemap.Slice(failingEnd{size}, 0, size)))
	}
	root.Add("z", root.File("good", text("x")))
	bothWays(t, files, func(t *testing.T, o outcome) { o.want(t, map[string]string{"good": "x", "z": "x"}, 6) })
}

func TestHolesAtAnyOffset(t *testing.T) {
	want := make([]byte, 5000)
	data := rangemap.Bytes(bytes.Repeat([]byte{'d'}, len(want)))
	isData := func(off int64) bool { return off/300%3 == 1 && off < 2000 || off == 3500 }
	for i := range want {
		if isData(int64(i)) {
			want[i] = 'd'
		}
	}
	files, root := memfs.New()
	name := strings.Repeat("long", 50)
	root.File(name, rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		if isData(off) {
			return rangemap.At(data, off, 1), nil
		}
		return rangemap.Hole(1), nil
	}), int64(len(want))))
	bothWays(t, files, func(t *testing.T, o outcome) { o.want(t, map[string]string{name: string(want)}, 0) })
}

func TestAnInterruptLeavesNoPartialFile(t *testing.T) {
	files, root := memfs.New()
	root.File("large", rangemap.Bytes(make([]byte, 32<<20)))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dest := t.TempDir()
	if err := Copy(ctx, []Item{{Node: rootOf(t, files)}}, dest, Observer{Progress: func(int64) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if left := filesIn(t, dest); len(left) > 0 {
		t.Error("a partial file is left")
	}
}

func TestHeadersHoldWhatUstarCannot(t *testing.T) {
	for _, modified := range []time.Time{time.Unix(-5, 250), time.Unix(1<<34, 0), time.Unix(1e9, 999999999), time.Unix(-7, 0)} {
		for length := 80; length < 1100; length += 7 { // across the lengths at which a record's prefix grows
			var h tarHeader
			name := strings.Repeat("n", length)
			h.describe(filesystem.Stat{Mode: 0o755 | fs.ModeSetuid, UID: 1 << 31, Modified: modified})
			h.text(nameField, "path", name)
			got, err := tar.NewReader(bytes.NewReader(h.appendTo(nil, tar.TypeReg, 1<<40))).Next()
			must(t, err)
			if got.Name != name || got.Size != 1<<40 || got.Uid != 1<<31 || got.Mode != 0o4755 || !got.ModTime.Equal(modified) {
				t.Fatalf("archive/tar reads %+v for the time %v", got, modified)
			}
		}
	}
}

func TestOneItemMayLieInAnother(t *testing.T) {
	files, root := memfs.New()
	root.Folder("home").Folder("ada").File("notes", text("x"))
	home, err := rootOf(t, files).Lookup("home")
	must(t, err)
	ada, err := home.Lookup("ada")
	must(t, err)
	items := []Item{{home, "home"}, {ada, "ada"}}
	itemsBothWays(t, items, func(t *testing.T, o outcome) {
		o.want(t, map[string]string{"home/ada/notes": "x", "ada/notes": "x"}, 0)
	})
}

func TestOtherNamesAreCopiedWhereTheFirstIsTaken(t *testing.T) {
	files, root := memfs.New()
	root.Add("c", root.Add("b", root.File("a", text("guest's"))))
	dest := t.TempDir()
	must(t, os.WriteFile(dest+"/a", []byte("mine"), 0o600))
	var o outcome
	failed := func(err error) { o.failures = append(o.failures, err.Error()) }
	o.err = Copy(t.Context(), []Item{{Node: rootOf(t, files)}}, dest, Observer{Failed: failed, Progress: func(int64) {}})
	o.files = filesIn(t, dest)
	o.want(t, map[string]string{"a": "mine", "b": "guest's", "c": "guest's"}, 1)
	b, _ := os.Stat(dest + "/b")
	if c, _ := os.Stat(dest + "/c"); !os.SameFile(b, c) {
		t.Error("b and c are not one file")
	}
}

func TestACopyDoesNotHoldEveryPath(t *testing.T) {
	const depth, leaves, nameBytes = 100, 500, 255
	files, folder := memfs.New()
	for range depth {
		folder = folder.Folder(strings.Repeat("d", nameBytes))
	}
	for i := range leaves {
		folder.Folder(fmt.Sprint(i))
	}
	folder.File("last", text("x"))
	heapBytes := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heapBytes()
	must(t, Copy(t.Context(), []Item{{Node: rootOf(t, files)}}, t.TempDir(), Observer{Progress: func(int64) {
		if held := heapBytes() - before; held > depth*leaves*nameBytes/4 {
			t.Errorf("it holds %d bytes", held)
		}
	}}))
}

func TestHolesPastTheLimitAreCopiedAsZeros(t *testing.T) {
	data := text("d")
	for size, lastLength := range map[int64]int64{2 * maxRegions: 1, 1 << 50: 1<<50 - 2*maxRegions} {
		stored, err := regions(rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
			if off%2 == 0 {
				return rangemap.At(data, 0, 1), nil
			}
			return rangemap.Hole(1), nil
		}), size))
		must(t, err)
		if last := stored[len(stored)-1]; len(stored) > maxRegions+1 || last.length != lastLength {
			t.Errorf("%d bytes have %d regions, the last being %+v", size, len(stored), last)
		}
	}
}
