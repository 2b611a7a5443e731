package vhdx

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

func writableFile(t *testing.T, path string) hostfs.File {
	t.Helper()
	path, err := filepath.EvalSymlinks(path)
	must(t, err)
	f, err := hostfs.Open(path, true)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func openDisk(t *testing.T, f hostfs.File) *disk {
	t.Helper()
	img, err := tryOpen(t, f, false)
	must(t, err)
	return img.Layer.(*disk)
}

// allocate stores whole sectors of one block that the file does not hold yet.
func allocate(t *testing.T, d *disk, p []byte, off int64) {
	t.Helper()
	must(t, d.Prepare(off))
	must(t, d.Allocate(off, off+int64(len(p)), func(f hostfs.File, at int64, _ bool) error {
		_, err := f.WriteAt(p, at)
		return err
	}))
}

func repair(t *testing.T, path string) (cures int) {
	t.Helper()
	c := layer.NewChecker(context.Background())
	openDisk(t, writableFile(t, path)).Check(c)
	for _, fault := range c.Faults {
		if fault.Fix != nil {
			must(t, fault.Fix())
			cures++
		}
	}
	return cures
}

func pattern(n int64) []byte { return bytes.Repeat([]byte{byte(n + 1)}, 512) }

// frozenBAT fails every write to the BAT, as if the power had gone just before.
type frozenBAT struct{ hostfs.File }

func (f frozenBAT) WriteAt(p []byte, off int64) (int, error) {
	if off >= bat && off < bat+mib {
		return 0, syscall.EIO
	}
	return f.File.WriteAt(p, off)
}

// Each block is in a BAT page of its own, and in the end past several chunks.
func TestQemuReadsWhatTheLogCommits(t *testing.T) {
	const stride = 512 * mib
	for name, c := range map[string]struct {
		blocks int64
		cut    bool
	}{
		"the smallest entry is left": {1, true},
		"the largest entry is left":  {maxEntryUpdates, true},
		"two entries are finished":   {maxEntryUpdates + 5, false},
	} {
		t.Run(name, func(t *testing.T) {
			path := build(t, testimg.VHDX{Size: c.blocks * stride})
			f := writableFile(t, path)
			if c.cut {
				f = frozenBAT{f}
			}
			d, reads := openDisk(t, f), []string{"-r", "-f", "vhdx", path}
			for n := range c.blocks {
				allocate(t, d, pattern(n), n*stride+512)
				reads = append(reads, "-c", fmt.Sprintf("read -P %d %d 512", n+1, n*stride+512))
			}
			err := d.Commit()
			img := open(t, path)
			if (err != nil) != c.cut || img.Info().Unclean != c.cut {
				t.Fatalf("the commit gives %v, and unclean is %v", err, img.Info().Unclean)
			}
			for n := range c.blocks {
				wantBytes(t, append(make([]byte, 512), pattern(n)...), n*stride, img)
			}
			if out := testenv.Run(t, "qemu-img", "check", "-r", "all", path); bytes.Contains(out, []byte("repaired")) != c.cut {
				t.Errorf("qemu says %s", out)
			}
			testenv.Run(t, "qemu-io", reads...)
		})
	}
}

// A commit of many pages takes several log entries, so a crash may stop it after any page.
func TestEveryBeginningOfACommitIsValid(t *testing.T) {
	const chunk = 4 << 30
	path := build(t, testimg.VHDX{Size: 2 * chunk, Parent: "base.vhdx", Writes: []testimg.VHDXWrite{{Data: noise(1, 4096)}}})
	// Block 1 is not present, yet its bits are set. The bitmap follows block 0.
	testimg.VHDXPatch(t, path, testimg.VHDXWrite{Offset: 5*mib + 256, Data: bytes.Repeat([]byte{0xff}, 256)})
	f := writableFile(t, path)
	d, offsets := openDisk(t, f), []int64{8192, mib, 600 * mib, chunk, chunk + 900*mib}
	for n, off := range offsets {
		allocate(t, d, pattern(int64(n)), off)
	}
	stored := 0
	for _, page := range d.changedPages() {
		_, err := f.WriteAt(page.Data, page.Offset)
		must(t, err)
		img := open(t, path)
		wantFaults(t, img)
		stored = 0
		for n, off := range offsets {
			if img.Map(off+512, 512).Kind != layer.Absent {
				t.Fatalf("the sector after byte %d hides the parent, and was never written", off)
			}
			if img.Map(off, 512).Kind != layer.Absent {
				wantBytes(t, pattern(int64(n)), off, img)
				stored++
			}
		}
	}
	if stored != len(offsets) {
		t.Errorf("the whole commit stores %d of %d sectors", stored, len(offsets))
	}
}

// The bits of a block of 32 MiB take two pages.
func TestAllocationAcrossBitmapPages(t *testing.T) {
	path := build(t, testimg.VHDX{Size: 64 * mib, BlockSize: 32 * mib, Parent: "base.vhdx"})
	d, data := openDisk(t, writableFile(t, path)), noise(1, 3*512)
	allocate(t, d, data, 48*mib-512)
	must(t, d.Commit())
	img := open(t, path)
	wantBytes(t, data, 48*mib-512, img)
	if before, after := img.Map(32*mib, 32*mib), img.Map(48*mib+1024, 512); before.Length != 16*mib-512 || after.Kind != layer.Absent {
		t.Errorf("the runs around the write are %+v and %+v", before, after)
	}
}

func TestWritesToWhatOthersMade(t *testing.T) {
	qemuFixed := func(t *testing.T) string {
		path := filepath.Join(t.TempDir(), "fixed.vhdx")
		testenv.Run(t, "qemu-img", "create", "-f", "vhdx", "-o", "subformat=fixed,block_size=1M", path, "4M")
		return path
	}
	trimmed := func(t *testing.T) string {
		return build(t, testimg.VHDX{Size: 4 * mib, Writes: []testimg.VHDXWrite{{Data: noise(1, 4*mib)}}, States: map[int64]uint64{2: unmapped}})
	}
	for name, makeFile := range map[string]func(*testing.T) string{"qemu's fixed disk": qemuFixed, "a trimmed block": trimmed} {
		t.Run(name, func(t *testing.T) {
			path := makeFile(t)
			f := writableFile(t, path)
			d, size := openDisk(t, f), f.Size()
			want := make([]byte, 4*mib)
			must(t, readChain(want, 0, open(t, path)))
			copy(want[2*mib+512:], pattern(1))
			allocate(t, d, pattern(1), 2*mib+512)
			must(t, d.Commit())
			if f.Size() != size {
				t.Errorf("the file grew from %d to %d bytes, although it had room", size, f.Size())
			}
			wantBytes(t, want, 0, open(t, path))
			wantSameAsQemu(t, open(t, path), path)
		})
	}
}

func TestNewBlocksAvoidWhatIsPointedTo(t *testing.T) {
	const thirdRegion = regionTableOffset + regionTableHeadBytes + 2*regionTableEntryBytes
	file, _ := smallChild(t)
	file = append(file, noise(2, mib)...)
	for name, edits := range map[string][]edit{
		"an entry past the disk's size": {put64(bat+800_000, 8*mib|fullyPresent)},
		"an optional region":            {put(regionTableOffset+8, 3), put(thirdRegion, 9), put64(thirdRegion+16, 8*mib), put64(thirdRegion+24, mib), seal},
		"a stale offset that is shared": {put64(bat+16, 8*mib|fullyPresent), put64(bat, 8*mib|unmapped)},
	} {
		t.Run(name, func(t *testing.T) {
			f := edited(file, append([]edit{put64(bat, notPresent)}, edits...))
			d := openDisk(t, f)
			allocate(t, d, pattern(1), 0)
			must(t, d.Commit())
			if got := f.(*hostfs.Memory).Bytes(); !bytes.Equal(got[8*mib:9*mib], file[8*mib:]) {
				t.Error("the write went over it")
			}
			wantBytes(t, pattern(1), 0, &image{Layer: openDisk(t, f)})
		})
	}
}

func TestLayoutsThatAreOnlyRead(t *testing.T) {
	file, content := smallChild(t)
	const seventhItem, thirdRegion = itemTable + 7*metadataEntryBytes, regionTableOffset + regionTableHeadBytes + 2*regionTableEntryBytes
	for _, c := range []struct {
		reason string
		edits  []edit
	}{
		{"system metadata item", []edit{put(itemTable+10, 7), put(seventhItem, 9)}},
		{"flags 0x6", []edit{put(items+4, 6)}},
		{"no room for a log", []edit{put(currentHeader+68, 0, 0, 0, 0)}},
		{"no room for a log", []edit{put64(currentHeader+72, 0)}},
		{"log is not aligned", []edit{put(currentHeader+68, 0, 0, 8, 0)}},
		{"log reaches past the end", []edit{put64(currentHeader+72, 64*mib)}},
		{"log is of version 1", []edit{put(currentHeader+64, 1)}},
		{"sequence number", []edit{put64(currentHeader+8, 1<<64-1)}},
		{"reaches past the end", []edit{put(regionTableOffset+8, 3), put(thirdRegion, 9), put64(thirdRegion+16, 8*mib), put64(thirdRegion+24, mib)}},
	} {
		t.Run(c.reason, func(t *testing.T) {
			img, err := tryOpen(t, edited(file, append(c.edits, seal, put(headerOffset+99, 1))), false)
			must(t, err)
			wantError(t, fmt.Errorf("%s", img.Info().ReadOnly), c.reason)
			wantBytes(t, content[:4096], 0, img)
			checker := layer.NewChecker(context.Background())
			if img.Check(checker); len(checker.Faults) != 1 || checker.Faults[0].Fix != nil {
				t.Errorf("want the lost header, with no cure: %+v", checker.Faults)
			}
		})
	}
	if d := openDisk(t, edited(file, []edit{put(itemTable+10, 7), put(seventhItem, 9), put(seventhItem+24, itemIsUser)})); d.info.ReadOnly != "" {
		t.Errorf("a user's item forbids writing: %s", d.info.ReadOnly)
	}
}

func TestRepair(t *testing.T) {
	log := testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{logged(0, page(1, 2), zeros(2, 5))}}
	gap := testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{logged(0, page(1, 2)), torn(logged(0, page(2, 3))), logged(0, page(3, 4))}}
	spoil := func(off int64) testimg.VHDXWrite { return testimg.VHDXWrite{Offset: off + 99, Data: []byte{1}} }
	for name, c := range map[string]struct {
		log    testimg.VHDXLog
		damage []testimg.VHDXWrite
		cures  int
	}{
		"an empty log":              {cures: 1},
		"a pending log":             {log: log, cures: 1},
		"a log and a header":        {log, []testimg.VHDXWrite{spoil(headerOffset)}, 2},
		"a log and region table 1":  {log, []testimg.VHDXWrite{spoil(regionTableOffset)}, 2},
		"a log and region table 2":  {log, []testimg.VHDXWrite{spoil(regionTableOffset + copyDistance)}, 2},
		"a log with a gap":          {log: gap},
		"a block that is misplaced": {log, []testimg.VHDXWrite{{Offset: bat + 16, Data: le.AppendUint64(nil, mib|fullyPresent)}}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			path, content := loggedDisk(t, c.log)
			testimg.VHDXPatch(t, path, c.damage...)
			before, file := openDisk(t, hostFile(t, path)).header, readFile(t, path)
			if cures := repair(t, path); cures != c.cures {
				t.Fatalf("%d cures, want %d", cures, c.cures)
			}
			if c.cures == 0 {
				testimg.WantSame(t, "the file", readFile(t, path), file)
				return
			}
			img := open(t, path)
			apply(content, c.log.Entries)
			wantBytes(t, content, 0, img)
			wantFaults(t, img)
			testimg.WantSame(t, "7-Zip's disk", testenv.Run(t, testenv.SevenZip(), "x", "-so", "-tvhdx", path), content)
			if h := img.Layer.(*disk).header; h.DataWriteGUID != before.DataWriteGUID || h.FileWriteGUID == before.FileWriteGUID {
				t.Errorf("the header went from %+v to %+v", before, h)
			}
		})
	}
}

