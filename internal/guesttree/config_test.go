package guesttree

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

const sampleFstab = `# <file system> <mount point> <type>
UUID=1 / ext4 defaults 0 1
/srv/data/www /www none bind 0 0
LABEL="my data"	/srv/data	xfs
/dev/disk/by-label/two\x20words /srv/ ext4 subvol=a,subvol=/b
PARTLABEL=x /mnt/with\040space auto noauto,x-systemd.automount
/dev/sr0 /media/cdrom iso9660 noauto
/swapfile none swap sw
proc /proc proc
server:/export /nfs nfs
//server/share /smb cifs
/dev /chroot/dev none rbind
lonely
`

func TestFstabAsPeopleSaveIt(t *testing.T) {
	want := []string{"13 lonely . ", "5 LABEL=two words /srv /b", "4 LABEL=my data /srv/data ", "6 PARTLABEL=x /mnt/with space ", "3 /srv/data/www /www "}
	wide := []byte{0xff, 0xfe}
	for _, b := range []byte(sampleFstab) {
		wide = append(wide, b, 0)
	}
	for _, stored := range []string{sampleFstab, "\ufeff" + sampleFstab, strings.ReplaceAll(sampleFstab, "\n", "\r\n"), string(wide)} {
		var got []string
		for _, l := range inMountOrder(parseFstab(decodeText([]byte(stored)))) {
			got = append(got, fmt.Sprintf("%d %s %s %s", l.number, canonicalDevice(l.device), l.dir, l.option("subvol")))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	}
}

func TestFstabHasALimit(t *testing.T) {
	for _, lines := range []int{maxFstabLines, maxFstabLines + 1} {
		if got := parseFstab(strings.Repeat("a /b\n", lines)); len(got) != lines || got[lines-1].problem != nil != (lines > maxFstabLines) {
			t.Errorf("of %d lines, the last is %+v", lines, got[len(got)-1])
		}
	}
}

func TestDeviceNames(t *testing.T) {
	for device, want := range map[string][2]int{
		"/dev/sda1": {1, 1}, "/dev/xvdb": {2, 0}, "/dev/vdc12": {3, 12}, "/dev/nvme0n1p2": {1, 2}, "/dev/nvme0n2p1": {2, 1},
		"/dev/nvme1n1": {2, 0}, "/dev/mmcblk0p2": {1, 2}, "/dev/md0": {}, "/dev/sda1x": {},
	} {
		if disk, partition := diskAndPartition(device); [2]int{disk, partition} != want {
			t.Errorf("%s is disk %d, partition %d", device, disk, partition)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte(sampleFstab))
	f.Add([]byte("NAME=x\nPRETTY_NAME=\"A \\\"B\\\"\"\n"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		text := decodeText(stored)
		for _, l := range inMountOrder(parseFstab(text)) {
			diskAndPartition(canonicalDevice(l.device))
			if l.problem == nil && (!strings.HasPrefix(l.dir, "/") || slices.Contains(splitPath(l.dir), "..")) {
				t.Errorf("it would mount on %q", l.dir)
			}
		}
		if name := shellValue(text, "PRETTY_NAME") + firstLine(text); len(name) > 2*maxValueBytes || strings.Contains(name, "\n") {
			t.Errorf("the names are %q", name)
		}
	})
}
