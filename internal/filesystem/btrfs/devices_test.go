package btrfs

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

func formatDevices(t *testing.T, count int, options string) (images []string) {
	t.Helper()
	for range count - 1 {
		images = append(images, blankImage(t))
	}
	return append(images, format(t, options+" "+strings.Join(images, " ")))
}

func TestProfiles(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	for _, c := range []struct {
		options, mount string
		devices        int
		// needed are devices that are enough to read everything.
		needed []int
	}{
		{"-d raid1 -m raid1", "compress=zstd", 2, []int{1}},
		{"-d raid1c3 -m raid1c3", "rw", 3, []int{0}},
		{"-d raid1c4 -m raid1c4", "nodatasum", 4, []int{3}},
		{"-d raid0 -m raid0", "rw", 3, []int{2, 0, 1}},
		{"-d raid0 -m raid1", "nodatasum", 2, []int{0, 1}},
		{"-d raid10 -m raid10", "rw", 4, []int{0, 2, 3}},
		{"-d single -m raid1", "rw", 2, []int{1, 0}},
	} {
		t.Run(c.options, func(t *testing.T) {
			images := formatDevices(t, c.devices, c.options)
			mount := mountDevices(t, c.mount, images...)
			fscheck.WriteTree(t, mount.Dir, smallTree)
			must(t, os.WriteFile(filepath.Join(mount.Dir, "large"), noise(1, 1<<20), 0o644))
			mount.Unmount()
			dir := mountDevices(t, "ro", images...).Dir

			whole := openAmong(t, images[0], images[1:]...)
			if warnings := whole.Summary().Warnings; len(warnings) > 0 {
				t.Errorf("a whole set has the warnings %q", warnings)
			}
			fscheck.Compare(t, whole, dir, 0)
			var needed []string
			for _, i := range c.needed {
				needed = append(needed, images[i])
			}
			fscheck.Compare(t, openAmong(t, needed[0], needed[1:]...), dir, 0)
		})
	}
}

func TestParityIsRefused(t *testing.T) {
	for _, profile := range []string{"raid5", "raid6"} {
		_, err := Open(fscheck.Volume(t, formatDevices(t, 4, "-m raid1c4 -d "+profile)[0]), fscheck.Env())
		wantError(t, err, strings.ToUpper(profile))
	}
}

func TestMissingDevice(t *testing.T) {
	images := formatDevices(t, 2, "-d raid0 -m raid1")
	mount := mountDevices(t, "rw", images...)
	shell(t, mount.Dir, "echo text > inline; seq 100000 > striped")
	mount.Unmount()
	fsys := open(t, images[0])
	wantWarning(t, fsys, "only 1 of the file system's 2 devices")
	wantFile(t, fsys, "inline", []byte("text\n"))
	_, err := fscheck.ReadFile(fsys, "striped")
	wantError(t, err, "device 2 of the Btrfs, which is missing")
}

// A file that is overwritten in place has no checksum to tell its old bytes from its new ones.
func TestStaleDevice(t *testing.T) {
	images := formatDevices(t, 2, "-d raid1 -m raid1")
	old, current := noise(1, 100_000), noise(2, 100_000)
	write := func(content []byte) {
		mount := mountDevices(t, "nodatacow", images...)
		file, err := os.OpenFile(filepath.Join(mount.Dir, "file"), os.O_WRONLY|os.O_CREATE, 0o644)
		must(t, err)
		_, err = file.Write(content)
		must(t, err)
		must(t, file.Close())
		mount.Unmount()
	}
	write(old)
	stale := []string{fscheck.Copy(t, images[0]), fscheck.Copy(t, images[1])}
	write(current)
	for i := range images {
		for _, fsys := range []*fileSystem{openAmong(t, images[i], stale[1-i]), openAmong(t, stale[i], images[1-i])} {
			wantFile(t, fsys, "file", current)
			wantWarning(t, fsys, "is stale")
		}
		// Where both copies of the whole set are at hand, each shows its own time.
		all := slices.Concat(images, stale)
		wantFile(t, openAmong(t, stale[i], all...), "file", old)
		slices.Reverse(all)
		wantFile(t, openAmong(t, images[i], all...), "file", current)
	}
}

func TestSeedDevice(t *testing.T) {
	seed, sprout := written(t, "", "", "seq 10000 > old"), blankImage(t)
	shell(t, filepath.Dir(seed), "btrfstune -S 1 "+filepath.Base(seed))
	mount := mountDevices(t, "ro", seed)
	shell(t, mount.Dir, "btrfs device add "+attach(t, sprout)+` .; mount -o remount,rw "$0"; seq 20000 > new`)
	mount.Unmount()
	fscheck.Compare(t, openAmong(t, sprout, seed), mountDevices(t, "ro", seed, sprout).Dir, 0)
}
