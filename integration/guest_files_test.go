package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/report"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// describeTree lists, as find prints them, the fields of a tree's entries that a copy keeps.
func describeTree(t *testing.T, dir string) []string {
	t.Helper()
	const script = `cd "$1"; find . -mindepth 1 ! -type b ! -type c ! -type s \( -type d -printf '%p d %U:%G %T@\0' -o -printf '%p %y %U:%G %T@ %s %n %l\0' \) | sort -z
		find . -type f -size -20M -print0 | sort -z | xargs -0 sha256sum
		find . -type f -print0 | sort -z | xargs -0 getfattr -d -e hex
		find . -mindepth 1 -type f -printf '%p %M\0' | sort -z | sed -z y/sStT/x-x-/`
	return strings.FieldsFunc(string(testenv.Run(t, "sh", "-ec", script, "sh", dir)), func(r rune) bool { return r == 0 || r == '\n' })
}

func TestCopiesEqualWhatTheKernelShows(t *testing.T) {
	image := fscheck.Format(t, 64*mebibyte, "mkfs.ext4", "-q")
	written := fscheck.Mount(t, image, "ext4", "")
	fscheck.WriteTree(t, written.Dir, fscheck.Tree{Seed: 7, Without: fscheck.OddTimes})
	writeFile(t, written.Dir+"/large", testimg.Content(1, 12*mebibyte))
	written.Unmount()
	compressed := filepath.Join(t.TempDir(), "stream.vmdk")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=streamOptimized", image, compressed)
	want := describeTree(t, fscheck.Mount(t, image, "ext4", "ro").Dir)

	for _, source := range [][]string{{"--format", "raw", image}, {compressed}} {
		copied, untarred := filepath.Join(t.TempDir(), "copy"), t.TempDir()
		succeed(t, append(append([]string{"cp"}, source...), "disk", copied)...)
		testenv.Run(t, "bash", append([]string{"-o", "pipefail", "-c", `"$0" cp "${@:2}" disk - | tar -x --xattrs -C "$1"`, binary, untarred}, source...)...)
		for _, dir := range []string{copied, untarred + "/disk"} {
			got := describeTree(t, dir)
			for i := range min(len(got), len(want)) {
				if got[i] != want[i] {
					t.Fatalf("%s has %q, not %q", dir, got[i], want[i])
				}
			}
			if len(got) != len(want) {
				t.Errorf("%s has %d facts, not %d", dir, len(got), len(want))
			}
			if large := testenv.Run(t, "find", dir, "-size", "+100M", "-printf", "%k\n"); len(large) == 0 || len(strings.Fields(string(large))[0]) > 4 {
				t.Errorf("the sparse files of %s take these KiB: %q", dir, large)
			}
		}
		if harmful := testenv.Run(t, "find", copied, "-perm", "/6000", "-o", "-type", "b", "-o", "-type", "c"); len(harmful) > 0 {
			t.Errorf("the copy has devices or set-ID files:\n%s", harmful)
		}
	}
}

func TestFilesComeOutWithNoFUSEAndNoRoot(t *testing.T) {
	tree := guestTree(t)
	u := testenv.NewUser(t)
	image := u.Copy(t, qemuImage(t, "vm.vmdk", readFile(t, diskOf(t, "vm.raw", guestVolume(t, "ext4", tree))), ""))
	noError(t, os.Chmod(u.Reach("/dev/fuse"), 0))
	alone := func(args ...string) string {
		return string(u.Run(t, "env", append([]string{"PATH=", binary}, args...)...))
	}
	wantMatch(t, alone("ls", image), `part1 +16 MiB +ext4`)
	if got := alone("ls", image, "part1"); got != "data\netc\nlost+found\n" {
		t.Errorf("ls prints %q", got)
	}
	wantMatch(t, alone("ls", "-lR", image, "/etc"), `^-rw-r--r-- +1 +0 +0 +4 \d{4}-.* /etc/hostname\n$`)
	if got := alone("cat", image, "part1/etc/hostname"); got != "web\n" {
		t.Errorf("cat prints %q", got)
	}
	alone("cp", image, "part1/data", "part1/etc", "out")
	wantSameTree(t, u.Home+"/out", tree)
	if r := runCmd(t, u.Command(binary, "browse", image, "mnt")); r.status != 1 {
		t.Errorf("browse exits %d without FUSE", r.status)
	} else {
		wantText(t, r.stderr, "--device /dev/fuse", "cp")
	}
}

