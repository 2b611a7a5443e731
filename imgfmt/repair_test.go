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

// repairCase is damage to the top layer of a chain.
type repairCase struct {
	format, kind string
	damage       func(f *testimg.File)
}

// build returns the damaged image, whose disk should read as b.child.
func (c repairCase) build(b writeBuilder) (w writeTarget, file string) {
	var f *testimg.File
	switch c.format {
	case "hosted":
		w = b.hosted(testimg.Hosted{})
		f, file = testimg.Hosted{Data: b.child, Below: b.base, Descriptor: b.delta(""), GrainSectors: 8, TableEntries: 16}.Build(), "disk.vmdk"
	case "cowd":
		w = b.cowd(b.child, 1, 0)
		f, file = testimg.COWD{Data: b.child, Below: b.base}.Build(), "disk-s001.vmdk"
	default:
		w = b.differencing(b.child, 16<<10)
		v := testimg.VHD{Data: b.child, Below: b.base, ID: [16]byte{2}, Parent: "base.vhd", ParentID: [16]byte{1}, BlockBytes: 16 << 10}
		f, file = v.Build(), "disk.vhd"
	}
	c.damage(f)
	return w, b.put(file, f)
}

// repairUnits returns the numbers of the first two stored grains or blocks.
func repairUnits(f *testimg.File) (first, second int) {
	stored := func(s testimg.Span) bool { return s.Length > 0 }
	first = slices.IndexFunc(f.Grains, stored)
	return first, first + 1 + slices.IndexFunc(f.Grains[first+1:], stored)
}

func repairPointGrain(f *testimg.File, grain int, at int64, tables ...[]testimg.Span) {
	for _, copies := range tables {
		binary.LittleEndian.PutUint32(f.At(copies[grain/16])[grain%16*4:], uint32(at/512))
	}
}

func wantFaultOfKind(t *testing.T, faults []Fault, kind, file string) Fault {
	t.Helper()
	i := slices.IndexFunc(faults, func(f Fault) bool { return string(f.Kind) == kind && f.File == file })
	if i < 0 {
		t.Fatalf("no %s fault in %s: %+v", kind, file, faults)
	}
	return faults[i]
}

var curableDamage = map[string]repairCase{
	"unclean":               {"hosted", "unclean", func(f *testimg.File) { f.Bytes[72] = 1 }},
	"leak at the end":       {"hosted", "leak", func(f *testimg.File) { f.Bytes = append(f.Bytes, bytes.Repeat([]byte{1}, 9000)...) }},
	"table zeroed":          {"hosted", "redundancy", func(f *testimg.File) { g, _ := repairUnits(f); clear(f.At(f.Tables[g/16])) }},
	"table's copy zeroed":   {"hosted", "redundancy", func(f *testimg.File) { g, _ := repairUnits(f); clear(f.At(f.RedundantTables[g/16])) }},
	"entry into metadata":   {"hosted", "redundancy", func(f *testimg.File) { g, _ := repairUnits(f); repairPointGrain(f, g, 1024, f.Tables) }},
	"directory zeroed":      {"hosted", "redundancy", func(f *testimg.File) { clear(f.At(f.Directory)) }},
	"directory's copy wild": {"hosted", "redundancy", func(f *testimg.File) { copy(f.At(f.RedundantDirectory), "wildwild") }},
	"cowd unclean":          {"cowd", "unclean", func(f *testimg.File) { f.Bytes[1648] = 1 }},
	"freeSector stale":      {"cowd", "overlap", func(f *testimg.File) { binary.LittleEndian.PutUint32(f.Bytes[28:], 5) }},
	"freeSector too far":    {"cowd", "overlap", func(f *testimg.File) { f.Bytes[30]++ }},
	"cowd leak": {"cowd", "leak", func(f *testimg.File) {
		f.Bytes = append(f.Bytes, make([]byte, 8192)...)
		binary.LittleEndian.PutUint32(f.Bytes[28:], uint32(len(f.Bytes)/512))
	}},
	"footer lost":         {"vhd", "redundancy", func(f *testimg.File) { f.Bytes = f.Bytes[:f.Footer.Offset] }},
	"footer torn":         {"vhd", "redundancy", func(f *testimg.File) { f.Bytes = f.Bytes[:f.Footer.Offset+100] }},
	"footer never landed": {"vhd", "redundancy", func(f *testimg.File) { f.Bytes = append(f.Bytes, make([]byte, 50<<10)...) }},
	"footer's copy lost":  {"vhd", "redundancy", func(f *testimg.File) { clear(f.At(f.FooterCopy)) }},
	"footer's checksum":   {"vhd", "checksum", func(f *testimg.File) { f.At(f.Footer)[50]++ }},
	"copy's checksum":     {"vhd", "checksum", func(f *testimg.File) { f.At(f.FooterCopy)[50]++ }},
	"vhd leak":            {"vhd", "leak", func(f *testimg.File) { f.Bytes = slices.Concat(f.Bytes, make([]byte, 40<<10), f.At(f.Footer)) }},
}

func TestRepairMendsWhatIsCertain(t *testing.T) {
	for name, c := range curableDamage {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, file := c.build(newWriteBuilder(t, 512<<10))
			d := openToWrite(t, w.path, Options{})
			testimg.WantSame(t, "the damaged image", writtenContent(t, d), w.content)
			writeMust(t, d.Close())
			unchanged, parentsUnchanged := pinFiles(t, d.Layers()...), pinFiles(t, d.Layers()[1:]...)
			for _, repair := range []bool{false, true} {
				unchanged()
				faults, err := Check(t.Context(), w.path, CheckOptions{Repair: repair})
				writeMust(t, err)
				if f := wantFaultOfKind(t, faults, c.kind, file); f.Cure == "" || f.Repaired != repair || f.Offset < 0 {
					t.Errorf("with repair %v: %+v", repair, f)
				}
			}
			wantWritten(t, w, w.content)
			parentsUnchanged()
			if after := openToWrite(t, w.path, Options{}).Layers()[0].IDs; !slices.Equal(after, d.Layers()[0].IDs) {
				t.Errorf("the repair changed the identifier to %v, which orphans the image's children", after)
			}
		})
	}
}

