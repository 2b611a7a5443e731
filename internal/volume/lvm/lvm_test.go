package lvm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	vgcreate = "vgcreate -s 64k vg "
	lvcreate = "lvcreate -an -Zn -n "

	firstArea = 4096
)

func covers(v *found, device int, deviceOff, length, off int64) bool {
	for start, n := range v.Direct().Covering(v.disks[device], deviceOff, length) {
		if 0 <= start && start <= off && off < start+n && start+n <= v.Size() {
			return true
		}
	}
	return false
}

func TestMappingAgainstLVM(t *testing.T) {
	m := newMachine(t, 3)
	m.run("pvcreate $0", "pvcreate --labelsector 3 --dataalignment 192k $1", "pvcreate --pvmetadatacopies 0 $2", vgcreate+"$0 $1 $2",
		lvcreate+"linear -l 5 vg $0:20-24", "lvextend -l +3 vg/linear $2", "lvextend -l +2 vg/linear $0:0-1",
		lvcreate+"striped -i 3 -I 16k -l 12 vg",
		lvcreate+"mixed -i 2 -I 4k -l 4 vg $1 $2", "lvextend -i 1 -l +3 vg/mixed $1", "lvextend -i 2 -I 64k -l +6 vg/mixed $2 $1")
	volumes := expect(t, append(m.disks(), make([]byte, 4096), nil), "vg/linear[0 2] vg/mixed[1 2] vg/striped[0 1 2]")
	random := rand.New(rand.NewPCG(1, 2))
	for _, v := range volumes {
		sectors := m.reportedSectors(v)
		if v.Size() != int64(len(sectors))*sectorBytes {
			t.Fatalf("%+v, lvs has %d sectors", v, len(sectors))
		}
		for i, want := range sectors {
			run := 1
			for i+run < len(sectors) && sectors[i+run] == (place{want.device, want.off + int64(run)*sectorBytes}) {
				run++
			}
			within := random.Int64N(sectorBytes)
			off := int64(i)*sectorBytes + within
			device, deviceOff, length := v.Locate(off)
			// A chunk may happen to be followed on its device by the next segment.
			if device != want.device || deviceOff != want.off+within || length <= 0 || length > int64(run)*sectorBytes-within ||
				v.Name != "mixed" && length != int64(run)*sectorBytes-within {
				t.Fatalf("%s at %d: device %d, %d+%d; lvs has %+v for %d sectors", v.Name, off, device, deviceOff, length, want, run)
			}
			before, after := random.Int64N(1<<18), random.Int64N(1<<18)
			if !covers(v, device, deviceOff, 1, off) || !covers(v, device, deviceOff-before, before+1+after, off) || covers(v, device, deviceOff+1, 1, off) {
				t.Fatalf("%s at %d is covered wrongly", v.Name, off)
			}
		}
		if allocs := testing.AllocsPerRun(10, func() { v.Locate(v.Size() - 1) }); allocs != 0 {
			t.Errorf("Locate allocates %v times", allocs)
		}
	}
}

func TestWrappedText(t *testing.T) {
	m := newMachine(t, 1)
	m.run("pvcreate --metadatasize 60k --dataalignment 64k $0", vgcreate+"$0", lvcreate+"a -l 1 vg")
	for i := range 40 {
		m.run(fmt.Sprintf("lvchange --addtag %s%d vg/a", strings.Repeat("x", 300), i))
		disks := m.disks()
		var h areaHeader
		if _, err := binary.Decode(disks[0][firstArea:], binary.LittleEndian, &h); err != nil {
			t.Fatal(err)
		}
		if h.Text.Offset+h.Text.Size > h.Area.Size {
			expect(t, disks, "vg/a[0]")
			return
		}
	}
	t.Fatal("the text never wrapped")
}

func flipped(disk []byte, offsets ...int) []byte {
	disk = bytes.Clone(disk)
	for _, off := range offsets {
		disk[off] ^= 1
	}
	return disk
}

func TestTwoCopies(t *testing.T) {
	m := newMachine(t, 1)
	m.run("pvcreate --pvmetadatacopies 2 $0", vgcreate+"$0", lvcreate+"old -l 1 vg")
	old := m.disks()[0]
	m.run("lvrename vg old new")
	disk := m.disks()[0]
	text := firstArea + int(binary.LittleEndian.Uint64(disk[firstArea+40:]))
	secondArea := bytes.LastIndex(disk, []byte(areaMagic)) - 4

	expect(t, [][]byte{disk}, "vg/new[0]")
	expect(t, [][]byte{flipped(disk, firstArea+100)}, "vg/new[0]", "header fails its checksum")
	expect(t, [][]byte{flipped(disk, text)}, "vg/new[0]", "text fails its checksum")
	expect(t, [][]byte{flipped(disk, text, secondArea)}, "", "text fails", "header fails", "no metadata describes")
	expect(t, [][]byte{flipped(disk, 512+40)}, "", "label fails its checksum")
	expect(t, [][]byte{slices.Concat(old[:secondArea], disk[secondArea:])}, "vg/new[0]")
	expect(t, [][]byte{slices.Concat(disk[:secondArea], old[secondArea:])}, "vg/new[0]")
}