func TestListingHasEveryTimeAndKeepsNamesAsText(t *testing.T) {
	tree := t.TempDir()
	noError(t, os.Symlink("\xfe", tree+"/\x1b[2J\xff"))
	volume := guestVolume(t, "ext4", tree)
	writeFile(t, tree+"/plain", nil)
	testenv.Run(t, "debugfs", "-w", "-R", "write "+tree+"/plain plain", volume)
	for field, value := range map[string]string{"atime": "20010101000001", "mtime": "21000101000002", "ctime": "20030101000003", "crtime": "20040101000004"} {
		testenv.Run(t, "debugfs", "-w", "-R", "sif plain "+field+" "+value, volume)
	}
	image := diskOf(t, "vm.raw", volume)
	var files []report.GuestFile
	noError(t, json.Unmarshal([]byte(succeed(t, "ls", "--json", image, "part1").stdout), &files))
	if len(files) != 3 || string(files[0].PathBytes) != "part1/\x1b[2J\xff" || string(files[0].TargetBytes) != "\xfe" {
		t.Fatalf("the listing is %+v", files)
	}
	const want = "2001-01-01T00:00:01Z 2100-01-01T00:00:02Z 2003-01-01T00:00:03Z 2004-01-01T00:00:04Z"
	if f := files[2]; strings.Join([]string{f.Accessed, f.Modified, f.Changed, f.Born}, " ") != want {
		t.Errorf("the times are %+v", f.GuestInode)
	}
	wantText(t, succeed(t, "ls", image, "part1").stdout, `\x1b[2J\xff`)
}

func TestCpTakesItsDestinationAsCpDoes(t *testing.T) {
	tree := guestTree(t)
	image := diskOf(t, "vm.raw", guestVolume(t, "ext4", tree))
	for _, c := range []struct{ args, made string }{
		{"part1/etc/hostname .", "hostname"}, {"part1/etc/hostname name", "name"}, {"/etc/hostname new/", "new/hostname"},
		{"part1/etc .", "etc/hostname"}, {"part1/etc/ new", "new/hostname"}, {"part1/etc/. .", "hostname"},
		{"/ .", "etc/hostname"}, {". new", "new/part1/etc/hostname"}, {"-a /etc /data new", "new/etc/hostname"},
	} {
		cmd := exec.Command(binary, append([]string{"cp", image}, strings.Fields(c.args)...)...)
		cmd.Dir = t.TempDir()
		testenv.RunCmd(t, cmd)
		wantContent(t, filepath.Join(cmd.Dir, c.made), []byte("web\n"))
	}

	dest, outside := t.TempDir(), t.TempDir()
	writeFile(t, dest+"/etc/hostname", []byte("mine"))
	noError(t, os.Symlink(outside, dest+"/data"))
	wantExit(t, 1, []string{"cp", image, "/etc", "/data", "/absent", "/data/1", dest}, "etc/hostname: it exists", "data: it exists", "/absent")
	wantExit(t, 1, []string{"cp", image, "/data/1/file.bin", dest + "/etc/hostname"}, "not overwritten")
	wantContent(t, dest+"/etc/hostname", []byte("mine"))
	wantSameTree(t, dest+"/1", tree+"/data/1")
	wantListing(t, outside, "")
}

