package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// kernelMade writes out the disks of a fixture that Linux's own drivers made.
func kernelMade(t *testing.T, archive, name string) (paths []string, disks [][]byte) {
	t.Helper()
	dir := t.TempDir()
	disks = volumetest.Fixtures(t, filepath.Join(testenv.Checkout(), "internal/volume", archive), name)[name].Disks
	for i, disk := range disks {
		paths = append(paths, filepath.Join(dir, fmt.Sprint("disk", i, ".raw")))
		writeFile(t, paths[i], disk)
	}
	return paths, disks
}

func TestComputedVolumeIsReadOnlyAndNeverStale(t *testing.T) {
	paths, disks := kernelMade(t, "lvm/testdata/groups.tar.zst", "snapshots")
	m := mount(t, "--rw", "--format", "raw", paths[0])
	path := beside(m.raw, "lvm/vg-fine.raw")
	_, err := os.OpenFile(path, os.O_WRONLY, 0)
	wantErrno(t, "opening a snapshot for writing", err, syscall.EROFS)

	snapshot, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = snapshot.Close() }()
	start := make([]byte, 8)
	wantStart := func(want string) {
		t.Helper()
		if _, err := snapshot.ReadAt(start, 0); err != nil || string(start) != want {
			t.Fatalf("the snapshot starts with %q, want %q: %v", start, want, err)
		}
	}
	wantStart("old 0000")

	// The store's header is followed by a table, and then by the first chunk that it saved.
	const chunk = 4096
	store := int64(bytes.Index(disks[0], []byte("SnAp\x01\x00\x00\x00\x01\x00\x00\x00\x08")))
	writeInto(t, m.raw, store+2*chunk, []byte("new"))
	wantStart("new 0000")
	writeInto(t, m.raw, store+chunk, make([]byte, chunk))
	wantStart("origin 0")
	writeInto(t, m.raw, store+4, []byte{0})
	_, err = snapshot.ReadAt(start, 0)
	wantErrno(t, "reading a snapshot that was given up", err, syscall.EIO)
	wantAbsent(t, path)
}

func TestPartitionsOfAnArray(t *testing.T) {
	paths, disks := kernelMade(t, "md/testdata/arrays.tar.zst", "partitioned")
	m := mount(t, "--format", "raw", paths[0], paths[1])
	for _, raw := range m.raws {
		wantListing(t, beside(raw, "md"), "partitioned.raw partitioned@part1.raw")
		wantContent(t, beside(raw, "md/partitioned@part1.raw"), disks[0][64*512:][:1024*512])
		wantText(t, string(readFile(t, beside(raw, "info.json"))), `"file": "md/partitioned.raw"`, `"value": "2 of 2"`)
	}
	alone := succeed(t, "info", "--format", "raw", paths[1])
	wantText(t, alone.stdout, "Volume md/partitioned.raw", "raid1", "1 of 2")
	wantText(t, alone.stderr, "lacks member 1 of 2")
}
