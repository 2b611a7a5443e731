// Package fscheck holds every reader of a guest file system to the same tests.
//
// [Corpus] compares a reader with the lists of the public images. Against a
// driver, a test goes:
//
//	image := fscheck.Format(t, 64<<20, "mkfs.ext4", "-q")
//	mount := fscheck.Mount(t, image, "ext4", "")
//	fscheck.WriteTree(t, mount.Dir, fscheck.Tree{Seed: 1})
//	mount.Unmount() // or PowerCut
//	fsys := fscheck.Open(t, ext.Open, fscheck.Volume(t, image))
//	fscheck.Compare(t, fsys, fscheck.Mount(t, fscheck.Copy(t, image), "ext4", "ro").Dir, 0)
//
// [Mutate] and [Fuzz] change the bytes that a reader looks at, and expect
// nothing worse than errors.
package fscheck

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/scan"
)

const cacheBytes = 32 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Format makes a sparse image of size bytes, and runs a command with the
// image's path as its last argument.
func Format(t testing.TB, size int64, mkfs string, args ...string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "volume.img")
	must(t, os.WriteFile(image, nil, 0o600))
	must(t, os.Truncate(image, size))
	testenv.Run(t, mkfs, append(args[:len(args):len(args)], image)...)
	return image
}

// Copy returns a sparse copy of an image, for a driver that would change it.
func Copy(t testing.TB, image string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), filepath.Base(image))
	testenv.Run(t, "cp", "--sparse=always", image, path)
	return path
}

// Volume opens an image of any format until the test ends. It returns the first
// partition where there is a table, and otherwise the whole disk.
func Volume(t testing.TB, image string) rangemap.Source {
	t.Helper()
	var options imgfmt.Options
	if filepath.Ext(image) == ".img" {
		options.Format = imgfmt.Raw
	}
	disk, err := imgfmt.Open(image, options)
	must(t, err)
	t.Cleanup(func() { must(t, disk.Close()) })
	if parts := scan.Disks(volume.Options{}, disk).Layouts[0].Whole.Parts; len(parts) > 0 {
		return parts[0]
	}
	return disk
}

// CorpusVolume is [Volume] for a file of the corpus.
func CorpusVolume(t testing.TB, name string) rangemap.Source {
	t.Helper()
	return Volume(t, testenv.Unpack(t, name)[0])
}

// Env returns surroundings with an empty cache.
func Env() filesystem.Env { return filesystem.Env{Cache: blockcache.New(cacheBytes)} }

// Open opens a file system, which must succeed.
func Open(t testing.TB, open filesystem.Opener, volume rangemap.Source) filesystem.FileSystem {
	t.Helper()
	fsys, err := open(volume, Env())
	must(t, err)
	return fsys
}
