package vhdx

import (
	"bytes"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// Places in the file of smallChild.
const (
	currentHeader = headerOffset + copyDistance
	itemTable     = testimg.VHDXMetadataOffset
	items         = testimg.VHDXItemsOffset
	locatorItem   = items + 40
	bat           = testimg.VHDXBATOffset
	bitmapEntry   = bat + 4096*8
	bitmapBlock   = 6 * mib
)

// smallChild returns a file with a full block 0 at 4 MiB, a partial block 1 at
// 5 MiB, a bitmap, and a full block 2 at 7 MiB.
func smallChild(t testing.TB) (file, content []byte) {
	content = noise(1, 3*mib)
	clear(content[mib+4096 : 2*mib])
	return readFile(t, build(t, testimg.VHDX{Size: 3 * mib, Parent: "base.vhdx", Writes: []testimg.VHDXWrite{
		{Data: content[:mib+4096]}, {Offset: 2 * mib, Data: content[2*mib:]},
	}})), content
}

type edit func(file []byte) []byte

func put(off int, data ...byte) edit {
	return func(b []byte) []byte { copy(b[off:], data); return b }
}

func put64(off int, v uint64) edit { return put(off, le.AppendUint64(nil, v)...) }
func cut(size int) edit            { return func(b []byte) []byte { return b[:size] } }

// seal makes the second region table equal the first, and mends the checksums.
func seal(b []byte) []byte {
	testimg.VHDXSeal(b[headerOffset:][:headerBytes])
	testimg.VHDXSeal(b[currentHeader:][:headerBytes])
	testimg.VHDXSeal(b[regionTableOffset:][:regionTableBytes])
	copy(b[regionTableOffset+copyDistance:], b[regionTableOffset:][:regionTableBytes])
	return b
}

func edited(file []byte, edits []edit) hostfs.File {
	file = bytes.Clone(file)
	for _, e := range edits {
		file = e(file)
	}
	return hostfs.NewMemory("disk.vhdx", file)
}

func TestRefusals(t *testing.T) {
	file, _ := smallChild(t)
	const thirdRegion = regionTableOffset + 16 + 2*32
	for _, c := range []struct {
		message  string
		salvages bool
		edits    []edit
	}{
		{"not a VHDX", false, []edit{put(0, 'x')}},
		{"the file ends before", false, []edit{cut(100 * kib)}},
		{"both copies of the header", false, []edit{put(headerOffset+99, 1), put(currentHeader+99, 1)}},
		{"both copies of the region table", false, []edit{put(regionTableOffset+999, 1), put(regionTableOffset+copyDistance+999, 1)}},
		{"same sequence number", true, []edit{put64(headerOffset+8, 2), put(headerOffset+32, 1, 2), seal}},
		{"format version 2", false, []edit{put(currentHeader+66, 2), seal}},
		{"log version 1", false, []edit{put(currentHeader+48, 1), put(currentHeader+64, 1), seal}},
		{"misplaced", true, []edit{put(currentHeader+48, 1), put64(currentHeader+72, 1<<63), seal}},
		{"past the limit of 2047", false, []edit{put(regionTableOffset+10, 1), seal}},
		{"needs region 00000009-", false, []edit{put(regionTableOffset+8, 3), put(thirdRegion, 9), put(thirdRegion+28, 1), seal}},
		{"overlaps", false, []edit{put64(regionTableOffset+32, mib), seal}},
		{"lacks the BAT", false, []edit{put(regionTableOffset+8, 1), seal}},
		{"needs metadata item", false, []edit{put(itemTable+32, 0)}},
		{"needs metadata item", false, []edit{put(itemTable+32+24, itemIsUser|itemIsRequired)}},
		{"lacks the file parameters", false, []edit{put(itemTable+32+24, itemIsUser)}},
		{"outside the space", false, []edit{put(itemTable+32+19, 0xff)}},
		{"block size", false, []edit{put(items, 1)}},
		{"limit of 64 TiB", false, []edit{put64(items+8, 1<<63)}},
		{"no multiple", false, []edit{put(items+8, 1)}},
		{"neither 512 nor 4096", false, []edit{put(items+16, 0, 0)}},
		{"the BAT has room", true, []edit{put64(items+8, 1<<40)}},
		{"unknown type", true, []edit{put(locatorItem, 0)}},
		{"points outside it", true, []edit{put(locatorItem+23, 0xff)}},
		{"is missing", true, []edit{put(itemTable+10, 5)}},
	} {
		t.Run(c.message, func(t *testing.T) {
			f := edited(file, c.edits)
			_, err := tryOpen(t, f, false)
			wantError(t, err, c.message)
			img, err := tryOpen(t, f, true)
			if (err == nil) != c.salvages || c.salvages && len(img.warnings) == 0 {
				t.Errorf("salvage gives %+v, %v", img, err)
			}
		})
	}
}

func TestDamage(t *testing.T) {
	file, content := smallChild(t)
	const none = -1
	redundancy, damage := []layer.Class{layer.Redundancy}, []layer.Class{layer.Damage}
	for _, c := range []struct {
		name     string
		badBlock int64
		warnings int
		faults   []layer.Class
		edits    []edit
	}{
		{"twin headers", none, 0, nil, []edit{put64(headerOffset+8, 2), seal}},
		{"stale header", none, 0, nil, []edit{put(headerOffset+66, 9), seal}},
		{"first header is current", none, 0, nil, []edit{put64(headerOffset+8, 3), put(currentHeader+66, 9), seal}},
		{"optional region", none, 0, nil, []edit{put(regionTableOffset+8, 3), seal}},
		{"optional item", none, 0, nil, []edit{put(itemTable+10, 7)}},
		{"header 1", none, 1, redundancy, []edit{put(headerOffset+66, 9)}},
		{"header 2", none, 1, redundancy, []edit{put(currentHeader+66, 9)}},
		{"region table 1", none, 1, redundancy, []edit{put(regionTableOffset+34, 9)}},
		{"region table 2", none, 1, redundancy, []edit{put(regionTableOffset+copyDistance+34, 9)}},
		{"cut off", 2, 0, damage, []edit{cut(len(file) - 1)}},
		{"past the end", 0, 0, damage, []edit{put64(bat, 8*mib|6)}},
		{"overflowing offset", 0, 0, damage, []edit{put64(bat, 1<<64-mib|6)}},
		{"into the headers", 0, 0, damage, []edit{put64(bat, 6)}},
		{"into the log", 0, 0, damage, []edit{put64(bat, mib|6)}},
		{"into the BAT", 0, 0, damage, []edit{put64(bat, bat|6)}},
		{"into a bitmap", 0, 0, damage, []edit{put64(bat, bitmapBlock|6)}},
		{"reserved state", 0, 0, damage, []edit{put64(bat, 4*mib|4)}},
		{"reserved bits", 0, 0, damage, []edit{put64(bat, 0x100)}},
		{"no bitmap", 1, 0, damage, []edit{put64(bitmapEntry, 0)}},
		{"bitmap in metadata", 1, 0, damage, []edit{put64(bitmapEntry, 2*mib|6)}},
		{"bitmap past the end", 1, 0, damage, []edit{put64(bitmapEntry, 9*mib|6)}},
		{"partial without a parent", 1, 0, damage, []edit{put(items+4, 0)}},
	} {
		t.Run(c.name, func(t *testing.T) {
			img, err := tryOpen(t, edited(file, c.edits), false)
			must(t, err)
			for block := range int64(3) {
				if block == c.badBlock {
					wantError(t, readChain(make([]byte, mib), block*mib, img), "disk.vhdx at byte")
				} else {
					wantBytes(t, content[block*mib:][:mib], block*mib, img)
				}
			}
			if len(img.warnings) != c.warnings {
				t.Errorf("the warnings are %q, want %d", img.warnings, c.warnings)
			}
			wantFaults(t, img, c.faults...)
		})
	}
}

func TestSharedBlock(t *testing.T) {
	file, _ := smallChild(t)
	img, err := tryOpen(t, edited(file, []edit{put64(bat+16, 4*mib|6)}), false)
	must(t, err)
	wantFaults(t, img, layer.Overlap)
}
