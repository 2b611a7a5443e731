package imgfmt

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func wantWriteRefused(t *testing.T, path string, opts Options, words ...string) error {
	t.Helper()
	d, err := Open(path, opts)
	if err == nil {
		_ = d.Close()
		t.Fatalf("%s opens with %+v", path, opts)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("the refusal lacks %q: %v", word, err)
		}
	}
	return err
}

func wantWriteWarning(t *testing.T, d *Disk, words string) {
	t.Helper()
	if !slices.ContainsFunc(d.Warnings(), func(w string) bool { return strings.Contains(w, words) }) {
		t.Errorf("no warning has %q: %q", words, d.Warnings())
	}
}

func TestWriteHazardsNeedForce(t *testing.T) {
	for name, c := range map[string]struct {
		build func(b writeBuilder) string
		words string
	}{
		"vmdk child":      {func(b writeBuilder) string { b.hosted(testimg.Hosted{}); return filepath.Join(b.dir, "base.vmdk") }, "destroy that snapshot"},
		"vhd child":       {func(b writeBuilder) string { b.differencing(b.child, 0); return filepath.Join(b.dir, "base.vhd") }, "destroy that snapshot"},
		"vhdx checkpoint": {func(b writeBuilder) string { b.differencingVHDX(512); return filepath.Join(b.dir, "base.vhdx") }, "disk.avhdx"},
		"vhdx change tracking": {func(b writeBuilder) string {
			b.put("base.vhdx.rct", &testimg.File{})
			return b.baseVHDX(512)
		}, "change tracking"},
		"overlay of raw": {func(b writeBuilder) string {
			w := writeLayouts["overlay on odd raw"](b)
			writeMust(b.t, w.open(b.t).Close())
			return w.path
		}, "over.vmdk"},
		"lck folder": {func(b writeBuilder) string {
			path := b.hosted(testimg.Hosted{}).path
			writeMust(b.t, os.Mkdir(path+".lck", 0o755))
			return path
		}, "disk.vmdk.lck"},
		"change tracking": {func(b writeBuilder) string {
			d := &testimg.Descriptor{Extra: []string{`changeTrackPath="disk-ctk.vmdk"`}}
			return b.put("disk.vmdk", testimg.Hosted{Data: b.base, Descriptor: d}.Build())
		}, "change tracking"},
		"saved state": {func(b writeBuilder) string {
			f := testimg.VHD{Data: b.base, Fixed: true}.Build()
			f.At(f.Footer)[84] = 1
			testimg.VHDSeal(f.At(f.Footer), testimg.VHDFooterChecksum)
			return b.put("disk.vhd", f)
		}, "saved state"},
	} {
		t.Run(name, func(t *testing.T) {
			path := c.build(newWriteBuilder(t, 256<<10))
			_ = wantWriteRefused(t, path, Options{Writable: true}, c.words, "--force")
			writeMust(t, openToWrite(t, path, Options{Overlay: filepath.Join(t.TempDir(), "overlay")}).Close())
			d := openToWrite(t, path, Options{Writable: true, Force: true})
			wantWriteWarning(t, d, c.words)
			writeBytes(t, d, []byte("forced"), 0)
			writeMust(t, d.Close())
			testimg.WantSame(t, "the forced write", writtenImage(t, path)[:6], []byte("forced"))
		})
	}
}

func TestWriteInPlaceSuggestsAnOverlay(t *testing.T) {
	readOnly := func(name string) bool {
		return slices.Contains([]string{"stream", "sesparse", "ova"}, strings.TrimPrefix(name, "overlay on "))
	}
	eachWriteLayout(t, 256<<10, readOnly, func(t *testing.T, w writeTarget) {
		if err := wantWriteRefused(t, w.path, Options{Writable: true, Force: true}, "--overlay"); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%v is not ErrUnsupported", err)
		}
	})
}

