package btrfs

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func TestLostDataWithoutChecksumsComesFromItsOtherCopy(t *testing.T) {
	const length = 1 << 20
	content, source := noise(1, 1<<20), filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(source, content, 0o600))
	image := format(t, "-d dup")
	mount := fscheck.Mount(t, image, "btrfs", "nodatasum")
	shell(t, mount.Dir, "cp "+source+" .")
	mount.Unmount()
	disk, err := os.ReadFile(image)
	must(t, err)
	at := bytes.Index(disk, content[512<<10:][:4096])
	got, err := fscheck.ReadFile(fscheck.Open(t, Open, volumetest.Salvaged(t, disk, at-at%length, length)), "file")
	if err != nil || !bytes.Equal(got, content) {
		t.Errorf("the file differs: %v", err)
	}
}
