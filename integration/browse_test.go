package integration

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// guestVolume returns a raw file with a file system that holds tree.
func guestVolume(t *testing.T, kind, tree string) string {
	t.Helper()
	size := int64(16 * mebibyte)
	if kind == "xfs" {
		size = 300 * mebibyte
	}
	volume := blankFile(t, kind, size)
	fill := func(driver string) {
		dir, unmount := kernelMount(t, "-t", driver, "-o", "loop", volume)
		testenv.Run(t, "cp", "-r", tree+"/.", dir)
		unmount()
	}
	switch kind {
	case "ext4":
		testenv.Run(t, "mkfs.ext4", "-q", "-d", tree, volume)
	case "xfs":
		testenv.Run(t, "mkfs.xfs", "-q", volume)
		fill("xfs")
	case "ntfs":
		testenv.Tools(t, "ntfs-3g")
		testenv.Run(t, "mkntfs", "-FQq", volume)
		fill("ntfs-3g")
	case "vfat":
		testenv.Run(t, "mkfs.fat", volume)
		testenv.Run(t, "mcopy", "-s", "-i", volume, tree+"/etc", tree+"/data", "::")
	case "swap":
		testenv.Run(t, "mkswap", volume)
	}
	return volume
}

// guestImage returns a VMDK with a partition for each kind of file system.
func guestImage(t *testing.T, tree string, kinds ...string) string {
	t.Helper()
	const slot = 300 * mebibyte
	raw, script := blankFile(t, "disk", int64(2*mebibyte+len(kinds)*slot)), "label: gpt\n"
	for i, kind := range kinds {
		script += "size=300M\n"
		testenv.Run(t, "dd", "if="+guestVolume(t, kind, tree), "of="+raw, "bs=1M", fmt.Sprint("seek=", 1+i*slot/mebibyte), "conv=sparse,notrunc")
	}
	sfdisk(t, raw, script)
	image := filepath.Join(t.TempDir(), "vm.vmdk")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "vmdk", raw, image)
	return image
}

// wantGuarded fails unless dir is a mount of that type which can do no harm.
func wantGuarded(t *testing.T, dir, typePrefix string) {
	t.Helper()
	entry, _, err := mounts.At(dir)
	noError(t, err)
	for _, option := range []string{"ro", "nosuid", "nodev", "noexec"} {
		if !slices.Contains(entry.Options, option) || !strings.HasPrefix(entry.Type, typePrefix) {
			t.Errorf("%s is %q with %q, want %q with %s", dir, entry.Type, entry.Options, typePrefix, option)
		}
	}
}

func wantNoLoopDevice(t *testing.T, dir string) {
	t.Helper()
	if list := string(testenv.Run(t, "losetup", "--list")); strings.Contains(list, dir) {
		t.Errorf("a loop device is left:\n%s", list)
	}
}

