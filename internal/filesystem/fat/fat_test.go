package fat

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// build has mkfs.fat and mtools copy a tree into a volume whose free space is in pieces.
func build(t testing.TB, tree string, kibibytes int64, geometry string) string {
	t.Setenv("LC_ALL", "C.UTF-8")
	t.Setenv("TZ", "UTC")
	image := fscheck.Format(t, kibibytes<<10, "mkfs.fat", strings.Fields("-n LABEL "+geometry)...)
	put := func(tree string) {
		top, err := filepath.Glob(tree + "/*")
		must(t, err)
		testenv.Run(t, "mcopy", append(append([]string{"-sm", "-i", image}, top...), "::")...)
	}
	spacers := map[string]int{}
	for i := range 20 {
		spacers[fmt.Sprintf("spacer %02d.%d", i, i%2)] = 1
	}
	put(writeFiles(t, spacers))
	testenv.Run(t, "mdel", "-i", image, "::spacer*.0")
	put(tree)
	testenv.Run(t, "mdel", "-i", image, "::spacer*.1")
	return image
}

var modified = time.Date(2021, 11, 30, 23, 58, 46, 0, time.UTC)

func writeFiles(t testing.TB, sizes map[string]int) (tree string) {
	tree = t.TempDir()
	for name, size := range sizes {
		file := filepath.Join(tree, name)
		must(t, os.MkdirAll(filepath.Dir(file), 0o755))
		must(t, os.WriteFile(file, bytes.Repeat([]byte(name), size)[:size], 0o644))
		must(t, os.Chtimes(file, modified, modified))
	}
	return tree
}

func TestCorpus(t *testing.T) { fscheck.Corpus(t, Open, "vfat") }

func TestTreesThatMtoolsWrote(t *testing.T) {
	// mtools cannot put the longest names in clusters of one sector.
	for i, c := range []struct {
		geometry  string
		kibibytes int64
	}{
		{"-F 12 -s 4", 8000}, {"-F 32 -s 2", 70_000}, {"-F 12 -s 16", 30_000}, {"-F 16 -s 2", 16_000}, {"-F 16 -s 64 -f 1", 200_000},
		{"-F 16 -S 4096 -s 4", 80_000}, {"-F 32 -s 16", 600_000},
	} {
		if testing.Short() && i > 0 {
			break
		}
		t.Run(c.geometry, func(t *testing.T) {
			tree := writeFiles(t, map[string]int{"EMPTY": 0, "UPPER.txt": 512, "lower.TXT": 65536, "thirteen char": 1})
			fscheck.WriteTree(t, tree, fscheck.Tree{Seed: uint64(i), Entries: 80, LargeFolder: 150, Without: fscheck.Everything})
			fsys := fscheck.Open(t, Open, fscheck.Volume(t, build(t, tree, c.kibibytes, c.geometry)))
			if warnings := fsys.Summary().Warnings; warnings != nil {
				t.Errorf("a sound volume has the warnings %q", warnings)
			}
			// The tree was copied, so only names and content are the same.
			fscheck.Compare(t, fsys, tree, ^fscheck.Field(0))
		})
	}
}

func TestNamesModesAndTimes(t *testing.T) {
	image := build(t, writeFiles(t, map[string]int{"dir/Grüße aus Жуковка.txt": 5, "dir/A long name.text": 7}), 2000, "")
	testenv.Run(t, "mattrib", "-i", image, "+r", "::dir/A long name.text")
	fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
	for path, want := range map[string]filesystem.Stat{
		"DIR/grÜße AUS жУКОВКА.TXT": {Size: 5, Mode: 0o644}, "dir/alongn~1.tex": {Size: 7, Mode: 0o444},
	} {
		inode, err := fscheck.Find(fsys, path)
		must(t, err)
		got := inode.Stat()
		if got.Size != want.Size || got.Mode != want.Mode || !got.Modified.Equal(modified) || !got.Born.Equal(modified) ||
			!got.Accessed.Equal(modified.Truncate(24*time.Hour)) || !got.Changed.IsZero() {
			t.Errorf("%s: %+v", path, got)
		}
	}
}