func TestRepairOfTheDirtyLogSample(t *testing.T) {
	sample := testenv.Sample(t, "qemu/iotest-dirtylog-10G-4M.vhdx")
	path := filepath.Join(t.TempDir(), "ours.vhdx")
	must(t, os.WriteFile(path, readFile(t, sample), 0o644))
	repair(t, path)
	theirs := filepath.Join(t.TempDir(), "theirs.vhdx")
	must(t, os.WriteFile(theirs, readFile(t, sample), 0o644))
	testenv.Run(t, "qemu-img", "check", "-r", "all", theirs)
	wantFaults(t, open(t, path))
	testimg.WantSame(t, "the file after its headers", readFile(t, path)[regionTableOffset:], readFile(t, theirs)[regionTableOffset:])
}

func TestHazards(t *testing.T) {
	const id = "5E3C1A6B-0000-4000-8000-0123456789AB"
	definition := func(disk string) []byte { return slices.Concat([]byte{1}, utf16text.Encode(`D:\VMs\`+disk, le)) }
	for name, c := range map[string]struct {
		files  map[string][]byte // nil for a file as long as a machine's memory
		hazard string
	}{
		"change tracking":    {map[string][]byte{"Disks/Web.VHDX.mrt": {}}, "change tracking"},
		"a replica log":      {map[string][]byte{"Disks/web_" + id + ".hrl": {}}, "change tracking"},
		"another's tracking": {map[string][]byte{"Disks/web2.vhdx.rct": {}, "Disks/web_2.hrl": {}}, ""},
		"a saved state":      {map[string][]byte{"Virtual Machines/a.vmcx": definition("web.vhdx"), "Virtual Machines/a.VMRS": nil}, "saved state"},
		"an old saved state": {map[string][]byte{"Virtual Machines/a.xml": definition("web.vhdx"), "Virtual Machines/a/a.bin": nil}, "saved state"},
		"a machine that is off": {
			map[string][]byte{"Virtual Machines/a.vmcx": definition("web.vhdx"), "Virtual Machines/a.VMRS": make([]byte, 60*kib)}, "",
		},
		"another's state": {map[string][]byte{"Virtual Machines/a.vmcx": definition("oldweb.vhdx"), "Virtual Machines/a.VMRS": nil}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			for name, content := range c.files {
				path := filepath.Join(dir, name)
				must(t, os.MkdirAll(filepath.Dir(path), 0o755))
				if must(t, os.WriteFile(path, content, 0o644)); content == nil {
					must(t, os.Truncate(path, 512*mib))
				}
			}
			if got := fmt.Sprint(hazards(filepath.Join(dir, "Disks/web.vhdx"))); (got == "[]") != (c.hazard == "") || !strings.Contains(got, c.hazard) {
				t.Errorf("the hazards are %s", got)
			}
		})
	}
}