func TestBrowse(t *testing.T) {
	testenv.Root(t)
	tree := guestTree(t)
	image := guestImage(t, tree, "ext4", "ntfs", "vfat", "swap", "xfs")
	hash := sha256Of(t, image)

	t.Run("as root", func(t *testing.T) {
		dir := mountPoint(t)
		table := succeed(t, "browse", image, dir).stdout
		if !regexp.MustCompile(`part4 .*skipped.*swap`).MatchString(table) {
			t.Errorf("swap is not skipped in:\n%s", table)
		}
		for name, fsType := range map[string]string{"part1": "ext4", "part2": "", "part3": "", "part5": "xfs"} {
			wantText(t, table, dir+"/"+name)
			wantSameTree(t, dir+"/"+name, tree)
			wantGuarded(t, dir+"/"+name, fsType)
		}
		wantExit(t, 1, []string{"browse", image, dir}, "already mounted")
		f := openUntilEnd(t, dir+"/part1/etc/hostname", os.O_RDONLY)
		wantExit(t, 1, []string{"unmount", dir}, "busy", "part1")
		noError(t, f.Close())
		succeed(t, "unmount", dir)
		wantListing(t, dir, "")
		wantNoLoopDevice(t, dir)
	})
	t.Run("in user space", func(t *testing.T) {
		dir := mountPoint(t)
		succeed(t, "browse", image, dir, "--userspace")
		for _, name := range []string{"part1", "part2", "part3"} {
			wantSameTree(t, dir+"/"+name, tree)
			wantGuarded(t, dir+"/"+name, "fuse")
		}
		wantAbsent(t, dir+"/part5")
		succeed(t, "unmount", dir)
		wantListing(t, dir, "")
	})
	t.Run("as an ordinary user", func(t *testing.T) {
		u := testenv.NewUser(t)
		own := u.Copy(t, image)
		u.Run(t, binary, "browse", own, "mnt")
		const file = "/data/11/file.bin"
		for _, name := range []string{"part1", "part2", "part3"} {
			testimg.WantSame(t, name, u.Run(t, "cat", "mnt/"+name+file), readFile(t, tree+file))
		}
		u.Run(t, binary, "unmount", "mnt")
		wantListing(t, u.Home+"/mnt", "")
		if sha256Of(t, own) != hash {
			t.Error("the image changed")
		}
	})
	for _, ending := range []string{"SIGINT", "SIGTERM while busy", "unmount"} {
		t.Run("in the foreground until "+ending, func(t *testing.T) {
			dir := mountPoint(t)
			browser := startAttached(t, "browse", "-f", image, dir)
			f := openUntilEnd(t, dir+"/part1/data/11/file.bin", os.O_RDONLY)
			if ending == "SIGTERM while busy" {
				browser.signal(t, syscall.SIGTERM)
				browser.awaitLog(t, "busy")
				got, err := io.ReadAll(f)
				noError(t, err)
				wantContent(t, tree+"/data/11/file.bin", got)
			}
			noError(t, f.Close())
			switch ending {
			case "SIGINT":
				browser.signal(t, syscall.SIGINT)
			case "unmount":
				succeed(t, "unmount", dir)
			}
			browser.wantCleanExit(t)
			wantListing(t, dir, "")
			wantNoLoopDevice(t, dir)
		})
	}
	if sha256Of(t, image) != hash {
		t.Error("the image changed")
	}
}

func TestBrowseFindsBareAndLogicalVolumes(t *testing.T) {
	tree := guestTree(t)
	volume := readFile(t, guestVolume(t, "ext4", tree))
	pv := lvmOn(t, []int64{20 * mebibyte}, "vgcreate -s 1M vg0 $0", "lvcreate -an -Zn -n root -l 16 vg0")[0]
	copy(pv[mebibyte:], volume)
	for name, image := range map[string]string{"disk": qemuImage(t, "vm.vhdx", volume, ""), "vg0-root": qemuImage(t, "vm.vhd", inPartition(t, pv), "")} {
		dir := mountPoint(t)
		succeed(t, "browse", image, dir)
		wantSameTree(t, dir+"/"+name, tree)
		succeed(t, "unmount", dir)
		wantListing(t, dir, "")
	}
}

func TestFailedBrowseLeavesNothing(t *testing.T) {
	testenv.Root(t)
	dir := mountPoint(t)
	noise, _ := smallDisk(t)
	wantExit(t, 1, []string{"browse", noise, dir}, "none of its file systems")
	wantExit(t, 1, []string{"browse", noise + ".absent", dir}, "absent")
	wantAbsent(t, dir)

	// The second partition's folder is taken.
	writeFile(t, dir+"/part2/mine", nil)
	wantExit(t, 1, []string{"browse", guestImage(t, guestTree(t), "ext4", "vfat"), dir}, "part2")
	wantNoMounts(t, dir)
	wantListing(t, dir, "part2")
	wantNoLoopDevice(t, dir)
}