func TestDamageIsAnError(t *testing.T) {
	tree := map[string]int{"file": 30_000}
	for i := range 40 {
		tree[fmt.Sprint("dir/", i)] = 0
	}
	image, err := os.ReadFile(build(t, writeFiles(t, tree), 4000, "-F 16 -s 1"))
	must(t, err)
	sound := fscheck.Open(t, Open, rangemap.Bytes(image)).(*fileSystem)
	relink := func(path string, next func(first uint16) uint16) filesystem.FileSystem {
		in, err := fscheck.Find(sound, path)
		must(t, err)
		damaged, first := bytes.Clone(image), in.(*inode).firstCluster
		le.PutUint16(damaged[sound.FATOffset+2*int64(first):], next(uint16(first)))
		return fscheck.Open(t, Open, rangemap.Bytes(damaged))
	}
	to := func(next uint16) func(uint16) uint16 { return func(uint16) uint16 { return next } }
	for name, next := range map[string]func(uint16) uint16{
		"loop": func(first uint16) uint16 { return first }, "free": to(0), "early end": to(0xffff),
		"bad cluster": to(0xfff7), "past the end": to(0xf000),
	} {
		if _, err := fscheck.ReadFile(relink("file", next), "file"); !errors.Is(err, filesystem.ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}

	dir, err := fscheck.Find(relink("dir", to(0)), "dir")
	must(t, err)
	entries, err := fscheck.Entries(dir)
	if len(entries) != 14 || !errors.Is(err, filesystem.ErrDamaged) {
		t.Fatalf("a folder of which one cluster is left lists %d entries: %v", len(entries), err)
	}
	_, err = dir.Lookup(entries[0].Name)
	must(t, err)
	if _, err := dir.Lookup("absent"); errors.Is(err, fs.ErrNotExist) || err == nil {
		t.Errorf("a name that may be in the lost part: %v", err)
	}

	cut := fscheck.Open(t, Open, rangemap.Bytes(image[:sound.DataOffset+2048]))
	if _, err := fscheck.ReadFile(cut, "file"); !errors.Is(err, rangemap.ErrPastEnd) || len(cut.Summary().Warnings) != 1 {
		t.Errorf("a volume that is cut off: %v, %q", err, cut.Summary().Warnings)
	}
	image[stateOffset16] |= stateDirty
	if warnings := fscheck.Open(t, Open, rangemap.Bytes(image)).Summary().Warnings; len(warnings) != 1 {
		t.Errorf("a dirty volume has the warnings %q", warnings)
	}
}

func smallVolumes(t testing.TB) []rangemap.Source {
	tree := writeFiles(t, map[string]int{"dir/a long name": 1100, "another long name": 70, "dir/sub/" + strings.Repeat("n", 200): 1})
	return []rangemap.Source{
		fscheck.Volume(t, build(t, tree, 200, "-F 12 -s 1 -r 64")), fscheck.Volume(t, build(t, tree, 34_000, "-F 32 -s 1")),
	}
}

func TestMutatedVolumes(t *testing.T) {
	if testing.Short() {
		t.Skip("it is too heavy for -short")
	}
	for _, volume := range smallVolumes(t) {
		fscheck.Mutate(t, Open, volume, 1000)
	}
}

func FuzzVolume(f *testing.F) { fscheck.Fuzz(f, Open, smallVolumes(f)...) }

func TestPublicSample(t *testing.T) {
	sample := testenv.Sample(t, "tsk/ext-part-test-2.dd")
	image, err := os.Open(sample)
	must(t, err)
	defer func() { _ = image.Close() }()
	for _, startSector := range []int64{63, 52416, 104832, 157311, 209727, 262143} {
		root, err := fscheck.Find(fscheck.Open(t, Open, rangemap.Slice(image, startSector*512, 16<<20)), "")
		must(t, err)
		var got string
		must(t, root.List(func(entry filesystem.Entry) bool { got += "::/" + entry.Name + "\n"; return true }))
		want := testenv.Run(t, "mdir", "-b", "-i", fmt.Sprint(sample, "@@", startSector*512), "::")
		if got != string(want) || got == "" {
			t.Errorf("at sector %d: got %q, mdir says %q", startSector, got, want)
		}
	}
}
