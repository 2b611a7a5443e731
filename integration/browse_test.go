package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem/readers"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/report"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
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
		m := fscheck.Mount(t, volume, driver, "")
		testenv.Run(t, "cp", "-r", tree+"/.", m.Dir)
		m.Unmount()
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
	case "squashfs":
		testenv.Run(t, "mksquashfs", tree, volume, "-noappend", "-quiet")
	case "swap":
		testenv.Run(t, "mkswap", volume)
	}
	return volume
}

// guestImage returns a VMDK with a partition for each kind of file system.
func guestImage(t *testing.T, tree string, kinds ...string) string {
	t.Helper()
	var volumes []string
	for _, kind := range kinds {
		volumes = append(volumes, guestVolume(t, kind, tree))
	}
	raw := diskOf(t, "disk", volumes...)
	image := filepath.Join(t.TempDir(), "vm.vmdk")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "vmdk", raw, image)
	return image
}

// wantGuarded fails unless dir is a mount of that type which can do no harm.
func wantGuarded(t *testing.T, dir, fsType string) {
	t.Helper()
	entry, _, err := mounts.At(dir)
	noError(t, err)
	for _, option := range []string{"ro", "nosuid", "nodev", "noexec"} {
		if !slices.Contains(entry.Options, option) || entry.Type != fsType {
			t.Errorf("%s is %q with %q, want %q with %s", dir, entry.Type, entry.Options, fsType, option)
		}
	}
}

func wantNoLoopDevice(t *testing.T, dir string) {
	t.Helper()
	if list := string(testenv.Run(t, "losetup", "--list")); strings.Contains(list, dir) {
		t.Errorf("a loop device is left:\n%s", list)
	}
}

func wantMatch(t testing.TB, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("nothing matches %q in:\n%s", pattern, text)
		}
	}
}

// strangerReads reports whether a user who is neither root nor the owner can read a file.
func strangerReads(t *testing.T, path string) bool {
	t.Helper()
	for dir := filepath.Dir(path); dir != os.TempDir(); dir = filepath.Dir(dir) {
		_ = os.Chmod(dir, 0o755) // the test's own folders must not be what keeps the stranger out
	}
	cmd := exec.Command("head", "-c1", path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: testenv.UserID, Gid: testenv.UserID}}
	return runCmd(t, cmd).status == 0
}

// The flat VMDK has more extents than descriptors are kept for, and none can be opened again by name.
func TestBrowseOnTheImagesOwnFolder(t *testing.T) {
	testenv.Root(t)
	testenv.Tools(t, "prlimit")
	tree := guestTree(t)
	disk := readFile(t, guestVolume(t, "ext4", tree))
	for _, drivers := range []string{"--userspace", "--kernel"} {
		t.Run(drivers, func(t *testing.T) {
			dir := mountPoint(t)
			noError(t, os.MkdirAll(dir, 0o700))
			descriptor := "# Disk DescriptorFile\nversion=1\nCID=00000001\nparentCID=ffffffff\ncreateType=\"twoGbMaxExtentFlat\"\n"
			for i, extent := range slices.Collect(slices.Chunk(disk, len(disk)/64)) {
				name := fmt.Sprintf("vm-f%03d.vmdk", i+1)
				writeFile(t, filepath.Join(dir, name), extent)
				descriptor += fmt.Sprintf("RW %d FLAT %q 0\n", len(extent)/512, name)
			}
			writeFile(t, dir+"/vm.vmdk", []byte(descriptor))

			cmd := exec.Command("prlimit", "--nofile=160", binary, "browse", drivers, "vm.vmdk", ".")
			cmd.Dir = dir
			r := runCmd(t, cmd)
			if r.status != 0 {
				t.Fatalf("browse exited %d: %s", r.status, r.stderr)
			}
			wantText(t, r.stderr, `cd "$PWD"`)
			if drivers == "--kernel" {
				wantGuarded(t, dir+"/disk", "ext4")
			}
			wantSameTree(t, dir+"/disk", tree)
			wantContent(t, dir+"/.diskfuse/vm.raw", disk)
			succeed(t, "unmount", dir)
			wantContent(t, dir+"/vm.vmdk", []byte(descriptor))
		})
	}
}

