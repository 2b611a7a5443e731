package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// fixtureDataBytes is where the data starts on the physical volumes that these tests use.
const fixtureDataBytes = 128 << 10

// systemWith returns a file system that holds a Linux whose /etc/hostname is "web".
func systemWith(t *testing.T, fstab string) []byte {
	t.Helper()
	root := t.TempDir()
	for name, text := range map[string]string{"etc/hostname": "web\n", "etc/os-release": "NAME=Test\n", "etc/fstab": fstab} {
		writeFile(t, filepath.Join(root, name), []byte(text))
	}
	for _, name := range []string{"srv", "mnt"} {
		noError(t, os.Mkdir(filepath.Join(root, name), 0o755))
	}
	volume := blankFile(t, "ext2", mebibyte)
	testenv.Run(t, "mkfs.ext2", "-q", "-d", root, volume)
	return readFile(t, volume)
}

// mirrorOf returns the members of the RAID 1 "roomy", which mdadm made, with content in it.
func mirrorOf(t *testing.T, content []byte) [][]byte {
	t.Helper()
	members := volumetest.Fixtures(t, "../internal/volume/md/testdata/arrays.tar.zst", "roomy")["roomy"].Disks
	for _, member := range members {
		copy(member[64<<10:], content)
	}
	return members
}

func TestOrdinaryUserReadsLVMInLUKSOnRAID(t *testing.T) {
	u := testenv.NewUser(t)
	pv := lvmOn(t, []int64{2 * mebibyte}, "vgcreate -s 128k --metadatasize 120k --dataalignment 128k vg0 $0", "lvcreate -an -Zn -n root -L 1m vg0")[0]
	copy(pv[fixtureDataBytes:], systemWith(t, "/dev/mapper/vg0-root / ext2 defaults 0 1\n"))
	for i, member := range mirrorOf(t, testimg.LUKS2(t, pv, passphrase)) {
		u.Copy(t, qemuImage(t, fmt.Sprint("disk", i, ".vmdk"), inPartition(t, member), ""))
	}
	u.Copy(t, fileWith(t, "key", []byte(passphrase)))
	if got := string(u.Run(t, binary, "cat", "--key-file", "key", "--with", "disk1.vmdk", "disk0.vmdk", "/etc/hostname")); got != "web\n" {
		t.Errorf("cat printed %q", got)
	}
}

// The snapshot "untouched" has saved nothing, so it shows the same system as its origin.
func TestFstabFindsAnArrayAndASnapshot(t *testing.T) {
	u := testenv.NewUser(t)
	pv := volumetest.Fixtures(t, "../internal/volume/lvm/testdata/groups.tar.zst", "snapshots")["snapshots"].Disks[0]
	copy(pv[fixtureDataBytes:], systemWith(t, "/dev/md/roomy /srv ext2 defaults 0 2\n/dev/vg/untouched /mnt ext2 ro 0 0\n"))
	u.Copy(t, qemuImage(t, "system.vmdk", pv, ""))
	u.Copy(t, qemuImage(t, "data.vmdk", inPartition(t, mirrorOf(t, smallGuest(t))[0]), ""))
	got := string(u.Run(t, binary, "cat", "--with", "data.vmdk", "system.vmdk", "/etc/hostname", "/srv/etc/hostname", "/mnt/etc/hostname"))
	if got != strings.Repeat("web\n", 3) {
		t.Errorf("cat printed %q", got)
	}
}

func TestOrdinaryUserSeesWindowsVolumes(t *testing.T) {
	u := testenv.NewUser(t)
	for _, path := range testenv.Unpack(t, "log2timeline+dfvfs/vsstest.qcow2", "mdbooth+libldm/ldm-2003r2-simple-1.img") {
		u.Copy(t, path)
	}
	wantText(t, string(u.Run(t, binary, "info", "vsstest.qcow2")), "shadows/disk-shadow1.raw", "2013-12-03T06:35:09Z", "2013-12-03T06:37:48Z")
	if table := string(u.Run(t, binary, "ls", "vsstest.qcow2")); strings.Contains(table, "shadow") {
		t.Errorf("without --shadows, ls printed %s", table)
	}
	const script = `
		"$0" mount vsstest.qcow2 mnt >/dev/null; ls mnt/vsstest/shadows; "$0" unmount mnt
		"$0" mount --format raw "$1" mnt >/dev/null; ls mnt/*/ldm; test -s mnt/*/part1.raw; "$0" unmount mnt
		"$0" cat --format raw "$1" part1/test.txt Red-nzv8x6obywgDg0-Volume1/test.txt`
	const want = "disk-shadow1.raw\ndisk-shadow2.raw\nRed-nzv8x6obywgDg0-Volume1.raw\nFilesystem testFilesystem test"
	if got := string(u.Run(t, "bash", "-ec", script, binary, "ldm-2003r2-simple-1.img")); got != want {
		t.Errorf("the commands printed %q", got)
	}
}