func TestSeveralDisks(t *testing.T) {
	m := newMachine(t, 2)
	m.run("pvcreate $0 $1")
	orphans := m.disks()
	m.run(vgcreate+"$0 $1", lvcreate+"a -l 1 vg $0")
	old := m.disks()
	m.run(lvcreate + "b -l 1 vg $1")
	now := m.disks()

	expect(t, orphans, "")
	expect(t, [][]byte{now[1], now[0]}, "vg/a[1] vg/b[0]")
	expect(t, [][]byte{old[0], now[1]}, "vg/a[0] vg/b[1]", "disk0 disk: its metadata of LVM group \"vg\" is older")
	expect(t, now[:1], "vg/a[0]", `"vg/b" is left out: its physical volume`)
	expect(t, [][]byte{now[0], orphans[1]}, "vg/a[0]", "is missing")
	expect(t, [][]byte{now[0], now[1][:diskBytes/2]}, "vg/a[0]", "disk1 disk is too small")
	expect(t, [][]byte{now[0], now[1], old[1]}, "vg/a[0] vg/b[1]")
	expect(t, slices.Concat(now, now), "vg/a[0] vg/a[2] vg/b[1] vg/b[3]")

	// A clone went another way from the same state.
	for i, loop := range m.loops {
		overwrite(t, loop, old[i])
	}
	m.run(lvcreate + "c -l 2 vg $1")
	expect(t, [][]byte{now[0], m.disks()[1]}, "", "different metadata of the same age")

	m.run("pvchange --metadataignore y -f $1", "lvrename vg c d")
	expect(t, m.disks(), "vg/a[0] vg/d[1]")
	expect(t, m.disks()[1:], "", "no metadata describes")
}

func TestClonesAndNamesakes(t *testing.T) {
	m, other := newMachine(t, 1), newMachine(t, 1)
	m.run(vgcreate+"$0", lvcreate+"a -l 1 vg")
	old := m.disks()[0]
	m.run("lvextend -l 3 vg/a")
	other.run(vgcreate+"$0", lvcreate+"a -l 2 vg")
	volumes := expect(t, [][]byte{old, other.disks()[0], m.disks()[0]}, "vg/a[0] vg/a[1] vg/a[2]")
	for _, v := range volumes {
		if want := int64(v.Devices[0]+1) * extentBytes; v.Size() != want {
			t.Errorf("%+v, want %d bytes", v, want)
		}
	}
}

func TestReadOnlyAndOtherTypes(t *testing.T) {
	m := newMachine(t, 1)
	m.run(vgcreate+"$0", lvcreate+"plain -l 1 vg", lvcreate+"locked -p r -l 1 vg", lvcreate+"zeros --type zero -l 1 vg", lvcreate+"errors --type error -l 1 vg",
		lvcreate+"origin -l 4 vg", lvcreate+"snap -l 4 vg", "lvconvert -y -Zn -s vg/origin vg/snap")
	for _, v := range expect(t, m.disks(), "vg/locked[0] vg/origin[0] vg/plain[0] vg/snap[0] vg/zeros[0]", `"vg/errors" is left out: its type is "error"`) {
		if readOnly := v.ReadOnly || v.Computed(); readOnly != (v.Name != "plain") {
			t.Errorf("%s: read-only is %v", v.Name, readOnly)
		}
	}
}

// A disk with two PVs of one group is given twice, as with its snapshot.
func TestEachCopyGetsItsVolumes(t *testing.T) {
	const half = builtBytes
	halves := &volume.Kind{Name: "half", Start: volume.Each(func(s *volume.Scan, v *volume.Volume) {
		for i := int64(0); v.Kind == nil && i < 2; i++ {
			s.Add(volume.Spec{Suffix: fmt.Sprint(i), On: []*volume.Volume{v}, Size: half, Map: volume.Slice(v, i*half, half), Partition: &volume.Partition{Number: int(i) + 1}})
		}
	})}
	disk := slices.Concat(builtGroup(builtText)...)
	result := volumetest.Scan([]*volume.Kind{halves, Kind}, volume.Options{}, disk, disk)
	if got := fmt.Sprint(result.Layouts[0].Volumes, result.Layouts[1].Volumes, result.Warnings); got != "[disk0 part1 disk0 part2 vg-lv] [disk1 part1 disk1 part2 vg-lv-2] []" {
		t.Error(got)
	}
	// Nothing says which copy of the first disk goes with the second.
	expect(t, append(builtGroup(builtText), buildPV('a', builtText, nil)), "", "appears twice")
}
