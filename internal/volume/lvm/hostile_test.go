package lvm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"unicode"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	builtBytes = 16 << 10
	builtArea  = 1024

	builtText = `vg { id = "group" seqno = 1 extent_size = 2 # sectors
physical_volumes {
pv0 { id = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa" pe_start = 16 pe_count = 8 }
pv1 { id = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb" pe_start = 16 pe_count = 8 }
}
logical_volumes { lv { id = "volume" status = ["READ", "VISIBLE"] segment_count = 3
segment1 { start_extent = 0 extent_count = 1 type = "striped" stripe_count = 1 stripes = ["pv0", 0] }
segment2 { start_extent = 1 extent_count = 1 type = "striped" stripe_count = 1 stripes = ["pv0", 1] }
segment3 { start_extent = 2 extent_count = 4 type = "striped" stripe_count = 2 stripe_size = 1 stripes = ["pv0", 2, "pv1", 6] }
} } }
description = "a \"}\" and a \\"
`
)

// buildPV returns a physical volume whose identifier repeats one letter. It
// has no metadata area without a text. The patch is laid over the label and the
// area's header, by exclusive or, before their checksums are taken.
func buildPV(letter byte, text string, patch []byte) []byte {
	le := binary.LittleEndian
	disk := make([]byte, max(builtBytes, builtArea+sectorBytes+len(text)))
	a := area{builtArea, uint64(len(disk) - builtArea)}
	label := struct {
		Label labelHeader
		PV    pvHeader
		Areas [2]area
	}{
		Label: labelHeader{ID: [8]byte([]byte(labelID)), Sector: 1, Offset: 32, Type: [8]byte([]byte(labelType))},
		PV:    pvHeader{UUID: [32]byte(bytes.Repeat([]byte{letter}, 32))},
	}
	if text != "" {
		label.Areas[1] = a
	}
	_, _ = binary.Encode(disk[sectorBytes:], le, label)
	_, _ = binary.Encode(disk[builtArea:], le, areaHeader{
		Magic: [16]byte([]byte(areaMagic)), Version: 1, Area: a,
		Text: textLocation{Offset: sectorBytes, Size: uint64(len(text)), CRC: checksum([]byte(text))},
	})
	copy(disk[builtArea+sectorBytes:], text)
	for i, b := range patch[:min(len(patch), 256)] {
		disk[sectorBytes+i/128*sectorBytes+i%128] ^= b
	}
	le.PutUint32(disk[sectorBytes+16:], checksum(disk[sectorBytes+20:builtArea]))
	le.PutUint32(disk[builtArea:], checksum(disk[builtArea+4:builtArea+sectorBytes]))
	return disk
}

func builtGroup(text string) [][]byte {
	return [][]byte{buildPV('a', text, nil), buildPV('b', "", nil)}
}

func TestNeighbouringSegmentsAreOnePiece(t *testing.T) {
	v := expect(t, builtGroup(builtText), "vg/lv[0 1]")[0]
	if device, off, length := v.Locate(1); device != 0 || off != 8193 || length != 2047 {
		t.Errorf("device %d, %d+%d", device, off, length)
	}
}

func TestTwoGroupsClaimOnePV(t *testing.T) {
	other := strings.NewReplacer("vg {", "vh {", "group", "other", "aaaa", "cccc").Replace(builtText)
	expect(t, append(builtGroup(builtText), buildPV('c', other, nil)), "", "several LVM groups", "several LVM groups", "missing", "missing")
}

var hostileEdits = []struct{ old, replacement, warning string }{
	{"extent_size = 2", "extent_size = 0", "extent_size"},
	{"extent_size = 2", "extent_size = 36028797018963969", "extent_size"},
	{"pe_start = 16", "pe_start = -1", `"pv0" is malformed`},
	{"pv1 {", "pv0 {", `"pv0" is malformed`},
	{"aaaa", "cccc", "does not list"},
	{"segment_count = 3", "segment_count = 4", "segment_count"},
	{"start_extent = 2", "start_extent = 3", "gap"},
	{"start_extent = 1", "start_extent = 0", "overlap"},
	{"extent_count = 4", "extent_count = 18014398509481988", "no valid start or size"},
	{"extent_count = 4", "extent_count = 3", "stripe_count"},
	{"stripe_count = 2", "stripe_count = 0", "stripe_count"},
	{"stripe_size = 1", "stripe_size = 0", "stripe_size"},
	{"stripe_size = 1", "stripe_size = 3", "stripe_size"},
	{`"pv1", 6`, `"pv1", 7`, "outside its physical volume"},
	{`"pv1", 6`, `"pvmove0", 0`, "pvmove"},
	{`"striped"`, "\"\x1b[2J\"", `"\x1b[2J"`},
	{`"striped"`, `"snapshot" cow_store = "x" } } x { id = "x" status = "VISIBLE" s {`, "no volume of the group"},
	{"} } }", "} }", "malformed at line"},
	{`\\"`, `\`, "malformed at line"},
}

func TestHostileText(t *testing.T) {
	for _, edit := range hostileEdits {
		expect(t, builtGroup(strings.Replace(builtText, edit.old, edit.replacement, 1)), "", edit.warning)
	}
}

func TestRAID0ThatIsLargerThanItsImages(t *testing.T) {
	const striped = `wide { id = "x" status = "VISIBLE" segment_count = 1
s { start_extent = 0 extent_count = %d type = "raid0" stripe_size = %d raid0_lvs = ["lv"] } } `
	expect(t, withVolumes(fmt.Sprintf(striped, 7, 1)), "vg/lv[0 1]", "larger than its images")
	expect(t, withVolumes(fmt.Sprintf(striped, 1, 128)), "vg/lv[0 1]", "larger than its images")
}

func FuzzScan(f *testing.F) {
	f.Add(builtText, builtText, make([]byte, 256))
	f.Add(builtText, strings.Replace(builtText, "seqno = 1", "seqno = 2", 1), []byte{})
	for _, edit := range hostileEdits {
		f.Add(strings.Replace(builtText, edit.old, edit.replacement, 1), "", []byte{})
	}
	f.Fuzz(func(t *testing.T, first, second string, patch []byte) {
		disks := [][]byte{buildPV('a', first, nil), buildPV('b', second, patch)}
		volumes, warnings := scan(disks...)
		for _, warning := range warnings {
			if strings.ContainsFunc(warning, unicode.IsControl) {
				t.Fatalf("control code in %q", warning)
			}
		}
		for _, v := range volumes {
			if v.Computed() {
				volumetest.Walk(t, &volume.Result{Volumes: []*volume.Volume{v.Volume}})
				continue
			}
			for off := int64(0); off < v.Size(); {
				device, deviceOff, length := v.Locate(off)
				if length <= 0 || length > v.Size()-off || deviceOff < 0 || length > int64(len(disks[device]))-deviceOff ||
					!covers(v, device, deviceOff, length, off) || !covers(v, device, deviceOff, length, off+length-1) {
					t.Fatalf("%+v at %d: device %d, %d+%d", v, off, device, deviceOff, length)
				}
				off += length
			}
		}
	})
}
