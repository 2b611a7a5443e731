package imgfmt

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// Offsets in a hosted sparse header.
const (
	hostedVersionAt    = 4
	hostedFlagsAt      = 8
	hostedCapacityAt   = 12
	hostedDescriptorAt = 28
	hostedOverheadAt   = 64
	hostedNewlinesAt   = 73
	hostedAlgorithmAt  = 77
)

// oddity is a file as some writer makes it, that other programs read.
type oddity struct {
	build func(data []byte) *testimg.File
	// qemu says that qemu reads it alike. The others are VirtualBox's or Xen's to read.
	qemu     bool
	warning  string
	readOnly bool
}

// run wants the file read right, found sound, and either written or left alone.
func (c oddity) run(t *testing.T, name, qemuFormat string) {
	b := newWriteBuilder(t, 600<<10+1536)
	copy(b.base[len(b.base)-3:], "end")
	path := b.put(name, c.build(b.base))
	if c.qemu {
		testimg.WantSame(t, "qemu's reading", judgeByQemu(t, qemuFormat, path), b.base)
	}
	d := openToWrite(t, path, Options{})
	testimg.WantSame(t, path, writtenContent(t, d), b.base)
	if c.warning != "" {
		wantWriteWarning(t, d, c.warning)
	} else if len(d.Warnings()) > 0 {
		t.Errorf("a sound image gave warnings: %q", d.Warnings())
	}
	unchanged := pinFiles(t, d.Layers()...)
	writeMust(t, d.Close())
	if faults, err := Check(t.Context(), path, CheckOptions{Repair: true}); err != nil || len(faults) > 0 {
		t.Fatalf("the check is not clean: %v %+v", err, faults)
	}
	if unchanged(); c.readOnly {
		_ = wantWriteRefused(t, path, Options{Writable: true, Force: true}, "--overlay")
		return
	}
	wantWriteLands(t, path, b.base)
	if c.qemu {
		testimg.WantSame(t, "qemu's reading of the write", judgeByQemu(t, qemuFormat, path), b.base)
	}
}

// wantWriteLands writes to the empty last third of a disk and of its model.
func wantWriteLands(t *testing.T, path string, model []byte) {
	t.Helper()
	d, at := openToWrite(t, path, Options{Writable: true}), len(model)*5/6
	writeBytes(t, d, []byte("written"), int64(at))
	writeMust(t, d.Close())
	copy(model[at:], "written")
	testimg.WantSame(t, path, writtenImage(t, path), model)
	wantCheckClean(t, path)
}

// setInHeaders changes a VMDK's header and, if it has one, its footer.
func setInHeaders(f *testimg.File, at int, value string) *testimg.File {
	copy(f.Bytes[at:], value)
	if f.Footer.Length > 0 {
		copy(f.At(f.Footer)[at:], value)
	}
	return f
}

func sectorsField(bytes int) string {
	return string(binary.LittleEndian.AppendUint64(nil, uint64(bytes/512)))
}

func TestVMDKsOfOtherWriters(t *testing.T) {
	type build = func([]byte) *testimg.File
	hosted := func(at int, value string) build {
		return func(data []byte) *testimg.File {
			return setInHeaders(testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}}.Build(), at, value)
		}
	}
	stream := func(at int, value string) build {
		return func(data []byte) *testimg.File {
			return setInHeaders(testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}}.Build(), at, value)
		}
	}
	described := func(line string) build {
		return func(data []byte) *testimg.File {
			d := &testimg.Descriptor{Extents: []testimg.ExtentLine{}, Extra: []string{strings.ReplaceAll(line, "#", fmt.Sprint(len(data)/512))}}
			return testimg.Hosted{Data: data, Descriptor: d}.Build()
		}
	}
	const assumed = "header's size is used"
	for name, c := range map[string]oddity{
		"mkimg's empty name":                  {build: described(`RW # SPARSE ""`), qemu: true},
		"no extent line":                      {described(""), true, assumed, true},
		"a mangled extent line":               {described(`RW #.0 SPARSE "a`), true, assumed, true},
		"itself as flat":                      {described(`RW # FLAT "a" 0`), true, assumed, true},
		"no descriptor offset":                {build: hosted(hostedDescriptorAt, sectorsField(0)), qemu: true},
		"no descriptor size":                  {build: hosted(hostedDescriptorAt+8, sectorsField(0)), qemu: true},
		"a blank newline test":                {build: hosted(hostedNewlinesAt, "\x00\x00\x00\x00"), qemu: true},
		"version 0":                           {hosted(hostedVersionAt, "\x00"), true, "", true},
		"an unknown flag":                     {hosted(hostedFlagsAt+2, "\x04"), true, "", true},
		"plain, flagged compressed":           {hosted(hostedFlagsAt+2, "\x01"), true, "", true},
		"plain, flagged marked":               {hosted(hostedFlagsAt+2, "\x02"), true, "", true},
		"plain, with an algorithm":            {hosted(hostedAlgorithmAt, "\x01"), false, "", true},
		"a stream not flagged compressed":     {stream(hostedFlagsAt+2, "\x02"), true, "", true},
		"a stream not flagged marked":         {stream(hostedFlagsAt+2, "\x01"), false, "", true},
		"a stream with no flags":              {stream(hostedFlagsAt+2, "\x00"), false, "", true},
		"a stream with no algorithm":          {stream(hostedAlgorithmAt, "\x00"), false, "", true},
		"DiscUtils' capacity in whole grains": {build: hosted(hostedCapacityAt, sectorsField(640<<10))},
		"plain, with a footer": {func(data []byte) *testimg.File {
			return testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}, Footer: true}.Build()
		}, true, "", true},
		"a footer with no marker": {func(data []byte) *testimg.File {
			f := stream(0, "")(data)
			clear(f.Bytes[f.Footer.Offset-512 : f.Footer.Offset])
			return f
		}, false, "", true},
		"a capacity in the footer only": {func(data []byte) *testimg.File {
			f := stream(0, "")(data)
			copy(f.Bytes[hostedCapacityAt:], sectorsField(0))
			return f
		}, false, "", true},
		"Xen Orchestra": {func(data []byte) *testimg.File {
			return testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TableEntries: 128, TablesLast: true}.Build()
		}, true, "", true},
	} {
		t.Run(name, func(t *testing.T) { c.run(t, "disk.vmdk", "vmdk") })
	}
}

