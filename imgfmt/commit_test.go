package imgfmt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

// overlayOn returns a new overlay of a base's own kind, or a VMDK on any other.
func overlayOn(base writeTarget, dir string) writeTarget {
	if ext := filepath.Ext(base.path); ext == ".vhd" {
		base.overlay, base.judge = filepath.Join(dir, "top.vhd"), judgeVHDChain
	} else if strings.HasSuffix(ext, "vhdx") {
		base.overlay, base.judge = filepath.Join(dir, "top.avhdx"), judgeVHDXChain
	} else {
		base.overlay = filepath.Join(dir, "top.vmdk")
	}
	return base
}

// describedDelta makes a child whose descriptor is a file, which edit may change.
func (b writeBuilder) describedDelta(edit func(text string) []byte) writeTarget {
	w := b.cowd(b.child, 8, 0)
	writeMust(b.t, os.WriteFile(w.path, edit(string(writtenFile(b.t, w.path))), 0o644))
	return w
}

func (b writeBuilder) deltaOn(parent *testimg.Descriptor, child *testimg.Descriptor) writeTarget {
	b.put("base.vmdk", testimg.Hosted{Data: b.base, GrainSectors: 8, Descriptor: parent}.Build())
	return writeTarget{path: b.put("disk.vmdk", testimg.Hosted{Data: b.child, Below: b.base, GrainSectors: 8, Descriptor: child}.Build()), content: b.child}
}

// commitLayouts returns chains whose top layer is written and then committed.
func commitLayouts() map[string]func(b writeBuilder) writeTarget {
	layouts := map[string]func(b writeBuilder) writeTarget{
		"virtualbox": func(b writeBuilder) writeTarget {
			virtualBoxBase(b, "base.vmdk")
			child := &testimg.Descriptor{CID: 2, Extra: []string{
				`ddb.uuid.parent="` + baseImageUUID + `"`, `ddb.uuid.parentmodification="` + baseModificationUUID + `"`,
			}}
			return writeTarget{path: b.put("disk.vmdk", testimg.Hosted{Data: b.child, Below: b.base, Descriptor: child}.Build()), content: b.child}
		},
		"overlay on virtualbox": func(b writeBuilder) writeTarget {
			return b.overlaid(virtualBoxBase(b, "base.vmdk"), "over.vmdk", b.base, judgeVMDK)
		},
		"short CID": func(b writeBuilder) writeTarget {
			return b.deltaOn(&testimg.Descriptor{CIDText: "abcde"}, &testimg.Descriptor{CID: 2, Parent: "base.vmdk", ParentCID: 0xabcde})
		},
		"decimal CID": func(b writeBuilder) writeTarget {
			return b.deltaOn(&testimg.Descriptor{CIDText: "1202867759"}, &testimg.Descriptor{CID: 2, Parent: "base.vmdk", ParentCID: 0x02867759})
		},
		"descriptor ends near a sector's end": func(b writeBuilder) writeTarget {
			return b.describedDelta(func(text string) []byte { return []byte(text + "#" + strings.Repeat("-", 500-len(text))) })
		},
		"descriptor in UTF-16": func(b writeBuilder) writeTarget {
			w := b.describedDelta(func(text string) []byte { return utf16text.Encode("\ufeff"+text, binary.BigEndian) })
			w.judge = nil
			return w
		},
	}
	for _, name := range []string{
		"monolithic", "zeroed grains", "split sparse", "cowd", "differencing", "vhdx differencing",
		"overlay on odd raw", "overlay on vhd", "overlay on vhdx",
	} {
		layouts[name] = writeLayouts[name]
	}
	// Every kind of writer takes a turn as the parent, most of them over a grandparent.
	for _, name := range []string{
		"flat", "monolithic", "zeroed grains", "split sparse", "cowd", "fixed", "dynamic", "dynamic 511", "split vhd",
		"vhdx fixed", "vhdx pending log", "vhdx differencing 4K",
	} {
		layouts["into "+name] = func(b writeBuilder) writeTarget {
			w := overlayOn(writeLayouts[name](b), b.dir)
			if name == "split vhd" || name == "dynamic 511" {
				w.judge = nil // 7-Zip reads neither
			}
			return w
		}
	}
	return layouts
}