func TestWriteMendsFirst(t *testing.T) {
	for name, c := range curableDamage {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, _ := c.build(newWriteBuilder(t, 512<<10))
			if c.kind == "checksum" {
				_ = wantWriteRefused(t, w.path, w.options(), "checksum", "--overlay")
				return
			}
			d, model := w.open(t), append(bytes.Clone(w.content[:100<<10]), bytes.Repeat([]byte{9}, 412<<10)...)
			writeBytes(t, d, model[100<<10:], 100<<10)
			writeMust(t, d.Close())
			if c.kind == "leak" && c.format != "vhd" { // no crash explains it, so it stays
				testimg.WantSame(t, "qemu's disk", w.judge(t, w.path), model)
			} else {
				wantWritten(t, w, model)
			}
		})
	}
}

func TestRepairLeavesWhatIsUncertain(t *testing.T) {
	for name, c := range map[string]repairCase{
		"grains overlap": {"hosted", "overlap", func(f *testimg.File) {
			a, b := repairUnits(f)
			repairPointGrain(f, b, f.Grains[a].Offset, f.Tables, f.RedundantTables)
		}},
		"cut off and unclean": {"hosted", "unreadable", func(f *testimg.File) { f.Bytes[72], f.Bytes = 1, f.Bytes[:len(f.Bytes)-5000] }},
		"copies point to different grains": {"hosted", "redundancy", func(f *testimg.File) {
			g, _ := repairUnits(f)
			repairPointGrain(f, g, int64(len(f.Bytes)), f.Tables)
			f.Bytes = append(f.Bytes, make([]byte, 4096)...)
		}},
		"cowd cut off": {"cowd", "unreadable", func(f *testimg.File) { f.Bytes = f.Bytes[:len(f.Bytes)-1024] }},
		"blocks overlap": {"vhd", "overlap", func(f *testimg.File) {
			a, b := repairUnits(f)
			copy(f.At(f.Directory)[4*b:], f.At(f.Directory)[4*a:][:4])
		}},
		"vhd cut off":       {"vhd", "unreadable", func(f *testimg.File) { f.Bytes = f.Bytes[:len(f.Bytes)-5000] }},
		"header's checksum": {"vhd", "checksum", func(f *testimg.File) { f.At(f.Header)[1000]++ }},
		// The table, and not the end of the file, is then the likelier fault.
		"header's checksum and a lost block": {"vhd", "checksum", func(f *testimg.File) {
			f.At(f.Header)[1000]++
			f.Bytes = slices.Concat(f.Bytes, make([]byte, 40<<10), f.At(f.Footer))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w, file := c.build(newWriteBuilder(t, 512<<10))
			before := writtenFile(t, file)
			faults, err := Check(t.Context(), w.path, CheckOptions{Repair: true})
			writeMust(t, err)
			if f := wantFaultOfKind(t, faults, c.kind, file); f.Repaired || f.Cure != "" {
				t.Errorf("%+v", f)
			}
			_ = wantWriteRefused(t, w.path, Options{Writable: true, Force: true}, "--overlay")
			testimg.WantSame(t, "the file", writtenFile(t, file), before)
		})
	}
}

func TestRepairLeavesParentsAlone(t *testing.T) {
	w, file := curableDamage["table zeroed"].build(newWriteBuilder(t, 512<<10))
	w.overlay = filepath.Join(filepath.Dir(file), "over.vmdk")
	d := w.open(t)
	writeMust(t, d.Close())
	unchanged := pinFiles(t, d.Layers()...)
	var done, total int64
	faults, err := Check(t.Context(), w.overlay, CheckOptions{Repair: true, Progress: func(d, t int64) { done, total = d, t }})
	writeMust(t, err)
	if f := wantFaultOfKind(t, faults, "redundancy", file); f.Repaired || done != total || total != 3*d.Size() {
		t.Errorf("%+v, after %d of %d bytes", f, done, total)
	}
	unchanged()
}

func TestRepairKeepsAwayFromVMware(t *testing.T) {
	w, file := curableDamage["unclean"].build(newWriteBuilder(t, 512<<10))
	writeMust(t, os.Mkdir(file+".lck", 0o755))
	if _, err := Check(t.Context(), w.path, CheckOptions{Repair: true}); err == nil || writtenFile(t, file)[72] != 1 {
		t.Errorf("a repair under a .lck folder gives %v", err)
	}
}

func TestCheckInflatesEveryGrain(t *testing.T) {
	b := newWriteBuilder(t, 512<<10)
	f := testimg.Stream{Data: b.base, Descriptor: &testimg.Descriptor{}}.Build()
	f.Bytes[f.Grains[1].End()-1]++
	path := b.put("disk.vmdk", f)
	faults, err := Check(t.Context(), path, CheckOptions{Repair: true})
	writeMust(t, err)
	if fault := wantFaultOfKind(t, faults, "unreadable", path); len(faults) != 1 || fault.Offset != f.Grains[1].Offset {
		t.Errorf("want one fault at byte %d: %+v", f.Grains[1].Offset, faults)
	}
	testimg.WantSame(t, "the file", writtenFile(t, path), f.Bytes)
}
