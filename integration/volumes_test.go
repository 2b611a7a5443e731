package integration

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// byteRange is where a partition lies.
type byteRange struct{ off, length int }

// noisyDisk returns a raw file that has data everywhere but in its first mebibyte.
func noisyDisk(t testing.TB, size int) string {
	t.Helper()
	path := blankFile(t, "vm.raw", int64(size))
	writeInto(t, path, mebibyte, testimg.Content(20, size-mebibyte))
	return path
}

func wantPartitions(t testing.TB, m mounted, content []byte, want map[int]byteRange) {
	t.Helper()
	names := []string{"info.json"}
	for number, r := range want {
		name := fmt.Sprintf("part%d.raw", number)
		names = append(names, name)
		wantContent(t, beside(m.raw, name), content[r.off:][:r.length])
	}
	slices.Sort(names)
	wantListing(t, beside(m.raw, ""), strings.Join(names, " "))
}

func TestMBRPartitions(t *testing.T) {
	raw := noisyDisk(t, 10*mebibyte)
	sfdisk(t, raw, "start=63,size=1001\nstart=4096,size=12288,type=5\nstart=6144,size=2048\nstart=10240,size=3000\n")
	content := readFile(t, raw)
	want := map[int]byteRange{1: {63 * 512, 1001 * 512}, 5: {3 * mebibyte, mebibyte}, 6: {5 * mebibyte, 3000 * 512}}
	for _, image := range []string{raw, qemuImage(t, "vm.vmdk", content, ""), qemuImage(t, "vm.vhdx", content, "")} {
		wantPartitions(t, mount(t, image), content, want)
	}
	cut := mount(t, qemuImage(t, "cut.vhd", content[:6*mebibyte], ""))
	wantText(t, cut.stderr, "warning", "end")
	wantContent(t, cut.raw, content[:6*mebibyte])
}

func TestGPTPartitions(t *testing.T) {
	for _, sectorSize := range []int{512, 4096} {
		raw := noisyDisk(t, 8*mebibyte)
		device := loopDevice(t, raw, "--sector-size", fmt.Sprint(sectorSize))
		testenv.Run(t, "sgdisk", "-n", "1:1M:+2M", "-n", "4:4M:+3M", "-c", "4:données", device)
		content, want := readFile(t, device), map[int]byteRange{1: {mebibyte, 2 * mebibyte}, 4: {4 * mebibyte, 3 * mebibyte}}
		image := qemuImage(t, "vm.vmdk", content, "")
		wantPartitions(t, mount(t, image), content, want)
		wantText(t, succeed(t, "info", image).stdout, fmt.Sprintf("GPT, %d-byte sectors", sectorSize), "données")

		content[2*sectorSize+40] ^= 1
		m := mount(t, qemuImage(t, "vm.vmdk", content, ""))
		wantText(t, m.stderr, "warning", "backup")
		wantPartitions(t, m, content, want)
	}
}

func TestSleuthKitReadsTheMountedFiles(t *testing.T) {
	sample := testenv.Sample(t, "tsk/ext-part-test-2.dd")
	image := filepath.Join(t.TempDir(), "vm.vmdk")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "vmdk", sample, image)
	m := mount(t, image)
	testimg.WantSame(t, "mmls", testenv.Run(t, "mmls", m.raw), testenv.Run(t, "mmls", sample))
	want := map[int]byteRange{}
	for number, sectors := range map[int]byteRange{1: {63, 52353}, 2: {52416, 52416}, 3: {104832, 52416}, 5: {157311, 52353}, 6: {209727, 52353}, 7: {262143, 50337}} {
		want[number] = byteRange{sectors.off * 512, sectors.length * 512}
		listing := testenv.Run(t, "fls", beside(m.raw, fmt.Sprintf("part%d.raw", number)))
		wantText(t, string(listing), ".txt")
		testimg.WantSame(t, "fls", listing, testenv.Run(t, "fls", "-o", fmt.Sprint(sectors.off), sample))
	}
	wantPartitions(t, m, readFile(t, sample), want)
}

func TestListingFollowsRepartitioning(t *testing.T) {
	m := mount(t, "--rw", qemuImage(t, "vm.vhd", readFile(t, noisyDisk(t, 8*mebibyte)), ""))
	wantPartitions(t, m, nil, nil)
	sfdisk(t, m.raw, "start=1M,size=1M\nstart=2M,size=2M\n")
	wantPartitions(t, m, readFile(t, m.raw), map[int]byteRange{1: {mebibyte, mebibyte}, 2: {2 * mebibyte, 2 * mebibyte}})
	sfdisk(t, m.raw, "label: gpt\nstart=3M,size=4M\n")
	wantPartitions(t, m, readFile(t, m.raw), map[int]byteRange{1: {3 * mebibyte, 4 * mebibyte}})
	wantAbsent(t, beside(m.raw, "part2.raw"))
	wantText(t, string(readFile(t, beside(m.raw, "info.json"))), `"gpt"`)
}

