package btrfs

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

const imageBytes = 256 << 20

// smallTree keeps a test quick where its subject is not the tree.
var smallTree = fscheck.Tree{Seed: 1, Entries: 60, LargeFolder: 80, Fragments: 20}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func format(t testing.TB, options string) string {
	t.Helper()
	return fscheck.Format(t, imageBytes, "mkfs.btrfs", strings.Fields("-q "+options)...)
}

func open(t testing.TB, image string) *fileSystem {
	t.Helper()
	return fscheck.Open(t, Open, fscheck.Volume(t, image)).(*fileSystem)
}

func openAmong(t testing.TB, image string, siblings ...string) *fileSystem {
	t.Helper()
	env := fscheck.Env()
	for _, sibling := range siblings {
		env.Siblings = append(env.Siblings, fscheck.Volume(t, sibling))
	}
	fsys, err := Open(fscheck.Volume(t, image), env)
	must(t, err)
	return fsys.(*fileSystem)
}

// shell runs a script in dir, and stops at its first failure.
func shell(t testing.TB, dir, script string) {
	t.Helper()
	testenv.Run(t, "sh", "-ec", `cd "$0"; `+script, dir)
}

// written returns an image into which the kernel has run a script.
func written(t testing.TB, mkfsOptions, mountOptions, script string) string {
	t.Helper()
	image := format(t, mkfsOptions)
	mount := fscheck.Mount(t, image, "btrfs", mountOptions)
	shell(t, mount.Dir, script)
	mount.Unmount()
	return image
}

// mountDevices mounts a file system that spans several images.
func mountDevices(t testing.TB, options string, images ...string) *fscheck.Mounted {
	t.Helper()
	var device string
	for _, image := range images {
		device = attach(t, image)
		options += ",device=" + device
	}
	return fscheck.MountWith(t, "mount", "-t", "btrfs", "-o", options, device)
}

// attach returns a loop device that is the image's until the test ends.
func attach(t testing.TB, image string) string {
	t.Helper()
	testenv.Root(t)
	device := strings.TrimSpace(string(testenv.Run(t, "losetup", "--find", "--show", "--nooverlap", image)))
	if attached[device] != image {
		attached[device] = image
		t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", device) })
	}
	return device
}

// attached gives the image of each loop device. The tests run one at a time.
var attached = map[string]string{}

func blankImage(t testing.TB) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "device.img")
	must(t, os.WriteFile(image, nil, 0o600))
	must(t, os.Truncate(image, imageBytes))
	return image
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func wantFile(t testing.TB, fsys filesystem.FileSystem, path string, want []byte) {
	t.Helper()
	if got, err := fscheck.ReadFile(fsys, path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s: got %d bytes %.20q and %v, want %d bytes %.20q", path, len(got), got, err, len(want), want)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func wantWarning(t testing.TB, fsys filesystem.FileSystem, text string) {
	t.Helper()
	if warnings := fsys.Summary().Warnings; !strings.Contains(strings.Join(warnings, "\n"), text) {
		t.Errorf("got the warnings %q, want one with %q", warnings, text)
	}
}

// edited returns the volume with the sector at off changed.
func edited(t testing.TB, volume rangemap.Source, off int64, edit func(sector []byte)) rangemap.Source {
	t.Helper()
	sector := make([]byte, superblockBytes)
	must(t, rangemap.ReadFull(volume, sector, off))
	edit(sector)
	run := rangemap.At(bytes.NewReader(sector), 0, superblockBytes)
	return rangemap.Patch(volume, superblockBytes, map[int64]rangemap.Run{off / superblockBytes: run})
}

func flipBit(sector []byte) { sector[len(sector)-1] ^= 1 }

// reseal gives a node or superblock the CRC-32C of what it now holds.
func reseal(block []byte) {
	sum := checksumKinds[0].sum(block[checksumFieldBytes:])
	copy(block, sum[:])
}