func TestWhatCannotBeReadIsAnErrorForThatFileAlone(t *testing.T) {
	tree := guestTree(t)
	writeFile(t, tree+"/data/zz-large", append(testimg.Content(3, 9*mebibyte), "the last bytes"...))
	volume := guestVolume(t, "ext4", tree)
	testenv.Run(t, "debugfs", "-w", "-R", "sif data/3/file.bin checksum 1", volume)
	whole := readFile(t, volume)
	marker := strings.Index(string(whole), "the last bytes")
	image := filepath.Join(t.TempDir(), "cut.raw")
	writeFile(t, image, whole[:marker])
	lost := []string{"data/3/file.bin", "data/zz-large"}

	copied := filepath.Join(t.TempDir(), "copy")
	wantExit(t, 1, []string{"cp", image, "disk/data", copied}, lost...)
	archive := wantExit(t, 1, []string{"cp", image, "disk/data", "-"}, lost...).stdout
	untar := exec.Command("tar", "-x", "-C", filepath.Dir(copied))
	untar.Stdin = strings.NewReader(archive)
	testenv.RunCmd(t, untar)
	dir := mountPoint(t)
	succeed(t, "browse", image, dir)
	for _, name := range lost {
		wantExit(t, 1, []string{"cat", image, "disk/" + name}, name)
		if _, err := os.ReadFile(dir + "/disk/" + name); err == nil {
			t.Errorf("%s reads through the mount", name)
		}
		noError(t, os.Remove(tree+"/"+name))
	}
	wantSameTree(t, copied, tree+"/data")
	wantSameTree(t, filepath.Dir(copied)+"/data", tree+"/data")
	wantSameTree(t, dir+"/disk/data/11", tree+"/data/11")
	wantExit(t, 1, []string{"ls", "-R", image}, "data/3/file.bin")

	// A disk whose start is lost is not one with no file system.
	cut := qemuImage(t, "cut.vmdk", whole, "")
	noError(t, os.Truncate(cut, 64<<10))
	wantMatch(t, succeed(t, "ls", cut).stdout, "disk .*unreadable")
}

func TestAWalkOverAllVolumesNamesThoseThatCannotBeRead(t *testing.T) {
	sound := ext4With(t, map[string]string{"name": "sound"})
	image := diskOf(t, "vm.raw", sound, damaged(t, sound, "<2>"))
	dest := filepath.Join(t.TempDir(), "copy")
	for _, args := range [][]string{{"cp", image, ".", dest}, {"cp", image, ".", "-"}, {"ls", "-R", image}} {
		wantExit(t, 1, args, "part2: its root folder cannot be read")
	}
	wantContent(t, dest+"/part1/name", []byte("sound"))
	// A disk with no readable volume has no folder either.
	wantExit(t, 1, []string{"ls", "-R", "--with", diskOf(t, "bad.raw", damaged(t, sound, "<2>")), diskOf(t, "good.raw", sound)}, "bad/part1: ")
	succeed(t, "ls", "-R", diskOf(t, "blank.raw", sound, blankFile(t, "blank", mebibyte)))
	locked := fileWith(t, "locked", testimg.LUKS2(t, smallGuest(t), passphrase))
	if said := succeed(t, "ls", "-R", diskOf(t, "locked.raw", sound, locked)).stderr; strings.Count(said, "no key was given") != 1 {
		t.Errorf("of a locked volume, it says %q", said)
	}
}

func TestJournalIsReplayedAndSaidToBe(t *testing.T) {
	image := fscheck.Format(t, 32*mebibyte, "mkfs.ext4", "-q")
	running := fscheck.Mount(t, image, "ext4", "")
	writeFile(t, running.Dir+"/synced", []byte("safe"))
	testenv.Run(t, "sync", running.Dir+"/synced")
	image = diskOf(t, "vm.raw", image) // a snapshot of the running guest
	hash := sha256Of(t, image)
	wantMatch(t, succeed(t, "ls", image).stdout, "part1 .*replayed")
	wantMatch(t, succeed(t, "ls", "--no-replay", image).stdout, "part1 .*pending")
	wantText(t, succeed(t, "cat", image, "part1/synced").stdout, "safe")
	wantExit(t, 1, []string{"cat", "--no-replay", image, "part1/synced"}, "journal", "does not exist")
	if sha256Of(t, image) != hash {
		t.Error("the image changed")
	}
}