// lvmOn has the LVM tools, without device mapper, run commands on blank devices
// of the given sizes, which $0 and on stand for. It returns what the devices hold.
func lvmOn(t testing.TB, sizes []int64, commands ...string) (contents [][]byte) {
	t.Helper()
	config := t.TempDir()
	writeFile(t, config+"/lvm.conf", fmt.Appendf(nil, "global { activation = 0 locking_dir = %q }\n"+
		"backup { backup = 0 archive = 0 }\ndevices { hints = \"none\" obtain_device_list_from_udev = 0 }\n", config))
	var devices []string
	for _, size := range sizes {
		devices = append(devices, loopDevice(t, blankFile(t, "pv", size)))
	}
	for _, command := range commands {
		args := strings.Fields(os.Expand(command, func(n string) string { return devices[n[0]-'0'] }))
		cmd := exec.Command("lvm", append(args, "--devices", strings.Join(devices, ","))...)
		cmd.Env = append(os.Environ(), "LVM_SYSTEM_DIR="+config)
		testenv.RunCmd(t, cmd)
	}
	for _, device := range devices {
		contents = append(contents, readFile(t, device))
	}
	return contents
}

// inPartition returns a disk whose one partition, at 1 MiB, holds content.
func inPartition(t testing.TB, content []byte) []byte {
	t.Helper()
	raw := blankFile(t, "disk", int64(mebibyte+len(content)))
	sfdisk(t, raw, "start=1M\n")
	writeInto(t, raw, mebibyte, content)
	return readFile(t, raw)
}

func TestLogicalVolumesSpanTheDisksOfAMount(t *testing.T) {
	pvs := lvmOn(t, []int64{8 * mebibyte, 8 * mebibyte}, "vgcreate -s 1M vg0 $0 $1",
		"lvcreate -an -Zn -n root -l 4 vg0 $0:0-1 $1:0-1", "lvcreate -an -Zn -n fast -l 4 -i 2 -I 64k vg0 $0:2-3 $1:2-3")
	images := []string{qemuImage(t, "a.vmdk", inPartition(t, pvs[0]), ""), qemuImage(t, "b.vhd", pvs[1], "")}
	m := mount(t, "--rw", images[0], images[1])
	root, fast := testimg.Content(21, 4*mebibyte), testimg.Content(22, 4*mebibyte)
	for _, raw := range m.raws {
		wantListing(t, beside(raw, "lvm"), "vg0-fast.raw vg0-root.raw")
		readFile(t, raw) // into the kernel's cache
	}
	writeInto(t, beside(m.raws[0], "lvm/vg0-root.raw"), 0, root)
	writeInto(t, beside(m.raws[1], "lvm/vg0-fast.raw"), 0, fast)

	// The extents start 1 MiB into each physical volume.
	for i, pv := range pvs {
		copy(pv[mebibyte:], root[i*2*mebibyte:][:2*mebibyte])
	}
	for i, chunk := range slices.Collect(slices.Chunk(fast, 64<<10)) {
		copy(pvs[i%2][3*mebibyte+i/2*len(chunk):], chunk)
	}
	wantContent(t, beside(m.raws[0], "part1.raw"), pvs[0])
	wantContent(t, m.raws[1], pvs[1])

	wantContent(t, beside(m.raws[0], "lvm/vg0-fast.raw"), fast)
	writeInto(t, m.raws[1], 3*mebibyte+1, []byte("through the disk"))
	copy(fast[64<<10+1:], "through the disk")
	wantContent(t, beside(m.raws[0], "lvm/vg0-fast.raw"), fast)
	m.unmount(t)
	testimg.WantSame(t, "the first disk", qemuReads(t, images[0])[mebibyte:], pvs[0])

	alone := mount(t, images[0])
	wantText(t, alone.stderr, "warning", "root")
	wantAbsent(t, beside(alone.raw, "lvm/vg0-root.raw"))
}

func TestSnapshotsShowEachAncestor(t *testing.T) {
	base := qemuImage(t, "web.vmdk", inPartition(t, testimg.Content(23, 3*mebibyte)), "")
	middle := qemuChild(t, base, "web-000001.vmdk", "write -P 1 1M 100k")
	top := qemuChild(t, middle, "web-000002.vmdk", "write -P 2 1056k 1M")
	states := map[string][]byte{"web": qemuReads(t, base), "web-000001": qemuReads(t, middle)}
	wantText(t, mount(t, base).stderr, "newer snapshot", middle)

	want, m := qemuReads(t, top), mount(t, "--rw", top)
	if m.stderr != "" {
		t.Errorf("the newest snapshot drew a warning: %s", m.stderr)
	}
	wantContent(t, m.raw, want)
	writeInto(t, m.raw, mebibyte, bytes.Repeat([]byte{3}, 2*mebibyte))
	wantListing(t, beside(m.raw, "snapshots"), "web web-000001 web-000001.raw web.raw")
	for name, content := range states {
		raw := beside(m.raw, "snapshots/"+name+".raw")
		wantContent(t, raw, content)
		wantPartitions(t, mounted{raw: raw}, content, map[int]byteRange{1: {mebibyte, 3 * mebibyte}})
		for _, path := range []string{raw, beside(raw, "part1.raw")} {
			_, err := os.OpenFile(path, os.O_WRONLY, 0)
			wantErrno(t, "writing to a snapshot", err, unix.EROFS)
		}
	}
}
