package imgfmt

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// writeTarget is an image that a test writes to.
type writeTarget struct {
	path    string
	overlay string // if not empty, it takes the writes
	content []byte // before any write
	// judge has an outside reader read the top layer's file; nil if none can.
	judge func(t *testing.T, path string) []byte
}

func (w writeTarget) options() Options { return Options{Writable: true, Overlay: w.overlay} }

// top returns the path that opens what was written.
func (w writeTarget) top() string {
	if w.overlay != "" {
		return w.overlay
	}
	return w.path
}

func (w writeTarget) open(t *testing.T) *Disk {
	t.Helper()
	return openToWrite(t, w.path, w.options())
}

func openToWrite(t *testing.T, path string, opts Options) *Disk {
	t.Helper()
	d, err := Open(path, opts)
	writeMust(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func writeMust(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeBytes(t *testing.T, d *Disk, p []byte, off int64) {
	t.Helper()
	_, err := d.WriteAt(p, off)
	writeMust(t, err)
}

func writtenFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	writeMust(t, err)
	return content
}

func writtenContent(t *testing.T, d *Disk) []byte {
	t.Helper()
	content := make([]byte, d.Size())
	_, err := d.ReadAt(content, 0)
	writeMust(t, err)
	return content
}

// writtenImage opens an image read-only, and returns its disk's content.
func writtenImage(t *testing.T, path string) []byte {
	t.Helper()
	d := openToWrite(t, path, Options{})
	defer func() { _ = d.Close() }()
	return writtenContent(t, d)
}

func wantCheckClean(t *testing.T, path string) {
	t.Helper()
	if faults, err := Check(context.Background(), path, CheckOptions{}); err != nil || len(faults) > 0 {
		t.Fatalf("the check is not clean: %v %+v", err, faults)
	}
}

// pinFiles returns a function that fails the test if a file's bytes or time have changed.
func pinFiles(t *testing.T, layers ...Layer) func() {
	t.Helper()
	describe := func() map[string]string {
		files := make(map[string]string)
		for _, l := range layers {
			for _, f := range l.Files {
				info, err := os.Stat(f.Path)
				writeMust(t, err)
				files[f.Path] = fmt.Sprintf("%x %v", sha256.Sum256(writtenFile(t, f.Path)), info.ModTime())
			}
		}
		return files
	}
	before := describe()
	return func() {
		t.Helper()
		if after := describe(); !maps.Equal(before, after) {
			t.Fatalf("files have changed from %v to %v", before, after)
		}
	}
}

func judgeByQemu(t *testing.T, format, path string) []byte {
	t.Helper()
	raw := filepath.Join(t.TempDir(), "out.raw")
	testenv.Run(t, "qemu-img", "convert", "-f", format, "-O", "raw", path, raw)
	return writtenFile(t, raw)
}

func judgeVMDK(t *testing.T, path string) []byte {
	t.Helper()
	testenv.Run(t, "qemu-img", "check", "-f", "vmdk", path)
	return judgeByQemu(t, "vmdk", path)
}

// judgeVHD reads a VHD with no parent. qemu ignores the sector bitmaps, and
// knows neither split files nor the short footer of a fixed disk.
func judgeVHD(t *testing.T, path string) []byte {
	t.Helper()
	pieces, err := filepath.Glob(path[:len(path)-2] + "[0-9][0-9]")
	writeMust(t, err)
	whole := &testimg.File{Bytes: writtenFile(t, path)}
	for _, piece := range pieces {
		whole.Bytes = append(whole.Bytes, writtenFile(t, piece)...)
	}
	whole.Bytes = append(whole.Bytes, make([]byte, -len(whole.Bytes)&511)...)
	return judgeByQemu(t, "vpc", whole.Write(t, filepath.Join(t.TempDir(), "whole.vhd")))
}

func judgeVHDChain(t *testing.T, path string) []byte {
	t.Helper()
	return testenv.Run(t, testenv.SevenZip(), "x", "-so", "-tvhd", path)
}

// writeBuilder makes the layouts, for disks of one size in one folder.
type writeBuilder struct {
	t   *testing.T
	dir string
	// base has data in its first two thirds, and child differs from it in the
	// first third, so there is always room to allocate.
	base, child []byte
}

func newWriteBuilder(t *testing.T, size int) writeBuilder {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	writeMust(t, err)
	b, third := writeBuilder{t: t, dir: dir, base: make([]byte, size)}, size/3&^511
	copy(b.base, testimg.Content(1, 2*third))
	b.child = append(testimg.Changed(2, b.base, third), b.base[third:]...)
	return b
}

func (b writeBuilder) put(name string, f *testimg.File) string {
	return f.Write(b.t, filepath.Join(b.dir, name))
}

// putHosted gives the descriptor one sector, as thousands of crash states each parse it.
func (b writeBuilder) putHosted(name string, h testimg.Hosted) string {
	f := h.Build()
	f.Bytes[36] = 1
	return b.put(name, f)
}

// delta makes the base of a VMDK chain, and returns its child's descriptor.
func (b writeBuilder) delta(createType string) *testimg.Descriptor {
	b.putHosted("base.vmdk", testimg.Hosted{Data: b.base, Descriptor: &testimg.Descriptor{CID: 0x11111111}})
	return &testimg.Descriptor{CreateType: createType, CID: 0x22222222, Parent: "base.vmdk", ParentCID: 0x11111111}
}

func (b writeBuilder) hosted(h testimg.Hosted) writeTarget {
	h.Data, h.Below, h.Descriptor = b.child, b.base, b.delta("")
	return writeTarget{path: b.putHosted("disk.vmdk", h), content: b.child, judge: judgeVMDK}
}

// extents cuts content into count extents, which build makes.
func (b writeBuilder) extents(d *testimg.Descriptor, kind string, content []byte, count int, build func(data, below []byte) *testimg.File) writeTarget {
	step := (len(content)/count + 4095) &^ 4095 // qemu misreads an extent that ends inside a grain
	for off := 0; off < len(content); off += step {
		end, name := min(off+step, len(content)), fmt.Sprintf("disk-s%03d.vmdk", 1+off/step)
		b.put(name, build(content[off:end], b.base[off:end]))
		d.Extents = append(d.Extents, testimg.ExtentLine{Sectors: (end - off) / 512, Type: kind, File: name})
	}
	return writeTarget{path: d.Write(b.t, filepath.Join(b.dir, "disk.vmdk")), content: content, judge: judgeVMDK}
}

func (b writeBuilder) cowd(content []byte, grainSectors, spareBytes int) writeTarget {
	return b.extents(b.delta("vmfsSparse"), "VMFSSPARSE", content, 1, func(data, below []byte) *testimg.File {
		f := testimg.COWD{Data: data, Below: below, GrainSectors: grainSectors, Shuffle: 1}.Build()
		f.Bytes = append(f.Bytes, bytes.Repeat([]byte{0xee}, spareBytes)...)
		return f
	})
}

func (b writeBuilder) vhd(v testimg.VHD) writeTarget {
	v.Data, v.ID = b.base, [16]byte{1}
	return writeTarget{path: b.put("base.vhd", v.Build()), content: b.base, judge: judgeVHD}
}

func (b writeBuilder) differencing(content []byte, blockBytes int) writeTarget {
	b.vhd(testimg.VHD{BlockBytes: blockBytes})
	v := testimg.VHD{Data: content, Below: b.base, ID: [16]byte{2}, Parent: "base.vhd", ParentID: [16]byte{1}, BlockBytes: blockBytes}
	return writeTarget{path: b.put("disk.vhd", v.Build()), content: content, judge: judgeVHDChain}
}

func (b writeBuilder) overlaid(path, overlay string, content []byte, judge func(*testing.T, string) []byte) writeTarget {
	return writeTarget{path, filepath.Join(b.dir, overlay), content, judge}
}

func (b writeBuilder) stream(name string) string {
	return b.put(name, testimg.Stream{Data: b.base, Descriptor: &testimg.Descriptor{CID: 0xfffffffe}}.Build())
}

var writeLayouts = map[string]func(b writeBuilder) writeTarget{
	"flat": func(b writeBuilder) writeTarget {
		d := &testimg.Descriptor{CreateType: "twoGbMaxExtentFlat", CID: 0x22222222}
		return b.extents(d, "FLAT", b.base, 2, func(data, _ []byte) *testimg.File { return &testimg.File{Bytes: data} })
	},
	"monolithic": func(b writeBuilder) writeTarget { return b.hosted(testimg.Hosted{GrainSectors: 16, Shuffle: 1}) },
	"absent tables": func(b writeBuilder) writeTarget {
		return b.hosted(testimg.Hosted{GrainSectors: 8, TableEntries: 4, AbsentTables: true})
	},
	"zeroed grains": func(b writeBuilder) writeTarget {
		return b.hosted(testimg.Hosted{GrainSectors: 8, TableEntries: 16, ZeroedGrains: true, AbsentTables: true})
	},
	"one directory": func(b writeBuilder) writeTarget {
		return b.hosted(testimg.Hosted{GrainSectors: 8, TableEntries: 16, NoRedundant: true, AbsentTables: true})
	},
	"split sparse": func(b writeBuilder) writeTarget {
		return b.extents(b.delta("twoGbMaxExtentSparse"), "SPARSE", b.child, 3, func(data, below []byte) *testimg.File {
			return testimg.Hosted{Data: data, Below: below, GrainSectors: 8}.Build()
		})
	},
	"cowd":              func(b writeBuilder) writeTarget { return b.cowd(b.child, 1, 0) },
	"cowd empty":        func(b writeBuilder) writeTarget { return b.cowd(b.base, 1, 0) },
	"cowd grown ahead":  func(b writeBuilder) writeTarget { return b.cowd(b.child, 8, 21<<10) },
	"fixed":             func(b writeBuilder) writeTarget { return b.vhd(testimg.VHD{Fixed: true}) },
	"fixed 511":         func(b writeBuilder) writeTarget { return b.vhd(testimg.VHD{Fixed: true, ShortFooter: true}) },
	"dynamic":           func(b writeBuilder) writeTarget { return b.vhd(testimg.VHD{BlockBytes: 8 << 10, Shuffle: 1}) },
	"dynamic 511":       func(b writeBuilder) writeTarget { return b.vhd(testimg.VHD{BlockBytes: 16 << 10, ShortFooter: true}) },
	"differencing":      func(b writeBuilder) writeTarget { return b.differencing(b.child, 8<<10) },
	"differencing 256K": func(b writeBuilder) writeTarget { return b.differencing(b.base, 256<<10) },
	"split vhd": func(b writeBuilder) writeTarget {
		f := testimg.VHD{Data: b.base, ID: [16]byte{1}, BlockBytes: 8 << 10}.Build()
		return writeTarget{path: f.WriteSplit(b.t, filepath.Join(b.dir, "disk.vhd"), len(f.Bytes)*2/5&^511), content: b.base, judge: judgeVHD}
	},
	"overlay on odd raw": func(b writeBuilder) writeTarget {
		content := slices.Concat(b.base, []byte("odd"))
		return b.overlaid(b.put("base.raw", &testimg.File{Bytes: content}), "over.vmdk", content, nil)
	},
	"overlay on stream": func(b writeBuilder) writeTarget {
		return b.overlaid(b.stream("base.vmdk"), "over.vmdk", b.base, judgeVMDK)
	},
	"overlay on sesparse": func(b writeBuilder) writeTarget {
		base := b.extents(b.delta("seSparse"), "SESPARSE", b.child, 1, func(data, below []byte) *testimg.File {
			return testimg.SESparse{Data: data, Below: below}.Build()
		})
		return b.overlaid(base.path, "over.vmdk", b.child, judgeVMDK)
	},
	"overlay on vhd": func(b writeBuilder) writeTarget {
		return b.overlaid(b.differencing(b.child, 512<<10).path, "over.vhd", b.child, judgeVHDChain)
	},
	"vhdx fixed":           func(b writeBuilder) writeTarget { return b.createdVHDX("fixed") },
	"vhdx dynamic":         func(b writeBuilder) writeTarget { return b.createdVHDX("dynamic") },
	"vhdx trimmed 4K":      func(b writeBuilder) writeTarget { return b.trimmedVHDX() },
	"vhdx pending log":     func(b writeBuilder) writeTarget { return b.loggedVHDX() },
	"vhdx differencing":    func(b writeBuilder) writeTarget { return b.differencingVHDX(512) },
	"vhdx differencing 4K": func(b writeBuilder) writeTarget { return b.differencingVHDX(4096) },
	"overlay on vhdx": func(b writeBuilder) writeTarget {
		return b.overlaid(b.baseVHDX(512), "over.vmdk", b.base, nil)
	},
	"overlay in vhdx": func(b writeBuilder) writeTarget {
		b = b.evenSectors(512)
		return b.overlaid(b.baseVHDX(512), "over.avhdx", b.base, judgeVHDXChain)
	},
	"overlay on ova": func(b writeBuilder) writeTarget {
		path, disk := filepath.Join(b.dir, "base.ova"), b.stream("disk1.vmdk")
		testimg.OVA{Disks: []string{disk}}.Write(b.t, path)
		writeMust(b.t, os.Remove(disk))
		return b.overlaid(path, "over.vmdk", b.base, nil)
	},
}

// eachWriteLayout runs a parallel subtest on a new image of each layout that wanted accepts.
func eachWriteLayout(t *testing.T, size int, wanted func(name string) bool, test func(t *testing.T, w writeTarget)) {
	for _, name := range slices.Sorted(maps.Keys(writeLayouts)) {
		if wanted == nil || wanted(name) {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, writeLayouts[name](newWriteBuilder(t, size)))
			})
		}
	}
}