// commitCase is a chain that is ready to be committed.
type commitCase struct {
	writeTarget
	layers        []Layer
	parent        string
	model, before []byte // what the top layer and its parent read as
	// stranger is another child of the parent, where Commit does not look.
	stranger string
}

func newCommitCase(t *testing.T, w writeTarget, operations int) commitCase {
	rng, d := writeRand(t, *crashSeed), w.open(t)
	c := commitCase{writeTarget: w, layers: d.Layers(), model: bytes.Clone(w.content), before: writtenContent(t, d.Parent())}
	c.parent = c.layers[1].Path
	ops := []writeOp{{d.Size() / 2, d.Size() / 8, nil}, {d.Size() - 3, 3, []byte("end")}}
	for range operations {
		ops = append(ops, randomWriteOp(rng, 0, d.Size(), d.Size()/8))
	}
	for _, op := range ops {
		writeMust(t, op.run(d))
		op.apply(c.model)
	}
	writeMust(t, d.Close())

	c.stranger = filepath.Join(t.TempDir(), "stranger"+filepath.Ext(c.top()))
	if ids := c.layers[0].ParentIDs; ids[0].Name == "UUID" {
		writeMust(t, os.WriteFile(c.stranger, writtenFile(t, c.top()), 0o644))
	} else {
		writeMust(t, openToWrite(t, c.parent, Options{Overlay: c.stranger}).Close())
	}
	writeMust(t, c.openStranger())
	return c
}

func (c commitCase) openStranger() error {
	d, err := Open(c.stranger, Options{Parents: []string{c.parent}})
	if err != nil {
		return err
	}
	return d.Close()
}

func everyLayout(string) bool { return true }

func eachCommitLayout(t *testing.T, size, operations int, wanted func(name string) bool, test func(t *testing.T, c commitCase)) {
	layouts := commitLayouts()
	for _, name := range slices.Sorted(maps.Keys(layouts)) {
		if !wanted(name) || testing.Short() && !slices.Contains([]string{"monolithic", "differencing"}, name) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newCommitCase(t, layouts[name](newWriteBuilder(t, size)), operations))
		})
	}
}

func mustCommit(t *testing.T, path string) Committed {
	t.Helper()
	done, err := Commit(t.Context(), path, CommitOptions{})
	writeMust(t, err)
	return done
}

// wantCommitted also requires the top layer to fit its parent with no warning.
func wantCommitted(t *testing.T, top, parent string, model []byte) {
	t.Helper()
	testimg.WantSame(t, "the parent", writtenImage(t, parent), model)
	d := openToWrite(t, top, Options{})
	testimg.WantSame(t, "the top layer", writtenContent(t, d), model)
	pending := slices.ContainsFunc(d.Database(), func(p Property) bool { return p.Name == "ddb.diskfuse.commit" })
	// A tool that a parallel test starts holds the commit's locks until it is executed.
	warnings := slices.DeleteFunc(d.Warnings(), func(w string) bool {
		return strings.HasSuffix(w, "by its UUID") || strings.Contains(w, "it is in use: another program")
	})
	if len(warnings) > 0 || pending || len(d.Layers()[0].ParentIDs) != 1 {
		t.Errorf("the top layer warns of %q, and is %+v", warnings, d.Layers()[0])
	}
	writeMust(t, d.Close())
}

