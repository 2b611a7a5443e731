package imgfmt

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// Offsets in a VHD's footer and dynamic header.
const (
	footerVersionAt = 12
	footerTimeAt    = 24
	footerCreatorAt = 28
	footerSizeAt    = 48
	footerIDAt      = 68
	footerHiddenAt  = 85

	headerTableAt   = 16
	headerVersionAt = 24
	headerEntriesAt = 28
)

func smallVHD(data []byte) *testimg.File {
	return testimg.VHD{Data: data, ID: [16]byte{1}, BlockBytes: 64 << 10}.Build()
}

func byXen(f *testimg.File, version uint32) *testimg.File {
	return f.SetInFooters(footerCreatorAt, []byte("tap\x00"), version)
}

// beforeFooter inserts data at the end of a VHD, and returns its offset.
func beforeFooter(f *testimg.File, data []byte) int64 {
	at := f.Footer.Offset
	f.Bytes = slices.Insert(f.Bytes, int(at), data...)
	f.Footer.Offset += int64(len(data))
	return at
}

// withBatmap moves the BAT behind the blocks, with many spare entries and Xen's batmap.
func withBatmap(f *testimg.File, encrypted bool) *testimg.File {
	const entries = 1 << 15
	table := bytes.Repeat([]byte{0xff}, 4*entries)
	copy(table, f.At(f.Directory))
	f.SetInHeader(headerTableAt, beforeFooter(f, table)).SetInHeader(headerEntriesAt, uint32(entries))
	batmap := make([]byte, 512+entries/8)
	copy(batmap, "tdbatmap")
	binary.BigEndian.PutUint64(batmap[8:], uint64(f.Footer.Offset+512))
	binary.BigEndian.PutUint32(batmap[16:], entries/8/512)
	if encrypted {
		batmap[29] = 1
	}
	beforeFooter(f, batmap)
	return byXen(f, 0x10003)
}

func TestVHDsOfOtherWriters(t *testing.T) {
	for name, c := range map[string]oddity{
		"Xen 0.1": {build: func(data []byte) *testimg.File {
			return byXen(testimg.VHD{Data: data, BlockBytes: 256 << 10, LowBitFirst: true}.Build(), 1)
		}, qemu: true},
		"Xen's table and batmap at the end": {build: func(data []byte) *testimg.File { return withBatmap(smallVHD(data), false) }, qemu: true},
		"a swapped footer version": {func(data []byte) *testimg.File {
			return testimg.VHD{Data: data, Fixed: true}.Build().SetInFooters(footerVersionAt, uint32(0x100))
		}, true, "version is unknown", true},
		"no header version": {func(data []byte) *testimg.File { return smallVHD(data).SetInHeader(headerVersionAt, uint32(0)) }, true, "version is unknown", true},
		"a size that counts the footer": {func(data []byte) *testimg.File {
			return testimg.VHD{Data: data, Fixed: true}.Build().SetInFooters(footerSizeAt, uint64(len(data)+512))
		}, false, "counts the footer", true},
	} {
		t.Run(name, func(t *testing.T) { c.run(t, "disk.vhd", "vpc") })
	}
}

func TestEarlyXenBitmapsAreWrittenInTheirOwnOrder(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	b.vhd(testimg.VHD{})
	v := testimg.VHD{Data: b.child, Below: b.base, ID: [16]byte{2}, Parent: "base.vhd", ParentID: [16]byte{1}, BlockBytes: 256 << 10, LowBitFirst: true}
	wantWriteLands(t, b.put("disk.vhd", byXen(v.Build(), 1)), b.child)
}

func TestAVHDThatXenHasHiddenIsSoundAndHasChildren(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	f := byXen(smallVHD(b.base), 0x10001)
	f.At(f.FooterCopy)[footerHiddenAt] = 1 // with the old checksum
	path := b.put("disk.vhd", f)
	wantCheckClean(t, path)
	_ = wantWriteRefused(t, path, Options{Writable: true}, "hidden", "--force")
}

func TestAVHDThatXenHasEncryptedIsRefused(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	_ = wantWriteRefused(t, b.put("disk.vhd", withBatmap(smallVHD(b.base), true)), Options{}, "encrypted")
}

func TestATableThatWasRoundedDownLeavesTheEndEmpty(t *testing.T) {
	b := newWriteBuilder(t, 300<<10)
	path := b.put("disk.vhd", smallVHD(b.base).SetInHeader(headerEntriesAt, uint32(4)))
	testimg.WantSame(t, path, writtenImage(t, path), b.base)
	wantCheckClean(t, path)
	_ = wantWriteRefused(t, path, Options{Writable: true}, "--overlay")
}

func TestANewIDMayBeInTheLastFooterOnly(t *testing.T) {
	for _, id := range [][16]byte{{1}, {9}} {
		b := newWriteBuilder(t, 256<<10)
		f := smallVHD(b.base).SetInFooters(footerTimeAt, uint32(1234))
		f.At(f.Footer)[footerIDAt] = 9
		testimg.VHDSeal(f.At(f.Footer), testimg.VHDFooterChecksum)
		b.put("base.vhd", f)
		child := testimg.VHD{Data: b.child, Below: b.base, ID: [16]byte{2}, Parent: "base.vhd", ParentID: id, BlockBytes: 64 << 10}
		testimg.WantSame(t, "the child", writtenImage(t, b.put("disk.vhd", child.Build())), b.child)
	}
}

func TestABlockPastTheSizeSurvivesAWrite(t *testing.T) {
	b := newWriteBuilder(t, 384<<10)
	f := smallVHD(append(bytes.Clone(b.base), bytes.Repeat([]byte{7}, 128<<10)...)).SetInFooters(footerSizeAt, uint64(len(b.base)))
	path := b.put("disk.vhd", f)
	wantCheckClean(t, path)
	wantWriteLands(t, path, b.base)
	testimg.WantSame(t, "qemu's reading", judgeByQemu(t, "vpc", path), b.base)
	last := f.Grains[len(f.Grains)-1]
	testimg.WantSame(t, "the spare block", writtenFile(t, path)[last.Offset:last.End()], f.At(last))
}

func TestAVHDOverARawVolume(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	path := b.put("disk.vhd", byXen(testimg.VHD{Data: b.child, Below: b.base, ID: [16]byte{2}, Parent: "LV-1", BlockBytes: 64 << 10}.Build(), 0x10003))
	outside := (&testimg.File{Bytes: b.base}).Write(t, filepath.Join(t.TempDir(), "volume"))
	_ = wantWriteRefused(t, path, Options{}, "--parent")
	testimg.WantSame(t, "with --parent", writtenContent(t, openToWrite(t, path, Options{Parents: []string{outside}})), b.child)

	beside := filepath.Join(b.dir, "LV-1")
	writeMust(t, os.Symlink(outside, beside))
	_ = wantWriteRefused(t, path, Options{}, "--parent")
	writeMust(t, os.Remove(beside))
	b.put("LV-1", &testimg.File{Bytes: b.base})
	testimg.WantSame(t, "by its name", writtenImage(t, path), b.child)
	_ = wantWriteRefused(t, beside, Options{Format: Raw, Writable: true}, "destroy that snapshot")
}
