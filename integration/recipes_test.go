package integration

import (
	"crypto/md5"
	"crypto/sha1"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// recipeTests has a test for each title in recipes.md. It is given that recipe's blocks of commands.
var recipeTests = map[string]func(t *testing.T, blocks []string){
	"Get a file from a VM's folder":      testFileFromFolder,
	"Edit a file in a guest":             testEditInGuest,
	"Repair a guest's file system":       testRepair,
	"Compare two snapshots":              testCompareSnapshots,
	"Examine an encrypted Windows guest": testEncryptedWindows,
	"Verify an E01":                      testVerifyE01,
	"Test an OVA in a CI job":            testOVAWithoutFUSE,
}

func TestRecipes(t *testing.T) {
	recipes := strings.Split(string(readFile(t, inCheckout("docs/recipes.md"))), "\n## ")[1:]
	if len(recipes) != len(recipeTests) {
		t.Errorf("the page has %d recipes, and the test knows %d", len(recipes), len(recipeTests))
	}
	for _, recipe := range recipes {
		title, _, _ := strings.Cut(recipe, "\n")
		var blocks []string
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(recipe, -1) {
			blocks = append(blocks, block[1])
		}
		if recipeTests[title] == nil {
			t.Fatalf("%q has no test", title)
		}
		t.Run(title, func(t *testing.T) { recipeTests[title](t, blocks) })
	}
}

// runAsUser gives a user copies of files and folders, runs commands in the user's home, and returns their output.
func runAsUser(t *testing.T, u *testenv.User, blocks []string, files ...string) string {
	t.Helper()
	testenv.Run(t, "cp", slices.Concat([]string{"-R"}, files, []string{u.Home})...)
	testenv.Run(t, "chown", "-R", fmt.Sprint(testenv.UserID), u.Home)
	out := u.Run(t, "env", pathWithBinary(), "sh", "-ec", strings.Join(blocks, ""))
	if left := u.Mounts(t); len(left) > 0 {
		t.Errorf("still mounted: %q", left)
	}
	return string(out)
}

// runAsRoot runs commands in dir, and returns their output.
func runAsRoot(t *testing.T, dir, commands string) string {
	t.Helper()
	testenv.Root(t)
	testenv.FUSE(t)
	defer func() {
		for _, left := range slices.Backward(mountsUnder(t, dir)) {
			t.Errorf("still mounted: %s", left)
			_ = mounts.Detach(left)
		}
	}()
	cmd := exec.Command("env", pathWithBinary(), "sh", "-ec", commands)
	cmd.Dir = dir
	return string(testenv.RunCmd(t, cmd))
}

func wantInFile(t *testing.T, file string, parts ...string) {
	t.Helper()
	wantText(t, string(readFile(t, file)), parts...)
}

func testFileFromFolder(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	wantText(t, runAsUser(t, u, blocks, newWebServer(t).vmware(t)), "vg0-root", "Before upgrade")
	wantContent(t, u.Home+"/fstab", []byte(webFstab))
	wantContent(t, u.Home+"/old-var/stamp", []byte(strings.Repeat("u", stampBytes)))
}

func testEditInGuest(t *testing.T, blocks []string) {
	w := newWebServer(t)
	machine := w.vmware(t)
	dir := filepath.Dir(machine)
	if got := runAsRoot(t, dir, blocks[0]+blocks[1]); !strings.HasSuffix(got, "\nweb\nintranet\n") {
		t.Errorf("the rehearsal printed %q", got)
	}
	newest := func(disk int) []byte { return qemuReads(t, filepath.Join(machine, vmwareName(disk, 'n'))) }
	for disk := range w.disks {
		testimg.WantSame(t, "a disk after the rehearsal", newest(disk), w.at(disk, 'n'))
	}

	runAsRoot(t, dir, strings.Join(blocks[2:], ""))
	// The root volume is the first three extents of one disk, and the first of the other.
	root := fileWith(t, "root", slices.Concat(newest(0)[4*mebibyte:7*mebibyte], newest(1)[2*mebibyte:3*mebibyte]))
	testenv.Run(t, "e2fsck", "-fn", root)
	wantText(t, string(testenv.Run(t, "debugfs", "-R", "cat /etc/hostname", root)), "intranet\n")
	wantState(t, 'n', machine)
	wantState(t, 'u', "--snapshot", "Before upgrade", machine)
}

// recipeImages makes an image and its snapshot. The snapshot
// changes the host name, and has a wrong link count for e2fsck to mend.
func recipeImages(t *testing.T) (base, snapshot string, latest []byte) {
	volume := blankFile(t, "volume", 8*mebibyte)
	testenv.Run(t, "mkfs.ext4", "-q", "-d", guestTree(t), volume)
	base = qemuImage(t, "web.vmdk", inPartition(t, readFile(t, volume)), "")
	hostname := filepath.Join(t.TempDir(), "hostname")
	writeFile(t, hostname, []byte("renamed\n"))
	for _, request := range []string{"rm etc/hostname", "write " + hostname + " /etc/hostname", "sif etc/hostname links_count 5"} {
		testenv.Run(t, "debugfs", "-w", "-R", request, volume)
	}
	snapshot = qemuChild(t, base, "web-000001.vmdk", "write -s "+volume+" 1M 8M")
	return base, snapshot, qemuReads(t, snapshot)
}

func testRepair(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	base, snapshot, latest := recipeImages(t)
	runAsUser(t, u, blocks, base, snapshot)
	fsck := func(disk []byte) int {
		return runCmd(t, exec.Command("e2fsck", "-fn", fileWith(t, "volume", disk[mebibyte:]))).status
	}
	if before, after := fsck(latest), fsck(qemuReads(t, u.Home+"/web-000001.vmdk")); before == 0 || after != 0 {
		t.Errorf("e2fsck exits %d before the repair and %d after it", before, after)
	}
}

func testCompareSnapshots(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	base, snapshot, _ := recipeImages(t)
	runAsUser(t, u, blocks, base, snapshot)
	wantInFile(t, u.Home+"/changed-ranges.txt", "web-000001.vmdk")
	wantInFile(t, u.Home+"/changes.diff", "< web", "> renamed")
}

func testEncryptedWindows(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	const recoveryPassword = "000011-000022-000033-000044-000055-000066-000077-000088"
	volume, wim := fscheck.Format(t, 4*mebibyte, "mkntfs", "-qFf"), filepath.Join(t.TempDir(), "files.wim")
	testenv.Run(t, "wimlib-imagex", "capture", fillTree(t, t.TempDir(), map[string]string{"Windows/System32/": "", "Users/ada/notes.txt": "then\n"}), wim)
	testenv.Run(t, "wimlib-imagex", "apply", wim, volume)
	past := readFile(t, volume)
	testenv.Run(t, "ntfscp", volume, fileWith(t, "notes", []byte("now\n")), "Users/ada/notes.txt")
	plain := testimg.WithShadowCopy(readFile(t, volume), past)
	outside := fscheck.MountWith(t, "vshadowmount", fileWith(t, "plain", plain))
	wantText(t, string(testenv.Run(t, "ntfscat", outside.Dir+"/vss1", "Users/ada/notes.txt")), "then\n")
	outside.Unmount()
	locked := testimg.BitLocker{RecoveryPassword: recoveryPassword}.Encrypt(plain)
	image := filepath.Join(t.TempDir(), "laptop.vhdx")
	testimg.Convert(t, image, readFile(t, diskOf(t, "disk", blankFile(t, "reserved", mebibyte), fileWith(t, "locked", locked))), "vhdx", "block_size=1M")

	wantText(t, runAsUser(t, u, blocks, image, fileWith(t, "recovery.txt", []byte(recoveryPassword+"\n"))), "part2-shadow1")
	wantContent(t, u.Home+"/notes-now.txt", []byte("now\n"))
	wantContent(t, u.Home+"/notes-then.txt", []byte("then\n"))
	wantContent(t, u.Home+"/mft.bin", testenv.Run(t, "icat", volume, "0"))
}

func testVerifyE01(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	testenv.Tools(t, "mmls", "fls")
	disk := inPartition(t, smallGuest(t))
	segments := testimg.Acquire(t, disk, "-C", "case 7", "-d", "sha1", "-S", "1MiB")
	runAsUser(t, u, blocks, segments...)
	wantInFile(t, u.Home+"/provenance.json", "case 7")
	wantInFile(t, u.Home+"/hashes.txt", fmt.Sprintf("%x", md5.Sum(disk)), fmt.Sprintf("%x", sha1.Sum(disk)), hexSHA256(disk))
	wantInFile(t, u.Home+"/partitions.txt", "Linux")
	wantInFile(t, u.Home+"/files.txt", "etc/hostname")

	writeInto(t, u.Home+"/disk.E01", 100_000, []byte("damage"))
	if r := runCmd(t, u.Command("env", pathWithBinary(), "sh", "-ec", blocks[0])); r.status != 3 {
		t.Errorf("on a damaged image it exits %d:\n%s%s", r.status, r.stdout, r.stderr)
	}
}

func testOVAWithoutFUSE(t *testing.T, blocks []string) {
	u := testenv.NewUser(t)
	u.ForbidFUSE(t)
	ova := filepath.Join(t.TempDir(), "appliance.ova")
	testimg.OVAPack(t, ova, newWebServer(t).exported(t, false, 0))
	runAsUser(t, u, append([]string{"PATH=" + filepath.Dir(binary) + "\n"}, blocks...), ova)
	wantInFile(t, u.Home+"/os-release", "Test Linux 1")
	wantInFile(t, u.Home+"/files.json", "/boot/stamp", "/var/stamp")
	wantText(t, string(testenv.Run(t, "tar", "-xOf", u.Home+"/etc.tar", "etc/fstab")), webFstab)
	if runCmd(t, u.Command(binary, "browse", "appliance.ova", "guest")).status == 0 {
		t.Error("the job has FUSE after all")
	}
}
