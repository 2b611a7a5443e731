package fsprobe_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/volume/fsprobe"
)

func formatted(t *testing.T, size int64, mkfs string, args ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(fscheck.Format(t, size, mkfs, args...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func wantProbe(t *testing.T, what string, data []byte, wantType, wantLabel string) {
	t.Helper()
	if got := fsprobe.Probe(bytes.NewReader(data), int64(len(data))); got.Type != wantType || got.Label != wantLabel {
		t.Errorf("%s: got %+v", what, got)
	}
}

func TestNTFSByItsBackupBootSector(t *testing.T) {
	for _, sectorSize := range []string{"512", "4096"} {
		data := formatted(t, 4<<20, "mkntfs", "-FQ", "-s", sectorSize, "-L", "Data")
		clear(data[:4096])
		wantProbe(t, "without its boot sector", data, "ntfs", "Data")
		wantProbe(t, "at the end of a disk", append(make([]byte, 1<<20), data...), "", "")
		copy(data[510:], "\x55\xaa")
		wantProbe(t, "under a partition table", data, "", "")
		clear(data[:1<<20])
		wantProbe(t, "without its MFT", data, "", "")
	}
}

func TestFATAndExtOverEachOther(t *testing.T) {
	const size = 40 << 20
	ext := formatted(t, size, "mkfs.ext2", "-L", "Linux")
	fat32 := formatted(t, size, "mkfs.fat", "-F", "32", "-n", "CAMERA")
	copy(fat32[1024:2048], ext[1024:])
	wantProbe(t, "FAT32 that left a superblock in its reserved sectors", fat32, "vfat", "CAMERA")
	for _, old := range [][]byte{fat32, formatted(t, size, "mkfs.fat", "-F", "16", "-a", "-R", "1")} {
		copy(ext[:1024], old)
		wantProbe(t, "ext that left the first two sectors", ext, "ext2", "Linux")
	}
}
