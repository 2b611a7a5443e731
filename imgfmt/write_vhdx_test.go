package imgfmt

import (
	"archive/zip"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestVHDXWriteRenewsBothHeaders(t *testing.T) {
	w := newWriteBuilder(t, promiseDiskBytes).differencingVHDX(4096)
	before, _ := vhdxHeaders(writtenFile(t, w.path))
	d := w.open(t)
	writeBytes(t, d, []byte{1}, 0)
	first, other := vhdxHeaders(writtenFile(t, w.path))
	if other.Sequence++; first.FileWrite == before.FileWrite || first.DataWrite == before.DataWrite || other != first {
		t.Errorf("the first write takes the header from %v to %v and %v", before, first, other)
	}
	writeMust(t, d.Sync())
	// Between commits, the file is fit for readers that cannot replay a log.
	synced, other := vhdxHeaders(writtenFile(t, w.path))
	if first.Sequence, other.Sequence = synced.Sequence, other.Sequence+1; synced != first || other != first {
		t.Errorf("a sync takes the header from %v to %v and %v", first, synced, other)
	}
}

// MS-VHDX lets a reader give a trimmed block's old data, so zeros must be recorded.
func TestVHDXZerosOverATrimmedBlockAreRecorded(t *testing.T) {
	b := newWriteBuilder(t, 3<<20)
	path := b.putVHDX("disk.vhdx", testimg.VHDX{
		Writes: []testimg.VHDXWrite{{Data: b.base[:1<<20]}}, States: map[int64]uint64{0: vhdxUnmapped, 1: vhdxUndefined},
	})
	d := openToWrite(t, path, Options{Writable: true})
	writeMust(t, errors.Join(d.Discard(0, d.Size()), d.Close()))
	file := writtenFile(t, path)
	if table := file[testimg.VHDXBATOffset:]; table[0] != vhdxFullyPresent || table[8] != vhdxZero || table[16] != 0 {
		t.Errorf("the BAT begins % x", table[:24])
	}
	testimg.WantSame(t, "the blocks in the file", file[vhdxFirstBlock:], make([]byte, 1<<20))
}

func TestVHDXDiscardReachesWhatIsOnlyInTheLog(t *testing.T) {
	w := newWriteBuilder(t, promiseDiskBytes).loggedVHDX()
	d := w.open(t)
	writeMust(t, errors.Join(d.Discard(100, 200), d.Close()))
	clear(w.content[100:300])
	wantWritten(t, w, w.content)
}

func TestOverlayIsAVHDXOnlyByNameAndOnAVHDX(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	vhdx, vhd, raw := b.baseVHDX(512), b.vhd(testimg.VHD{}).path, b.put("base.raw", &testimg.File{Bytes: b.base})
	for _, c := range []struct {
		base, overlay string
		want          Format
		warning       bool
	}{
		{vhdx, "a.vhdx", VHDX, false}, {vhdx, "a.AVHDX", VHDX, false}, {vhdx, "a.vmdk", VMDK, false}, {vhdx, "a", VMDK, false},
		{vhd, "a.vhdx", VHD, true}, {raw, "a.avhdx", VMDK, true},
	} {
		d := openToWrite(t, c.base, Options{Overlay: filepath.Join(t.TempDir(), c.overlay)})
		if got := d.Layers()[0].Format; got != c.want || (len(d.Warnings()) > 0) != c.warning {
			t.Errorf("%+v is a %s, with the warnings %q", c, got, d.Warnings())
		}
	}
}

func TestVHDXLocksAgreeWithQemu(t *testing.T) {
	w := newWriteBuilder(t, 256<<10).createdVHDX("dynamic")
	defer holdInQemu(t, "-f", "vhdx", w.path)()
	wantWriteErrno(t, wantWriteRefused(t, w.path, Options{Writable: true, Force: true}, "locked"), syscall.EBUSY)
}

func TestWriteToHyperVsDynamicDisk(t *testing.T) {
	sample := &testimg.File{Bytes: writtenFile(t, testenv.Sample(t, "dissect/dynamic.vhdx"))}
	w := writeTarget{path: sample.Write(t, filepath.Join(t.TempDir(), "disk.vhdx")), judge: judgeVHDX}
	d := w.open(t)
	model := writtenContent(t, d)
	for _, op := range releasedOps(d.Size()) {
		writeMust(t, op.run(d))
		op.apply(model)
	}
	writeMust(t, d.Close())
	wantWritten(t, w, model)
}

// The archives lie on the bases of first.zip.
func TestReleasedFilesNamedVHDXStillOpen(t *testing.T) {
	for archive, formats := range map[string]map[string]Format{
		"before-native.zip": {"over.vhdx": VMDK, "over.avhdx": VMDK, "over-raw.vhdx": VMDK},
		"native.zip":        {"over.vhdx": VHDX, "over.avhdx": VHDX, "over-raw.vhdx": VMDK, "fixed.vhdx": VHDX, "dynamic.vhdx": VHDX},
	} {
		dir := unpackReleased(t, "testdata/released/first.zip")
		packed, err := zip.OpenReader(filepath.Join("testdata/released/vhdx", archive))
		writeMust(t, err)
		writeMust(t, errors.Join(os.CopyFS(dir, packed), packed.Close()))
		for name, format := range formats {
			path := filepath.Join(dir, name)
			d, content := openToWrite(t, path, Options{Writable: true}), make([]byte, 1<<20)
			layers := d.Layers()
			if layers[0].Format != format {
				t.Errorf("%s of %s is a %s", name, archive, layers[0].Format)
			}
			if len(layers) > 1 {
				writeMust(t, d.Close())
				d, content = openToWrite(t, layers[1].Path, Options{Overlay: path}), releasedContent(releasedBytes)
			}
			wantReleasedContent(t, d, content)
			wantCheckClean(t, path)
		}
	}
}
