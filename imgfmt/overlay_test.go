package imgfmt

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func isOverlayLayout(name string) bool { return strings.HasPrefix(name, "overlay") }

func TestOverlayReopensOnlyOnItsBase(t *testing.T) {
	eachWriteLayout(t, 256<<10, isOverlayLayout, func(t *testing.T, w writeTarget) {
		d := w.open(t)
		writeBytes(t, d, []byte("mine"), 1000)
		writeMust(t, d.Close())
		unchanged := pinFiles(t, d.Layers()...)

		// The same name, size and, where the format has a common one, identifier.
		b := newWriteBuilder(t, 256<<10)
		b.base[5000]++
		b.child[5000]++
		other := writeLayouts[strings.ReplaceAll(filepath.Base(t.Name()), "_", " ")](b).path
		if filepath.Ext(other) == ".vhd" {
			other = filepath.Join(b.dir, "base.vhd")
		}
		if filepath.Ext(w.overlay) == ".avhdx" { // its name decides the identity of a test's VHDX
			other = b.putVHDX("other.vhdx", testimg.VHDX{})
		}
		_ = wantWriteRefused(t, other, w.options(), "does not belong")
		_ = wantWriteRefused(t, w.path, Options{Overlay: other}, other)
		_ = wantWriteRefused(t, w.path, Options{Overlay: w.path}, w.path)
		unchanged()

		// Moved together, and opened directly, for writing too.
		moved := filepath.Join(t.TempDir(), "moved")
		writeMust(t, os.Rename(filepath.Dir(w.path), moved))
		overlay, model := filepath.Join(moved, filepath.Base(w.overlay)), bytes.Clone(w.content)
		d = openToWrite(t, overlay, Options{Writable: true})
		writeBytes(t, d, []byte(" too"), 1004)
		writeMust(t, d.Close())
		copy(model[1000:], "mine too")
		testimg.WantSame(t, "the moved overlay", writtenImage(t, overlay), model)
	})
}

func TestOverlayInAnotherFolder(t *testing.T) {
	eachWriteLayout(t, 256<<10, isOverlayLayout, func(t *testing.T, w writeTarget) {
		w.overlay = filepath.Join(t.TempDir(), `a "b" |41`+filepath.Ext(w.overlay))
		d := w.open(t)
		writeBytes(t, d, []byte("far"), 0)
		writeMust(t, d.Close())
		model := append([]byte("far"), w.content[3:]...)
		testimg.WantSame(t, "the reopened overlay", writtenContent(t, w.open(t)), model)
		testimg.WantSame(t, "the overlay opened directly", writtenImage(t, w.overlay), model)
	})
}

func TestOverlayOfAVHDHasBothLocators(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	w := b.overlaid(b.vhd(testimg.VHD{}).path, "over.vhd", nil, nil)
	writeMust(t, w.open(t).Close())
	raw := writtenFile(t, w.overlay)
	for code, path := range map[string]string{"W2ru": `.\base.vhd`, "W2ku": strings.ReplaceAll(w.path, "/", `\`)} {
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().Bytes([]byte(path))
		writeMust(t, err)
		if !bytes.Contains(raw[512:1536], []byte(code)) || !bytes.Contains(raw[1536:], text) {
			t.Errorf("there is no %s locator for %s", code, path)
		}
	}
}

// An appliance's disks often share a CID and a size, and may be alike wherever they are sampled.
func TestOverlayBelongsToOneDiskOfAnArchive(t *testing.T) {
	b := newWriteBuilder(t, 4<<20)
	first := b.stream("disk1.vmdk")
	b.base[300<<10]++
	path := filepath.Join(b.dir, "vm.ova")
	testimg.OVA{Disks: []string{first, b.stream("disk2.vmdk")}}.Write(t, path)
	opts := Options{Overlay: filepath.Join(b.dir, "over.vmdk")}
	_ = wantWriteRefused(t, path, opts, "--disk")
	if _, err := os.Stat(opts.Overlay); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a refusal leaves an overlay: %v", err)
	}
	opts.Disk = "2"
	writeMust(t, openToWrite(t, path, opts).Close())
	testimg.WantSame(t, "the overlay opened directly", writtenImage(t, opts.Overlay), b.base)
	opts.Disk = "1"
	_ = wantWriteRefused(t, path, opts, "does not belong")
}

func TestOverlayNoticesThatALargeRawBaseWasTouched(t *testing.T) {
	dir, then := t.TempDir(), time.Unix(1700000000, 0)
	path, opts := filepath.Join(dir, "base.raw"), Options{Overlay: filepath.Join(dir, "over.vmdk")}
	writeMust(t, errors.Join(os.WriteFile(path, nil, 0o644), os.Truncate(path, 65<<20), os.Chtimes(path, then, then)))
	writeMust(t, openToWrite(t, path, opts).Close())
	writeMust(t, os.Chtimes(path, then, then.Add(time.Hour)))
	_ = wantWriteRefused(t, path, opts, "modification time", "touch -m -d", "@1700000000")
	_ = wantWriteRefused(t, opts.Overlay, Options{}, "modification time")
}
