package fat

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var modified = time.Date(2021, 11, 30, 23, 58, 46, 0, time.UTC)

// build has mkfs.fat and mtools write files into a volume whose free space is in pieces.
func build(t *testing.T, files map[string][]byte, kibibytes int, geometry ...string) string {
	t.Setenv("LC_ALL", "C.UTF-8")
	t.Setenv("TZ", "UTC")
	image := filepath.Join(t.TempDir(), "fat.img")
	testenv.Run(t, "mkfs.fat", append(geometry, "-n", "LABEL", "-C", image, fmt.Sprint(kibibytes))...)
	put := func(files map[string][]byte) {
		tree := t.TempDir()
		for name, data := range files {
			file := filepath.Join(tree, name)
			check(t, os.MkdirAll(filepath.Dir(file), 0o755))
			check(t, os.WriteFile(file, data, 0o644))
			check(t, os.Chtimes(file, modified, modified))
		}
		top, err := filepath.Glob(tree + "/*")
		check(t, err)
		testenv.Run(t, "mcopy", append(append([]string{"-sm", "-i", image}, top...), "::")...)
	}
	spacers := map[string][]byte{}
	for i := range 20 {
		spacers[fmt.Sprintf("spacer %02d.%d", i, i%2)] = []byte("x")
	}
	put(spacers)
	testenv.Run(t, "mdel", "-i", image, "::*.0")
	put(files)
	testenv.Run(t, "mdel", "-i", image, "::*.1")
	return image
}

// walk visits every file, to a bounded depth.
func walk(v *Volume, dir Entry, prefix string, visit func(string, Entry)) error {
	entries, err := v.ReadDir(dir)
	for _, entry := range entries {
		if name := path.Join(prefix, entry.Name); !entry.IsDir {
			visit(name, entry)
		} else if strings.Count(name, "/") < 3 {
			err = errors.Join(err, walk(v, entry, name, visit))
		}
	}
	return err
}

func readAll(v *Volume, entry Entry) ([]byte, error) {
	file, err := v.OpenFile(entry)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(file)
}

func TestReadsWhatMtoolsWrote(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	sizes := map[string]int{
		"a.bin": 1_500_000, "EMPTY": 0, "UPPER.txt": 512, "lower.TXT": 65536, "thirteen char": 1,
		"sub/deep/Grüße 日本.txt": 4097, "sub/" + strings.Repeat("n", 255): 3,
	}
	for i := range 100 {
		sizes[fmt.Sprint("sub/a long name ", i)] = i * 37
	}
	files := map[string][]byte{}
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		files[name] = make([]byte, sizes[name])
		_, _ = source.Read(files[name])
	}
	for geometry, kibibytes := range map[string]int{
		"-F 12 -s 1": 2000, "-F 12 -s 16": 8000, "-F 16 -s 1": 8000, "-F 16 -s 64": 200_000,
		"-F 16 -S 4096 -s 4": 80_000, "-F 32 -s 1": 40_000, "-F 32 -s 16": 600_000,
	} {
		t.Run(geometry, func(t *testing.T) {
			image, err := os.Open(build(t, files, kibibytes, strings.Fields(geometry)...))
			check(t, err)
			defer func() { _ = image.Close() }()
			v, err := Open(image)
			check(t, err)
			seen := 0
			check(t, walk(v, v.Root(), "", func(name string, entry Entry) {
				seen++
				want, ok := files[name]
				got, err := readAll(v, entry)
				if !ok || err != nil || !bytes.Equal(got, want) || !entry.Modified.Equal(modified) {
					t.Fatalf("%q (expected: %v) differs: %+v, %v", name, ok, entry, err)
				}
				file, err := v.OpenFile(entry)
				check(t, err)
				for range 20 {
					offset, part := random.IntN(len(want)+1), make([]byte, random.IntN(70_000))
					n, _ := file.ReadAt(part, int64(offset))
					if !bytes.Equal(part[:n], want[offset:min(offset+len(part), len(want))]) {
						t.Fatalf("%q differs in %d bytes at %d", name, len(part), offset)
					}
				}
			}))
			if seen != len(files) {
				t.Errorf("found %d files, want %d", seen, len(files))
			}
		})
	}
}

func TestDamageIsAnError(t *testing.T) {
	image, err := os.ReadFile(build(t, map[string][]byte{"file": make([]byte, 30_000)}, 4000, "-F", "16", "-s", "1"))
	check(t, err)
	v, err := Open(bytes.NewReader(image))
	check(t, err)
	entries, err := v.ReadDir(v.Root())
	check(t, err)
	file := entries[0]
	linkTo := func(next uint16) []byte {
		damaged := bytes.Clone(image)
		binary.LittleEndian.PutUint16(damaged[v.fatOffset+2*int64(file.FirstCluster):], next)
		return damaged
	}
	for name, damaged := range map[string][]byte{
		"loop": linkTo(uint16(file.FirstCluster)), "free": linkTo(0), "early end": linkTo(0xffff),
		"bad cluster": linkTo(0xfff7), "past the end": linkTo(0xf000), "truncated": image[:v.dataOffset+2048],
	} {
		v, err := Open(bytes.NewReader(damaged))
		check(t, err)
		if _, err := readAll(v, file); err == nil {
			t.Errorf("%s: read without an error", name)
		}
	}
}

func TestRandomDamage(t *testing.T) {
	files := map[string][]byte{"dir/a long name": make([]byte, 9000), "another long name": make([]byte, 700)}
	image, err := os.ReadFile(build(t, files, 200, "-F", "12", "-s", "1", "-r", "64"))
	check(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		damaged := bytes.Clone(image)
		for range 40 {
			damaged[random.IntN(6000)] = []byte{0, '/', '.', 0xff, byte(random.Uint32())}[random.IntN(5)]
		}
		v, err := Open(bytes.NewReader(damaged))
		if err != nil {
			continue
		}
		_ = walk(v, v.Root(), "", func(name string, entry Entry) {
			if entry.Name == "" || entry.Name == ".." || strings.ContainsAny(entry.Name, "/\x00") {
				t.Fatalf("%q is no path element", entry.Name)
			}
			if data, err := readAll(v, entry); err == nil && int64(len(data)) != entry.Size {
				t.Fatalf("%s: %d of %d bytes and no error", name, len(data), entry.Size)
			}
		})
	}
}

func TestPublicSample(t *testing.T) {
	sample := testenv.Sample(t, "tsk/ext-part-test-2.dd")
	image, err := os.Open(sample)
	check(t, err)
	defer func() { _ = image.Close() }()
	for _, startSector := range []int64{63, 52416, 104832, 157311, 209727, 262143} {
		v, err := Open(io.NewSectionReader(image, startSector*512, 1<<30))
		check(t, err)
		var got string
		check(t, walk(v, v.Root(), "", func(name string, _ Entry) { got += "::/" + name + "\n" }))
		want := testenv.Run(t, "mdir", "-b", "-i", fmt.Sprint(sample, "@@", startSector*512), "::")
		if got != string(want) || got == "" {
			t.Errorf("at sector %d: got %q, mdir says %q", startSector, got, want)
		}
	}
}
