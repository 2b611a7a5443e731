package fat

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// These tests edit mtools's volumes into what only other writers make.

func buildBytes(t *testing.T, files map[string]int, kibibytes int64, geometry string) ([]byte, *fileSystem) {
	image, err := os.ReadFile(build(t, writeFiles(t, files), kibibytes, geometry))
	must(t, err)
	return image, openBytes(t, image)
}

func openBytes(t *testing.T, image []byte) *fileSystem {
	t.Helper()
	return fscheck.Open(t, Open, rangemap.Bytes(image)).(*fileSystem)
}

// wantFile expects, under a name, what writeFiles wrote under another.
func wantFile(t *testing.T, fsys filesystem.FileSystem, name, writtenAs string, size int) {
	t.Helper()
	if got, err := fscheck.ReadFile(fsys, name); err != nil || string(got) != strings.Repeat(writtenAs, size)[:size] {
		t.Errorf("%q has %.30q (%v)", name, got, err)
	}
}

func TestClusterCountsAtTheLimits(t *testing.T) {
	const totalSectors16, totalSectors32 = 19, 32
	for _, c := range []struct {
		geometry            string
		kibibytes, clusters int64
	}{
		{"-F 12", 2048, 4085}, {"-F 12", 2048, 4086}, {"-F 16", 2200, 4085}, {"-F 16", 2200, 4086},
		{"-F 16", 32_960, 65_525}, {"-F 16", 32_960, 65_526},
	} {
		t.Run(fmt.Sprint(c.geometry, " ", c.clusters), func(t *testing.T) {
			image, made := buildBytes(t, map[string]int{"file": 30_000}, c.kibibytes, c.geometry+" -s 1 -a")
			le.PutUint16(image[totalSectors16:], 0)
			le.PutUint32(image[totalSectors32:], uint32(made.DataOffset/512+c.clusters))
			wantFile(t, openBytes(t, image), "file", "file", 30_000)
		})
	}
}

func TestShortNameThatStartsWithADot(t *testing.T) {
	image, _ := buildBytes(t, map[string]int{"DIR/XHIDDEN": 9}, 200, "")
	fsys := openBytes(t, bytes.Replace(image, []byte("XHIDDEN    "), []byte(".HIDDEN    "), 1))
	wantFile(t, fsys, "DIR/.HIDDEN", "DIR/XHIDDEN", 9)
	dir, err := fscheck.Find(fsys, "DIR")
	must(t, err)
	if entries, err := fscheck.Entries(dir); len(entries) != 1 || err != nil {
		t.Errorf("the folder lists %v (%v)", entries, err)
	}
}

func TestUnpairedSurrogatesKeepNamesApart(t *testing.T) {
	image, _ := buildBytes(t, map[string]int{"aЖ": 5, "aЩ": 7}, 200, "")
	image = bytes.Replace(image, []byte("a\x00\x16\x04"), []byte("a\x00\x00\xd8"), 1)
	image = bytes.Replace(image, []byte("a\x00\x29\x04"), []byte("a\x00\x01\xd8"), 1)
	fsys := openBytes(t, image)
	wantFile(t, fsys, "a\xed\xa0\x80", "aЖ", 5)
	wantFile(t, fsys, "A\xed\xa0\x81", "aЩ", 7)
	if _, err := fscheck.Find(fsys, "a\xed\xa0\x82"); err == nil {
		t.Error("a third such name is found")
	}
}

func TestDirtyMarkInTheFAT(t *testing.T) {
	for geometry, slots := range map[string]map[string]int{
		"-F 16": {"\xff\x7f": 1, "\xff\xbf": 0, "\x00\x00": 0},
		"-F 32": {"\xff\xff\xff\x07": 1, "\xff\xff\xff\xf7": 1, "\xf8\xff\xff\x0f": 0, "\x00\x00\x00\x00": 0},
	} {
		image, made := buildBytes(t, map[string]int{"file": 1}, 34_000, geometry)
		for slot, want := range slots {
			copy(image[made.FATOffset+int64(len(slot)):], slot)
			if warnings := openBytes(t, image).Summary().Warnings; len(warnings) != want {
				t.Errorf("%s with %x in slot 1 has the warnings %q", geometry, slot, warnings)
			}
		}
	}
}

func TestFolderLargerThanTheCacheIsIndexedOnce(t *testing.T) {
	const files = 4000
	image, made := buildBytes(t, map[string]int{"FILE": 0}, 4000, "-r 4096")
	for i := range int64(files) {
		copy(image[made.rootOffset+32*i:], fmt.Sprintf("%08d   \x00", i))
	}
	volume := &fscheck.Counter{Source: rangemap.Bytes(image)}
	fsys, err := Open(volume, filesystem.Env{Cache: blockcache.New(32 << 10)})
	must(t, err)
	root, err := fscheck.Find(fsys, "")
	must(t, err)
	_, err = root.Lookup("00000000")
	must(t, err)
	before := volume.Reads
	_, err = root.Lookup("00003999")
	must(t, err)
	if volume.Reads != before {
		t.Errorf("the second name took %d reads", volume.Reads-before)
	}
}