func TestBrowse(t *testing.T) {
	testenv.Root(t)
	tree := guestTree(t)
	image := guestImage(t, tree, "ext4", "ntfs", "vfat", "swap", "xfs", "squashfs")
	hash := sha256Of(t, image)
	ours := []string{"part1", "part2", "part3", "part5"}

	t.Run("as root", func(t *testing.T) {
		dir := mountPoint(t)
		table := succeed(t, "browse", image, dir).stdout
		wantMatch(t, table, `part4 .*skipped.*swap`, `part1 .*diskfuse`, `part6 .*kernel squashfs`)
		wantGuarded(t, dir, "fuse.diskfuse")
		wantGuarded(t, dir+"/part6", "squashfs")
		wantListing(t, dir, "part1 part2 part3 part5 part6")
		for _, name := range append(ours, "part6") {
			wantText(t, table, dir+"/"+name)
			wantSameTree(t, dir+"/"+name, tree)
			if strangerReads(t, dir+"/"+name+"/etc/hostname") {
				t.Errorf("another user can read %s", name)
			}
		}
		wantExit(t, 1, []string{"browse", image, dir}, "already mounted")
		for _, name := range []string{"part6", "part1"} {
			f := openUntilEnd(t, dir+"/"+name+"/etc/hostname", os.O_RDONLY)
			wantExit(t, 1, []string{"unmount", dir}, "busy")
			noError(t, f.Close())
		}
		succeed(t, "unmount", dir)
		wantListing(t, dir, "")
		wantNoLoopDevice(t, dir)
	})
	t.Run("with the kernel's drivers", func(t *testing.T) {
		dir := mountPoint(t)
		succeed(t, "browse", "--kernel", image, dir)
		wantGuarded(t, dir+"/part1", "ext4")
		wantGuarded(t, dir+"/part5", "xfs")
		for _, name := range ours { // where this kernel lacks a driver, ours stands in
			wantSameTree(t, dir+"/"+name, tree)
		}
		succeed(t, "unmount", dir)
		wantNoLoopDevice(t, dir)
	})
	t.Run("in user space", func(t *testing.T) {
		dir := mountPoint(t)
		var table report.Guest
		noError(t, json.Unmarshal([]byte(succeed(t, "browse", image, dir, "--userspace", "--json").stdout), &table))
		var states []report.State
		for _, v := range table.Volumes {
			states = append(states, v.State)
		}
		if want := []report.State{"readable", "readable", "readable", "no-files", "readable", "unsupported"}; !slices.Equal(states, want) {
			t.Errorf("the states are %q, not %q", states, want)
		}
		wantListing(t, dir, "part1 part2 part3 part5")
		wantText(t, string(readFile(t, dir+"/.diskfuse/vm/info.json")), `"squashfs"`)
		testenv.Run(t, "e2fsck", "-fn", dir+"/.diskfuse/vm/part1.raw")
		testenv.Run(t, "umount", dir)
		wantNoMounts(t, dir)
	})
	t.Run("as an ordinary user", func(t *testing.T) {
		u := testenv.NewUser(t)
		own := u.Copy(t, image)
		u.Run(t, binary, "browse", own, "mnt")
		const file = "/data/11/file.bin"
		for _, name := range ours {
			testimg.WantSame(t, name, u.Run(t, "cat", "mnt/"+name+file), readFile(t, tree+file))
		}
		u.Run(t, binary, "unmount", "mnt")
		wantListing(t, u.Home+"/mnt", "")
		if sha256Of(t, own) != hash {
			t.Error("the image changed")
		}
	})
	for _, ending := range []string{"SIGINT", "SIGTERM while busy", "unmount", "SIGKILL"} {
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
			case "SIGKILL":
				browser.kill(t)
				fallthrough
			case "unmount":
				succeed(t, "unmount", dir)
			}
			if ending != "SIGKILL" {
				browser.wantCleanExit(t)
			}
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
	// mkfs on a whole disk can leave the old table in place.
	stale := inPartition(t, make([]byte, 15*mebibyte))[:512]
	for _, c := range []struct{ name, image string }{
		{"disk", qemuImage(t, "vm.vhdx", volume, "")},
		{"disk", qemuImage(t, "stale.vmdk", append(stale, volume[512:]...), "")},
		{"vg0-root", qemuImage(t, "vm.vhd", inPartition(t, pv), "")},
	} {
		dir := mountPoint(t)
		succeed(t, "browse", c.image, dir)
		wantSameTree(t, dir+"/"+c.name, tree)
		succeed(t, "unmount", dir)
		wantListing(t, dir, "")
	}
}

func TestFailedBrowseLeavesNothing(t *testing.T) {
	dir := mountPoint(t)
	noise, _ := smallDisk(t)
	wantText(t, wantExit(t, 1, []string{"browse", noise, dir}, "none of its file systems").stdout, "no known file system")
	wantExit(t, 1, []string{"browse", noise + ".absent", dir}, "absent")
	wantExit(t, 1, []string{"browse", "--root", noise, dir}, "no known file system")
	wantExit(t, 2, []string{"browse", "--rw", noise, dir}, "--overlay", "recipe")
	wantAbsent(t, dir)
}

func TestBrowseWithOtherUsersEnforcesTheGuestsModes(t *testing.T) {
	testenv.Root(t)
	tree := t.TempDir()
	for _, name := range []string{"public", "secret", "shared"} {
		writeFile(t, tree+"/"+name, []byte(name))
	}
	testenv.Run(t, "chmod", "600", tree+"/secret", tree+"/shared")
	testenv.Run(t, "setfacl", "-m", fmt.Sprintf("u:%d:r", testenv.UserID), tree+"/shared")
	dir := mountPoint(t)
	succeed(t, "browse", "--allow-other", "--format", "raw", guestVolume(t, "ext4", tree), dir)
	for path, want := range map[string]bool{"disk/public": true, "disk/shared": true, "disk/secret": false, ".diskfuse/ext4.raw": false} {
		readFile(t, dir+"/"+path)
		if got := strangerReads(t, dir+"/"+path); got != want {
			t.Errorf("another user reads %s: %t", path, got)
		}
	}
}

// The reader is compared with the kernel in its own package. This shows that the mount loses nothing of it.
func TestBrowseShowsAllThatTheVolumeRecords(t *testing.T) {
	image := fscheck.Format(t, 64*mebibyte, "mkfs.ext4", "-q", "-O", "inline_data")
	written := fscheck.Mount(t, image, "ext4", "")
	fscheck.WriteTree(t, written.Dir, fscheck.Tree{Seed: 12, LargeFolder: 1500})
	written.Unmount()
	dir := mountPoint(t)
	succeed(t, "browse", "--raw-links", "--format", "raw", image, dir)
	fscheck.Compare(t, fscheck.Open(t, readers.For("ext4"), fscheck.Volume(t, image)), dir+"/disk", fscheck.Allocated)
}
