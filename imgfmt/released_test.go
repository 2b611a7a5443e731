package imgfmt

import (
	"archive/zip"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

var releasedArchive = flag.String("record-release", "", "write what this code makes to the new `archive` in testdata/released")

// The archives hold these sizes, names and contents, so none of them can change.
const (
	releasedBytes      = 5<<20 + 1536 // 8 samples do not cover it
	releasedLargeBytes = 70<<20 + 3   // nor do 256
	releasedMarkBytes  = 128 << 10
)

var releasedBases = map[string]string{
	"over-vmdk.vmdk": "base.vmdk", "over-vhd.vhd": "base.vhd", "over-vhdx.vmdk": "base.vhdx",
	"over-ova.vmdk": "base.ova", "over-raw.vmdk": "base.raw", "over-large.vmdk": "large.raw",
}

// releasedContent makes every sample differ from every other.
func releasedContent(size int) []byte {
	content := make([]byte, size)
	for off := 0; off < size; off += releasedMarkBytes {
		copy(content[off:], fmt.Sprint("base ", off))
	}
	return content
}

func releasedOps(size int64) []writeOp {
	return []writeOp{{3, 7, []byte("written")}, {releasedMarkBytes, releasedMarkBytes, nil}, {size - 3, 3, []byte("end")}}
}

// releasedLargeBase rebuilds the base that is too large to keep.
func releasedLargeBase(t *testing.T, dir string) {
	f, err := os.Create(filepath.Join(dir, "large.raw"))
	writeMust(t, err)
	for off := int64(0); off < releasedLargeBytes; off += releasedMarkBytes {
		_, err = f.WriteAt(fmt.Append(nil, "base ", off), off)
		writeMust(t, err)
	}
	then := time.Unix(1700000000, 0)
	writeMust(t, errors.Join(f.Truncate(releasedLargeBytes), f.Close(), os.Chtimes(f.Name(), then, then)))
}

func releasedCreatedName(imageType string) string {
	name, _ := createdName(imageType)
	return "created-" + imageType + filepath.Ext(name)
}

func recordRelease(t *testing.T, archive string) {
	b := writeBuilder{t: t, dir: t.TempDir(), base: releasedContent(releasedBytes)}
	at := func(name string) string { return filepath.Join(b.dir, name) }
	testimg.OVA{Disks: []string{b.stream("base.vmdk")}}.Write(t, at("base.ova"))
	b.vhd(testimg.VHD{})
	testimg.VHDX{Size: releasedBytes, Writes: []testimg.VHDXWrite{{Data: b.base}}}.Write(t, at("base.vhdx"))
	b.put("base.raw", &testimg.File{Bytes: b.base})
	releasedLargeBase(t, b.dir)
	write := func(d *Disk) {
		for _, op := range releasedOps(d.Size()) {
			writeMust(t, op.run(d))
		}
		writeMust(t, d.Close())
	}
	for overlay, base := range releasedBases {
		write(openToWrite(t, at(base), Options{Overlay: at(overlay)}))
	}
	for _, imageType := range CreateTypes() {
		path := at(releasedCreatedName(imageType))
		if writeMust(t, Create(path, imageType, 1<<20)); imageType != "streamOptimized" {
			write(openToWrite(t, path, Options{Writable: true}))
		}
	}
	writeMust(t, os.Remove(at("large.raw")))
	packReleased(t, archive, b.dir)
}

func packReleased(t *testing.T, archive, dir string) {
	out, err := os.OpenFile(filepath.Join("testdata", "released", archive), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	writeMust(t, err)
	packer := zip.NewWriter(out)
	writeMust(t, errors.Join(packer.AddFS(os.DirFS(dir)), packer.Close(), out.Close()))
}

func unpackReleased(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	packed, err := zip.OpenReader(archive)
	writeMust(t, err)
	writeMust(t, errors.Join(os.CopyFS(dir, packed), packed.Close()))
	return dir
}

func wantReleasedContent(t *testing.T, d *Disk, model []byte) {
	t.Helper()
	for _, op := range releasedOps(int64(len(model))) {
		op.apply(model)
	}
	testimg.WantSame(t, d.Layers()[0].Path, writtenContent(t, d), model)
	writeMust(t, d.Close())
}

func TestWhatReleasesWroteStillOpens(t *testing.T) {
	if *releasedArchive != "" {
		recordRelease(t, *releasedArchive)
	}
	archives, _ := filepath.Glob("testdata/released/*.zip") // the pattern is valid
	if len(archives) == 0 {
		t.Fatal("testdata/released has no archive")
	}
	for _, archive := range archives {
		dir := unpackReleased(t, archive)
		releasedLargeBase(t, dir)
		for name, base := range releasedBases {
			overlay, size := filepath.Join(dir, name), releasedBytes
			if base == "large.raw" {
				size = releasedLargeBytes
			}
			// Opening compares the fingerprint, provided that it is still found.
			d := openToWrite(t, filepath.Join(dir, base), Options{Overlay: overlay})
			if got := d.chain.Links()[0].Info().Parent.Fingerprint; base != "base.vhd" && (got == "" || strings.HasSuffix(got, "@1700000000") != (base == "large.raw")) {
				t.Errorf("%s has the fingerprint %q", name, got)
			}
			writeMust(t, d.Close())
			wantReleasedContent(t, openToWrite(t, overlay, Options{}), releasedContent(size))
			wantCheckClean(t, overlay)
		}
		created, _ := filepath.Glob(filepath.Join(dir, "created-*")) // the pattern is valid
		if len(created) < 7 {
			t.Errorf("%s has only %v", archive, created)
		}
		for _, path := range created {
			if strings.Contains(path, "streamOptimized") {
				testimg.WantSame(t, path, writtenImage(t, path), make([]byte, 1<<20))
			} else if formats.PartByName(path).Kind == layer.NotPart {
				wantReleasedContent(t, openToWrite(t, path, Options{Writable: true}), make([]byte, 1<<20))
			}
		}
	}
}