func TestCommitMatchesAModel(t *testing.T) {
	eachCommitLayout(t, 1<<20+1024, 20, everyLayout, func(t *testing.T, c commitCase) {
		ancestorsUnchanged := pinFiles(t, c.layers[2:]...)
		identity := func() []Property {
			d := openToWrite(t, c.top(), Options{})
			defer func() { _ = d.Close() }()
			return d.Layers()[0].IDs
		}
		own := identity()
		if done := mustCommit(t, c.top()); done.Parent != c.parent || done.Files[0] != c.top() || len(done.Children) > 0 {
			t.Errorf("the outcome is %+v", done)
		}
		wantCommitted(t, c.top(), c.parent, c.model)
		wantWritten(t, c.writeTarget, c.model)
		switch parent := c.layers[1]; {
		case parent.Format == VMDK && !strings.Contains(t.Name(), "decimal"):
			testimg.WantSame(t, "qemu's parent", judgeVMDK(t, c.parent), c.model)
		case parent.Format == VHD && len(c.layers) == 2:
			testimg.WantSame(t, "qemu's parent", judgeVHD(t, c.parent), c.model)
		case parent.Format == VHDX && len(c.layers) == 2:
			testimg.WantSame(t, "qemu's parent", judgeVHDX(t, c.parent), c.model)
		}
		if !slices.Equal(identity(), own) {
			t.Error("the top layer's own identity has changed")
		}
		// VirtualBox's children only warn of a parent that has changed.
		if d, err := Open(c.stranger, Options{Parents: []string{c.parent}}); err == nil {
			wantWriteWarning(t, d, "has been written since")
			if writeMust(t, d.Close()); c.layers[0].ParentIDs[0].Name != "UUID" {
				t.Error("another child still fits the parent")
			}
		}

		// The top layer is still an overlay like any other.
		d := c.open(t)
		writeBytes(t, d, []byte("again"), 5)
		copy(c.model[5:], "again")
		writeMust(t, d.Close())
		mustCommit(t, c.top())
		wantCommitted(t, c.top(), c.parent, c.model)
		ancestorsUnchanged()
	})
}

func TestCommitOfQemusChildren(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs qemu's tools many times")
	}
	for _, formats := range [][2]string{{"vmdk", "vmdk"}, {"qcow2", "raw"}, {"qcow2", "vmdk"}, {"qcow2", "vhdx"}} {
		dir := t.TempDir()
		top, base := filepath.Join(dir, "top."+formats[0]), filepath.Join(dir, "base."+formats[1])
		testenv.Run(t, "qemu-img", "create", "-f", formats[1], base, "8M")
		testenv.Run(t, "qemu-io", "-f", formats[1], base, "-c", "write -P 1 0 3M")
		testenv.Run(t, "qemu-img", "create", "-f", formats[0], "-F", formats[1], "-b", base, top)
		testenv.Run(t, "qemu-io", "-f", formats[0], top, "-c", "write -P 2 2M 2M", "-c", "write -z 64k 1M")
		model := judgeByQemu(t, formats[0], top)
		mustCommit(t, top)
		testimg.WantSame(t, base, judgeByQemu(t, formats[1], base), model)
		testenv.Run(t, "qemu-img", "compare", top, base)
	}
}

func TestCommitKeepsTheChildrenOfTheTopLayer(t *testing.T) {
	for _, name := range []string{"monolithic", "differencing", "vhdx differencing"} {
		b := newWriteBuilder(t, 1<<20)
		middle := writeLayouts[name](b)
		then := time.Unix(1700000000, 0)
		writeMust(t, os.Chtimes(middle.path, then, then))
		top := overlayOn(middle, b.dir)
		writeMust(t, top.open(t).Close())
		if done := mustCommit(t, middle.path); !slices.Equal(done.Children, []string{top.overlay}) {
			t.Errorf("the outcome is %+v", done)
		}
		d := openToWrite(t, top.overlay, Options{})
		if testimg.WantSame(t, name, writtenContent(t, d), middle.content); len(d.Warnings()) > 0 {
			t.Errorf("%s warns of %q", name, d.Warnings())
		}
	}
}