func TestWriteLeavesReadOnlyExtentsAlone(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	frozen := testimg.Hosted{Data: b.base}.Build()
	frozen.Bytes[72] = 1 // a fault that has a cure
	b.put("frozen.vmdk", frozen)
	b.put("open.vmdk", testimg.Hosted{Data: b.base}.Build())
	path := testimg.Descriptor{CreateType: "twoGbMaxExtentSparse", Extents: []testimg.ExtentLine{
		{Access: "RDONLY", Sectors: 512, Type: "SPARSE", File: "frozen.vmdk"}, {Sectors: 512, Type: "ZERO"}, {Sectors: 512, Type: "SPARSE", File: "open.vmdk"},
	}}.Write(t, filepath.Join(b.dir, "disk.vmdk"))
	d := openToWrite(t, path, Options{Writable: true})
	for _, off := range []int64{0, 256 << 10} {
		_, err := d.WriteAt([]byte{1}, off)
		wantWriteErrno(t, err, syscall.EPERM)
	}
	writeBytes(t, d, []byte{1}, 512<<10)
	writeMust(t, d.Close())
	if faults, err := Check(t.Context(), path, CheckOptions{Repair: true}); err != nil || len(faults) != 1 || faults[0].Repaired {
		t.Errorf("a repair gives %v, %+v", err, faults)
	}
	testimg.WantSame(t, "the read-only extent", writtenFile(t, filepath.Join(b.dir, "frozen.vmdk")), frozen.Bytes)
}

// holdInQemu keeps an image open in qemu-io until the returned function is called.
func holdInQemu(t *testing.T, args ...string) (release func()) {
	t.Helper()
	testenv.Tools(t, "qemu-io")
	cmd := exec.Command("qemu-io", args...)
	in, err := cmd.StdinPipe()
	writeMust(t, err)
	out, err := cmd.StdoutPipe()
	writeMust(t, err)
	writeMust(t, cmd.Start())
	release = func() { _, _ = in.Close(), cmd.Wait() }
	t.Cleanup(release)
	_, err = io.WriteString(in, "length\n")
	writeMust(t, err)
	_, err = bufio.NewReader(out).ReadString('\n')
	writeMust(t, err)
	return release
}

func TestWriteLocksAgreeWithQemu(t *testing.T) {
	w := newWriteBuilder(t, 256<<10).hosted(testimg.Hosted{})
	base, overlay := filepath.Join(filepath.Dir(w.path), "base.vmdk"), filepath.Join(t.TempDir(), "over.vmdk")
	wantBusy := func(path string, opts Options) {
		t.Helper()
		wantWriteErrno(t, wantWriteRefused(t, path, opts, "locked"), syscall.EBUSY)
	}
	wantQemu := func(opens bool, args ...string) {
		t.Helper()
		out, err := exec.Command("qemu-io", append([]string{"-f", "vmdk", "-c", "length"}, args...)...).CombinedOutput()
		if opens != (err == nil) || !opens && !strings.Contains(string(out), "lock") {
			t.Errorf("qemu-io %v: %v, %s", args, err, out)
		}
	}

	release := holdInQemu(t, "-f", "vmdk", w.path)
	wantBusy(w.path, Options{Writable: true, Force: true})
	wantBusy(w.path, Options{Overlay: overlay})
	wantBusy(base, Options{Writable: true, Force: true})
	_, err := Check(t.Context(), w.path, CheckOptions{Repair: true})
	wantWriteErrno(t, err, syscall.EBUSY)
	reader := openToWrite(t, w.path, Options{})
	wantWriteWarning(t, reader, "in use")
	writeMust(t, reader.Close())
	release()

	d := w.open(t)
	wantQemu(false, w.path)
	wantQemu(false, "-r", w.path)
	wantQemu(false, base)
	wantQemu(true, "-r", base)
	wantBusy(w.path, Options{Writable: true})
	writeMust(t, d.Close())

	d = openToWrite(t, w.path, Options{})
	wantQemu(false, w.path)
	wantQemu(true, "-r", w.path)
	writeMust(t, d.Close())
	wantQemu(true, w.path)
}
