package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// fillTree writes files into dir. A path that ends in a slash is a folder, and a
// content that starts with "-> " makes a link.
func fillTree(t testing.TB, dir string, files map[string]string) string {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		noError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, isLink := strings.CutPrefix(content, "-> "); isLink {
			noError(t, os.Symlink(target, path))
		} else if strings.HasSuffix(name, "/") {
			noError(t, os.MkdirAll(path, 0o755))
		} else {
			writeFile(t, path, []byte(content))
		}
	}
	return dir
}

func ext4With(t testing.TB, files map[string]string, options ...string) string {
	t.Helper()
	return fscheck.Format(t, 4*mebibyte, "mkfs.ext4", append(options, "-q", "-d", fillTree(t, t.TempDir(), files))...)
}

// wantGuestFiles fails unless cat and browse --root both give each path's content.
func wantGuestFiles(t *testing.T, image string, files map[string]string) {
	t.Helper()
	dir := mountPoint(t)
	succeed(t, "browse", "--root", image, dir)
	for path, want := range files {
		if got := succeed(t, "cat", image, path).stdout; got != want {
			t.Errorf("%s holds %q, not %q", path, got, want)
		}
		wantContent(t, dir+strings.TrimPrefix(strings.ReplaceAll(path, `\`, "/"), "C:"), []byte(want))
	}
}

func TestFstabFindsVolumesByEveryName(t *testing.T) {
	const uuid = "0b5e7a52-6f0e-4a8e-9d0c-3f2f5a1c7e11"
	pv := lvmOn(t, []int64{14 * mebibyte}, "vgcreate -s 1M my-vg $0", "lvcreate -an -Zn -n a-1 -l 4 my-vg", "lvcreate -an -Zn -n b -l 4 my-vg", "lvcreate -an -Zn -n c -l 4 my-vg")[0]
	for i, name := range []string{"mapper", "lv", "lvid"} {
		copy(pv[(1+4*i)*mebibyte:], readFile(t, ext4With(t, map[string]string{"name": name})))
	}
	pvFile := filepath.Join(t.TempDir(), "pv")
	writeFile(t, pvFile, pv)
	ids := regexp.MustCompile(`(?s)my-vg \{\nid = "([^"]+)".*?\nc \{\nid = "([^"]+)"`).FindSubmatch(pv[strings.LastIndex(string(pv), "my-vg {"):])
	lines := map[string]string{
		"uuid": "UUID=" + strings.ToUpper(uuid), "label": `/dev/disk/by-label/my\x20label`, "partlabel": `PARTLABEL="volume 4"`, "partuuid": "PARTUUID=" + uuid,
		"device": "/dev/vda6", "mapper": "/dev/mapper/my--vg-a--1", "lv": "/dev/my-vg/b",
		"lvid": "/dev/disk/by-id/dm-uuid-LVM-" + strings.ReplaceAll(string(ids[1])+string(ids[2]), "-", ""),
	}
	root := map[string]string{"etc/os-release": "-> ../usr/lib/os-release", "usr/lib/os-release": `PRETTY_NAME="Test Linux 1"`, "etc/hostname": "web\n", "gone/": "", "bound/": "", "across": "-> /label/inner/name"}
	fstab, want := "/dev/vda1 / ext4 defaults\nLABEL=gone /gone ext4\n/lv /bound none bind\n", map[string]string{"/across": "uuid", "/bound/name": "lv"}
	for name, device := range lines {
		dir := "/" + strings.Replace(name, "uuid", "label/inner", 1)
		if name == "partuuid" {
			dir = "/" + name
		}
		root[dir+"/"], want[dir+"/name"] = "", name
		fstab += fmt.Sprintf("%s %s ext4 defaults 0 2\n", device, dir)
	}
	root["etc/fstab"] = fstab
	named := func(name string, options ...string) string {
		return ext4With(t, map[string]string{"name": name, "inner/": ""}, options...)
	}
	image := diskOf(t, "vm.raw", ext4With(t, root), named("uuid", "-U", uuid), named("label", "-L", "my label"), named("partlabel"), named("partuuid"), named("device"), pvFile)
	testenv.Run(t, "sfdisk", "--part-uuid", image, "5", uuid)

	wantGuestFiles(t, image, want)
	wantMatch(t, succeed(t, "ls", image).stdout, "Test Linux 1, host name web", `part2 .* /label/inner`, `my-vg-b .* /lv /bound`)
	if r := succeed(t, "cat", image, "/etc/hostname"); strings.Count(r.stderr, "\n") != 1 || !strings.Contains(r.stderr, "line 2: LABEL=gone") {
		t.Errorf("the warnings are:\n%s", r.stderr)
	}
}

func TestSeveralRootsAreRefused(t *testing.T) {
	system := func(name string) string { return ext4With(t, map[string]string{"etc/os-release": "NAME=" + name}) }
	image := diskOf(t, "vm.raw", system("One"), system("Two"))
	wantExit(t, 1, []string{"cat", image, "/etc/os-release"}, "part1 (One)", "part2 (Two)")
	wantExit(t, 1, []string{"browse", "--root", image, mountPoint(t)}, "part1 (One)", "part2 (Two)")
	wantText(t, succeed(t, "cat", image, "part2/etc/os-release").stdout, "Two")
}

// btrfsWith makes the subvolumes and files, and then runs a script in the top level.
func btrfsWith(t *testing.T, subvolumes []string, files map[string]string, script string) string {
	image := fscheck.Format(t, 128*mebibyte, "mkfs.btrfs", "-q", "-L", "pool")
	m := fscheck.Mount(t, image, "btrfs", "")
	for _, name := range subvolumes {
		noError(t, os.MkdirAll(filepath.Dir(filepath.Join(m.Dir, name)), 0o755))
		testenv.Run(t, "btrfs", "subvolume", "create", filepath.Join(m.Dir, name))
	}
	testenv.Run(t, "sh", "-ec", `cd "$0"; `+script, fillTree(t, m.Dir, files))
	m.Unmount()
	return image
}

func TestFedoraStyleRoot(t *testing.T) {
	image := diskOf(t, "vm.raw", ext4With(t, map[string]string{"vmlinuz": "kernel"}, "-L", "boot"), btrfsWith(t, []string{"root", "home"}, map[string]string{
		"root/etc/os-release": "NAME=Fedora", "root/home/": "", "root/boot/": "", "root/etc/kernel": "-> /boot/vmlinuz",
		"root/etc/fstab": "LABEL=pool / btrfs subvol=root\nLABEL=boot /boot ext4\nLABEL=pool /home btrfs compress=zstd:1,subvol=home\n",
		"home/me/notes":  "mine", "home/me/release": "-> ../../etc/os-release",
	}, "btrfs subvolume snapshot root backup"))
	wantGuestFiles(t, image, map[string]string{"/home/me/notes": "mine", "/home/me/release": "NAME=Fedora", "/etc/kernel": "kernel"})
	dir := mountPoint(t)
	wantText(t, succeed(t, "browse", image, dir).stdout, "Fedora, in part2/root")
	wantContent(t, dir+"/part2/home/me/release", []byte("NAME=Fedora"))
	wantContent(t, dir+"/part2/root/etc/kernel", []byte("kernel"))
}

func TestSUSEStyleRoot(t *testing.T) {
	const root = "@/.snapshots/1/snapshot"
	image := diskOf(t, "vm.raw", btrfsWith(t, []string{"@", "@/.snapshots", root, "@/home", "@/usr/local"}, map[string]string{
		root + "/etc/os-release": "NAME=SUSE", root + "/home/": "", root + "/.snapshots/": "", root + "/usr/local/": "", root + "/etc/mine": "-> /home/me/notes",
		root + "/etc/fstab": "LABEL=pool / btrfs defaults\nLABEL=pool /home btrfs subvol=/@/home\nLABEL=pool /.snapshots btrfs subvol=/@/.snapshots\nLABEL=pool /usr/local btrfs subvolid=260\n",
		"@/home/me/notes":   "mine", "@/usr/local/tool": "local",
	}, "btrfs subvolume set-default "+root))
	wantGuestFiles(t, image, map[string]string{"/home/me/notes": "mine", "/usr/local/tool": "local", "/.snapshots/1/snapshot/etc/os-release": "NAME=SUSE"})
	succeed(t, "ls", "-R", image, "/")
	dir := mountPoint(t)
	wantText(t, succeed(t, "browse", image, dir).stdout, "part1-subvolumes")
	wantContent(t, dir+"/part1-subvolumes/@/home/me/notes", []byte("mine"))
	wantContent(t, dir+"/part1/etc/mine", []byte("mine"))
}

func TestWindowsRoot(t *testing.T) {
	system := fscheck.Format(t, 8*mebibyte, "mkntfs", "-FQq")
	m := fscheck.Mount(t, system, "ntfs-3g", "streams_interface=windows")
	fillTree(t, m.Dir, map[string]string{"Windows/System32/drivers/etc/hosts": "hosts", "Users/Me/a.txt": "mine", "Documents and Settings/": "", "Elsewhere/": ""})
	writeFile(t, m.Dir+"/Users/Me/a.txt:Zone.Identifier", []byte("zone"))
	for folder, target := range map[string]string{"Documents and Settings": `\??\C:\Users`, "Elsewhere": `\??\D:\Users`} {
		// A junction: its tag, its length, where its two names lie, and the first of them.
		junction := fmt.Sprintf("0x030000a0%02x0000000000%02x00%02x000000", 2*len(target)+12, 2*len(target), 2*len(target)+2)
		for _, c := range target + "\x00\x00" {
			junction += fmt.Sprintf("%02x00", c)
		}
		testenv.Run(t, "setfattr", "-h", "-n", "system.ntfs_reparse_data", "-v", junction, filepath.Join(m.Dir, folder))
	}
	m.Unmount()
	image := diskOf(t, "vm.raw", guestVolume(t, "vfat", guestTree(t)), system)

	wantGuestFiles(t, image, map[string]string{
		`C:\Windows\System32\drivers\etc\hosts`: "hosts", "C:/WINDOWS/system32/Drivers/etc/HOSTS": "hosts", "/users/me/a.txt": "mine",
		`C:\Documents and Settings\Me\a.txt`: "mine", `\Users\Me\a.txt:Zone.Identifier`: "zone",
	})
	wantMatch(t, succeed(t, "ls", image).stdout, `Windows, in part2`, `part2 .* C:\\`)
	wantText(t, succeed(t, "cat", image, "part2/Documents and Settings/Me/a.txt", `c:\$MFT`).stdout, "mineFILE")
	wantExit(t, 1, []string{"cat", image, `C:\Elsewhere\Me\a.txt`}, "elsewhere")
	wantExit(t, 1, []string{"cat", image, `D:\Users\Me\a.txt`}, "C:")
	dest := t.TempDir()
	succeed(t, "cp", image, `C:\Users\Me`, dest)
	wantContent(t, dest+"/Me/a.txt", []byte("mine"))
}

// ostreeFiles returns a volume's files as Fedora CoreOS lays them out after an update.
func ostreeFiles(prefix string) map[string]string {
	const os = "ostree/deploy/coreos/"
	files := map[string]string{prefix + os + "var/home/core/notes": "mine", prefix + os + "deploy/new.0.origin": ""}
	for serial, name := range []string{"new", "old"} {
		deployment := prefix + os + "deploy/" + name + ".0/"
		files[fmt.Sprint(prefix, "ostree/boot.1/coreos/sum/", serial)] = "-> ../../../deploy/coreos/deploy/" + name + ".0"
		for path, content := range map[string]string{
			"etc/os-release": "-> ../usr/lib/os-release", "usr/lib/os-release": "NAME=" + name, "home": "-> var/home",
			"var/": "", "sysroot/": "", "ostree": "-> sysroot/ostree", "etc/mine": "-> /home/core/notes",
		} {
			files[deployment+path] = content
		}
	}
	return files
}

func TestOSTreeRoot(t *testing.T) {
	boot := ext4With(t, map[string]string{
		"loader":                          "-> loader.1",
		"loader.1/entries/ostree-9.conf":  "version 9\noptions rw ostree=/ostree/boot.1/coreos/sum/1\n",
		"loader.1/entries/ostree-10.conf": "version 10\noptions rw ostree=/ostree/boot.1/coreos/sum/0 quiet\n",
	})
	want := map[string]string{"/etc/os-release": "NAME=new", "/etc/mine": "mine", "/ostree/deploy/coreos/deploy/old.0/etc/os-release": "NAME=old"}
	sysroot := ext4With(t, ostreeFiles(""))
	wantGuestFiles(t, diskOf(t, "coreos.raw", boot, sysroot), want)
	wantExit(t, 1, []string{"cat", sysroot, "/etc/os-release"}, "new.0 (new)", "old.0 (old)")

	silverblue := ostreeFiles("root/")
	silverblue["root/ostree/deploy/coreos/deploy/new.0/etc/fstab"] = "LABEL=pool / btrfs subvol=root\nLABEL=pool /home btrfs subvol=home\nLABEL=pool /var btrfs subvol=var\n"
	silverblue["var/home/"], silverblue["home/core/notes"], want["/etc/mine"] = "", "on its own subvolume", "on its own subvolume"
	wantGuestFiles(t, diskOf(t, "silverblue.raw", boot, btrfsWith(t, []string{"root", "var", "home"}, silverblue, "true")), want)
}

// damaged returns a copy of an ext4 volume in which the inode at a path cannot be read.
func damaged(t testing.TB, volume, path string) string {
	t.Helper()
	volume = fscheck.Copy(t, volume)
	testenv.Run(t, "debugfs", "-w", "-R", "sif "+path+" checksum 1", volume)
	return volume
}

func TestWhatTheSearchForTheSystemCannotReadIsAWarning(t *testing.T) {
	boot := ext4With(t, map[string]string{
		"loader/entries/old.conf": "version 1\noptions ostree=/ostree/boot.1/coreos/sum/1\n",
		"loader/entries/new.conf": "version 2\noptions ostree=/ostree/boot.1/coreos/sum/0\n",
	})
	sysroot, linux := ext4With(t, ostreeFiles("")), ext4With(t, map[string]string{"etc/os-release": "NAME=One"})
	const os = "ostree/deploy/coreos/"
	for name, volumes := range map[string][]string{
		"the default boot entry":     {damaged(t, boot, "loader/entries/new.conf"), sysroot},
		"the link to its deployment": {boot, damaged(t, sysroot, "ostree/boot.1/coreos/sum/0")},
		"its deployment":             {boot, damaged(t, sysroot, os+"deploy/new.0")},
		"its os-release":             {boot, damaged(t, sysroot, os+"deploy/new.0/etc")},
		"its var":                    {boot, damaged(t, sysroot, os+"var")},
		"a second system's etc":      {damaged(t, linux, "etc"), linux},
		"a second system's root":     {damaged(t, linux, "<2>"), linux},
		"the only deployments":       {damaged(t, sysroot, "ostree/deploy")},
	} {
		if got := succeed(t, "ls", diskOf(t, "vm.raw", volumes...), "/").stderr; strings.Count(got, "may be the wrong one") != 1 {
			t.Errorf("without %s, the warnings are %q", name, got)
		}
	}
	if got := succeed(t, "ls", diskOf(t, "vm.raw", boot, sysroot), "/").stderr; got != "" {
		t.Errorf("a sound machine has the warnings %q", got)
	}
}

func TestWhatIsMissingFromTheGuestsTreeIsSaidOnce(t *testing.T) {
	for fstab, warning := range map[string]string{
		"LABEL=gone /srv ext4\n":  "LABEL=gone is not mounted",
		"-> /nix/store/etc/fstab": "only the root volume", // NixOS, with its store on another volume
	} {
		image := ext4With(t, map[string]string{"etc/os-release": "NAME=One", "etc/fstab": fstab})
		for _, args := range [][]string{{"ls", image}, {"cat", image, "/etc/os-release", "/etc/os-release"}, {"browse", "--root", image, mountPoint(t)}} {
			if got := succeed(t, args...).stderr; strings.Count(got, warning) != 1 {
				t.Errorf("%s warns %q, want %q once", args[0], got, warning)
			}
		}
	}
}

func TestAGuestsFolderIsNotHiddenByTheRawFiles(t *testing.T) {
	wantGuestFiles(t, ext4With(t, map[string]string{".diskfuse/loot": "found"}), map[string]string{"/.diskfuse/loot": "found"})
}