// The samples of so large a raw disk miss the change, so only its time can tell.
func TestCommitToALargeRawDiskShowsInItsTime(t *testing.T) {
	if testing.Short() {
		t.Skip("it hashes 64 MiB many times")
	}
	for _, then := range []time.Time{time.Now(), time.Unix(7, 0)} {
		base, d := sparseRaw(t, 1<<30, []byte("base"), 0)
		writeMust(t, errors.Join(d.Close(), os.Chtimes(base, then, then)))
		top, stranger := filepath.Join(t.TempDir(), "top.vmdk"), filepath.Join(t.TempDir(), "stranger.vmdk")
		writeMust(t, openToWrite(t, base, Options{Overlay: stranger}).Close())
		d = openToWrite(t, base, Options{Overlay: top})
		writeBytes(t, d, []byte("top"), 1<<20)
		writeMust(t, d.Close())
		mustCommit(t, top)
		writeMust(t, wantRangeAsModel(openToWrite(t, top, Options{}).Parent(), append(make([]byte, 1<<20), "top"...), 1<<20, 1<<20+3))
		if _, err := Open(stranger, Options{}); err == nil || !strings.Contains(err.Error(), "modification time") {
			t.Errorf("another overlay opens with %v", err)
		}
	}
}

func TestCommitWarnsThatVirtualBoxKnowsAVHDByItsID(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	w := overlayOn(b.vhd(testimg.VHD{Fixed: true}), b.dir)
	file := writtenFile(t, w.path)
	footer, sum := file[len(file)-512:], uint32(0)
	copy(footer[28:], "vbox")
	clear(footer[64:68])
	for _, b := range footer {
		sum += uint32(b)
	}
	binary.BigEndian.PutUint32(footer[64:], ^sum)
	writeMust(t, os.WriteFile(w.path, file, 0o644))
	writeMust(t, w.open(t).Close())
	var warning error
	_, err := Commit(t.Context(), w.top(), CommitOptions{Options: Options{Warn: func(err error) { warning = err }}})
	if writeMust(t, err); !strings.Contains(fmt.Sprint(warning), "VirtualBox") {
		t.Errorf("the warning is %v", warning)
	}
}

func TestCommitTakesNoEarlierOrSalvagedState(t *testing.T) {
	w := newWriteBuilder(t, 256<<10).hosted(testimg.Hosted{})
	for _, opts := range []Options{{Snapshot: "base"}, {Salvage: true}} {
		if _, err := Commit(t.Context(), w.path, CommitOptions{Options: opts}); !strings.Contains(fmt.Sprint(err), "read-only") {
			t.Errorf("%+v gives %v", opts, err)
		}
	}
}

