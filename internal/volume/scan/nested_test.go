package scan

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// withTable gives disk an MBR with one partition.
func withTable(disk []byte, startBytes, sizeBytes int) []byte {
	disk = bytes.Clone(disk)
	clear(disk[:512])
	disk[446+4], disk[510], disk[511] = 0x83, 0x55, 0xaa
	binary.LittleEndian.PutUint32(disk[446+8:], uint32(startBytes/512))
	binary.LittleEndian.PutUint32(disk[446+12:], uint32(sizeBytes/512))
	return disk
}

func inPartition(content []byte) []byte {
	const start = 64 << 10
	return withTable(slices.Concat(make([]byte, start), content), start, len(content))
}

func expect(t *testing.T, disks [][]byte, want string, warnings ...string) []*volume.Volume {
	t.Helper()
	result := volumetest.Scan(Kinds, volume.Options{}, disks...)
	volumetest.WantWarnings(t, result.Warnings, warnings...)
	var names []string
	for _, v := range result.FileSystems() {
		names = append(names, v.BrowseName)
	}
	if got := strings.Join(names, " "); got != want {
		t.Fatalf("file systems %q, want %q", got, want)
	}
	return result.FileSystems()
}

func TestWhichVolumeIsTheMember(t *testing.T) {
	arrays := volumetest.Fixtures(t, "../md/testdata/arrays.tar.zst", "partitioned", "raid0-0.90", "raid5-1.2")
	expect(t, arrays["partitioned"].Disks, "partitioned@part1")

	// A last partition shares its end, and so the place of this superblock, with its disk.
	old := arrays["raid0-0.90"]
	found := expect(t, [][]byte{inPartition(old.Disks[0]), inPartition(old.Disks[1])}, "md0")
	if volumetest.SHA256(t, found[0]) != old.SHA256 {
		t.Error("the disks were taken for the members")
	}
	// The table of an array shows through on its first member, where it is too large.
	expect(t, [][]byte{withTable(old.Disks[0], 64<<10, 400<<10), old.Disks[1]}, "md0@part1", "cut short")

	// A disk that was a member has since been partitioned.
	expect(t, [][]byte{withTable(arrays["raid5-1.2"].Disks[0], 64<<10, 64<<10)}, "part1 raid5-1.2", "is left out")
}

func TestFileSystemUnderAStaleTable(t *testing.T) {
	disk := withTable(make([]byte, 1<<20), 512<<10, 64<<10)
	expect(t, [][]byte{disk}, "part1")
	copy(disk[64<<10+64:], "_BHRfS_M")
	expect(t, [][]byte{disk}, "disk part1")
}

// A group has one PV on a disk, and one in a partition of a degraded array in a partition.
func TestGroupWaitsForAnArray(t *testing.T) {
	group := volumetest.Fixtures(t, "../lvm/testdata/groups.tar.zst", "stale")["stale"]
	member := volumetest.Fixtures(t, "../md/testdata/arrays.tar.zst", "roomy")["roomy"].Disks[0]
	copy(member[64<<10:], inPartition(group.Disks[1]))
	v := expect(t, [][]byte{group.Disks[0], inPartition(member)}, "vg-raid1", "lacks member 2", "image 0 is stale")[0]
	if got := "raid1 " + volumetest.SHA256(t, v); got != group.SHA256 || fmt.Sprint(v.On) != "[disk0 disk roomy@part1]" {
		t.Errorf("%s, on %v", got, v.On)
	}
}

// A group has one PV in BitLocker, and one in LUKS on an array.
func TestGroupInEncryptedVolumes(t *testing.T) {
	group := volumetest.Fixtures(t, "../lvm/testdata/groups.tar.zst", "stale")["stale"]
	members := volumetest.Fixtures(t, "../md/testdata/arrays.tar.zst", "roomy")["roomy"].Disks
	locked := testimg.LUKS2(t, group.Disks[1], "key")
	for _, member := range members {
		copy(member[64<<10:], locked)
	}
	opts := volume.Options{Keyring: volume.NewKeyring(volumetest.Keys{"key"})}
	result := volumetest.Scan(Kinds, opts, members[0], members[1], testimg.BitLocker{}.Encrypt(group.Disks[0]))
	volumetest.WantWarnings(t, result.Warnings, "image 0 is stale")
	if found := result.FileSystems(); len(found) != 1 || "raid1 "+volumetest.SHA256(t, found[0]) != group.SHA256 {
		t.Errorf("found %v", found)
	}
}