func TestXenOrchestrasNearlyEmptyDiskIsSound(t *testing.T) {
	b := newWriteBuilder(t, 1<<20)
	clear(b.base[1:])
	f := testimg.Stream{Data: b.base, Descriptor: &testimg.Descriptor{}, GrainSectors: 1, TableEntries: 128, TablesLast: true}.Build()
	wantCheckClean(t, b.put("disk.vmdk", f))
}

func TestADescriptorMayCountThePaddingOfTheLastGrain(t *testing.T) {
	b := newWriteBuilder(t, 100<<10)
	d := &testimg.Descriptor{Extents: []testimg.ExtentLine{{Sectors: 256, Type: "SPARSE", File: "disk.vmdk"}}}
	path := b.put("disk.vmdk", testimg.Stream{Data: b.base, Descriptor: d}.Build())
	testimg.WantSame(t, path, writtenImage(t, path), append(b.base, make([]byte, 28<<10)...))
	wantCheckClean(t, path)
}

func TestTheLastTableMayEndWithItsLastEntry(t *testing.T) {
	b := newWriteBuilder(t, 520*512)
	copy(b.base[len(b.base)-3:], "end")
	f := testimg.Hosted{Data: b.base, Descriptor: &testimg.Descriptor{}, GrainSectors: 1, NoRedundant: true}.Build()
	// The first grain moves into what the second table does not use.
	moved := testimg.Span{Offset: f.Tables[1].Offset + 512, Length: 512}
	copy(f.At(moved), f.At(f.Grains[0]))
	binary.LittleEndian.PutUint32(f.At(f.Tables[0]), uint32(moved.Offset/512))
	path := b.put("disk.vmdk", f)
	testimg.WantSame(t, "qemu's reading", judgeByQemu(t, "vmdk", path), b.base)
	testimg.WantSame(t, path, writtenImage(t, path), b.base)
}

func TestSalvageFindsGrainsInsideAnOverstatedOverhead(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	for _, damaged := range []bool{false, true} {
		f := testimg.Stream{Data: b.base, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TablesLast: true}.Build()
		copy(f.Bytes[hostedOverheadAt:], sectorsField(int(f.Grains[5].Offset)))
		want, first := bytes.Clone(b.base), Compressed
		if damaged {
			clear(f.At(f.Grains[0]))
			clear(want[:4096])
			first = Lost
		}
		f.Bytes = f.Bytes[:f.RedundantTables[0].Offset]
		d := openToWrite(t, b.put("disk.vmdk", f), Options{Salvage: true})
		testimg.WantSame(t, "the salvage", writtenContent(t, d), want)
		if got := slices.Collect(d.Extents(0, 4096))[0].Kind; got != first {
			t.Errorf("the first grain is %s, want %s", got, first)
		}
		writeMust(t, d.Close())
	}
}

func TestGrainsPastTheCapacityAreNoLeak(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds many grains or files")
	}
	data := bytes.Repeat([]byte("data"), 3<<18)
	for name, f := range map[string]*testimg.File{
		"SPARSE": testimg.Hosted{Data: data, GrainSectors: 8, TableEntries: 128}.Build(), "VMFSSPARSE": testimg.COWD{Data: data}.Build(),
	} {
		const keptSectors = 200
		b := newWriteBuilder(t, 4096)
		binary.LittleEndian.PutUint32(f.Bytes[hostedCapacityAt:], keptSectors) // COWD has it there too
		extent := b.put("disk-s001.vmdk", f)
		d := testimg.Descriptor{Extents: []testimg.ExtentLine{{Sectors: keptSectors, Type: name, File: "disk-s001.vmdk"}}}
		faults, err := Check(t.Context(), d.Write(t, filepath.Join(b.dir, "disk.vmdk")), CheckOptions{Repair: true})
		if err != nil || len(faults) > 0 {
			t.Errorf("%s: the check is not clean: %v %+v", name, err, faults)
		}
		testimg.WantSame(t, name, writtenFile(t, extent), f.Bytes)
	}
}