func TestCommitRefusals(t *testing.T) {
	overlaid := func(name string) func(b writeBuilder) string {
		return func(b writeBuilder) string {
			w := writeLayouts[name](b)
			writeMust(b.t, w.open(b.t).Close())
			return w.top()
		}
	}
	delta := func(then func(b writeBuilder, top, base string)) func(b writeBuilder) string {
		return func(b writeBuilder) string {
			top := b.hosted(testimg.Hosted{}).path
			then(b, top, filepath.Join(b.dir, "base.vmdk"))
			return top
		}
	}
	for _, c := range []struct {
		words    string
		forcible bool
		build    func(b writeBuilder) string
	}{
		{"has no parent", false, overlaid("dynamic")},
		{"compressed (streamOptimized); use diskfuse convert", false, overlaid("overlay on stream")},
		{"only reads OVA", false, overlaid("overlay on ova")},
		{"another child", true, delta(func(b writeBuilder, _, base string) {
			writeMust(b.t, openToWrite(b.t, base, Options{Overlay: filepath.Join(b.dir, "other.vmdk")}).Close())
		})},
		{"another child", true, func(b writeBuilder) string {
			base, dir := b.vhd(testimg.VHD{}), b.t.TempDir()
			writeMust(b.t, openToWrite(b.t, base.path, Options{Overlay: filepath.Join(dir, "other.vhd")}).Close())
			writeMust(b.t, overlayOn(base, dir).open(b.t).Close())
			return filepath.Join(dir, "top.vhd")
		}},
		{"in use and locked", false, delta(func(b writeBuilder, _, base string) { openToWrite(b.t, base, Options{}) })},
		{"in use and locked", false, delta(func(b writeBuilder, top, _ string) { openToWrite(b.t, top, Options{Writable: true}) })},
		{"VMware may be using it", true, delta(func(b writeBuilder, _, base string) { writeMust(b.t, os.Mkdir(base+".lck", 0o755)) })},
		{"its child is in use", true, delta(func(b writeBuilder, top, _ string) { writeMust(b.t, os.Mkdir(top+".lck", 0o755)) })},
		{"is smaller than", false, delta(func(b writeBuilder, _, _ string) {
			b.base = b.base[:len(b.base)/2]
			b.delta("")
		})},
		{"its parent would be too", false, delta(func(b writeBuilder, top, _ string) {
			writeMust(b.t, os.Truncate(top, int64(len(writtenFile(b.t, top)))-4096))
		})},
		{"is not writable", false, delta(func(b writeBuilder, _, base string) {
			b.put("end.raw", &testimg.File{Bytes: b.base[4096:]})
			extents := []testimg.ExtentLine{{Sectors: 8, Type: "ZERO"}, {Sectors: len(b.base)/512 - 8, Type: "FLAT", File: "end.raw"}}
			(&testimg.Descriptor{CID: 0x11111111, Extents: extents}).Write(b.t, base)
		})},
		{"no room for another line", false, func(b writeBuilder) string {
			d := b.delta("")
			d.Extra = []string{"#"}
			text := testimg.Hosted{Data: b.child, Below: b.base, Descriptor: d}.Build().Bytes[512:]
			d.Extra[0] += strings.Repeat("-", 500-bytes.IndexByte(text, 0))
			return b.putHosted("disk.vmdk", testimg.Hosted{Data: b.child, Below: b.base, Descriptor: d})
		}},
		{"pass for a VHDX", true, func(b writeBuilder) string {
			w := writeLayouts["overlay on odd raw"](b)
			d := w.open(b.t)
			writeBytes(b.t, d, []byte("vhdxfile"), 0)
			writeMust(b.t, d.Close())
			return w.top()
		}},
		{"pass for a VHDX", true, func(b writeBuilder) string { // the layer covers only the start of its parent
			top := filepath.Join(b.dir, "top.qcow2")
			testenv.Run(b.t, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", b.put("base.raw", &testimg.File{Bytes: b.base}), top, "64k")
			testenv.Run(b.t, "qemu-io", "-c", "write -s "+b.put("signature", &testimg.File{Bytes: []byte("vhdxfile")})+" 0 512", top)
			return top
		}},
		{"snapshots within", true, func(b writeBuilder) string {
			top := filepath.Join(b.dir, "top.qcow2")
			testenv.Run(b.t, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", b.put("base.raw", &testimg.File{Bytes: b.base}), top)
			testenv.Run(b.t, "qemu-img", "snapshot", "-c", "before", top)
			return top
		}},
	} {
		t.Run(c.words, func(t *testing.T) {
			t.Parallel()
			b := newWriteBuilder(t, 256<<10)
			top := c.build(b)
			all := Layer{Files: []File{{Path: top}}}
			paths, _ := filepath.Glob(filepath.Join(b.dir, "*")) // the pattern is valid
			for _, path := range paths {
				if filepath.Ext(path) != ".lck" {
					all.Files = append(all.Files, File{Path: path})
				}
			}
			unchanged := pinFiles(t, all)
			_, err := Commit(t.Context(), top, CommitOptions{})
			if text := fmt.Sprint(err); !strings.Contains(text, c.words) || strings.Contains(text, "--overlay") || strings.Contains(text, "--force") != c.forcible {
				t.Errorf("the error is %v", err)
			}
			unchanged()
			if _, err := Commit(t.Context(), top, CommitOptions{Options: Options{Force: true}}); (err == nil) != c.forcible {
				t.Errorf("with force, the error is %v", err)
			}
		})
	}
}
