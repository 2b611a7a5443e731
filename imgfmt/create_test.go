package imgfmt

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// createdName returns a file name for a type, and qemu's name for its format.
func createdName(imageType string) (name, format string) {
	if imageType == "fixed" || imageType == "dynamic" {
		return "new disk.vhd", "vpc"
	}
	return "new disk.vmdk", "vmdk"
}

func TestCreateMakesWhatOthersRead(t *testing.T) {
	for _, imageType := range CreateTypes() {
		// The second size has an exact VHD geometry.
		for _, size := range []int64{512, 30 * 4 * 17 * 512, 3<<20 + 512} {
			name, format := createdName(imageType)
			w := writeTarget{path: filepath.Join(t.TempDir(), name), judge: judgeVMDK}
			if format == "vpc" {
				w.judge = judgeVHD
			}
			writeMust(t, Create(w.path, strings.ToUpper(imageType), size))
			model := make([]byte, size)
			if imageType != "streamOptimized" {
				d := w.open(t)
				if got := d.Layers()[0].Type; got != imageType {
					t.Errorf("%s is made as %s", imageType, got)
				}
				model[size-1] = 1
				writeBytes(t, d, []byte{1}, size-1)
				writeMust(t, d.Close())
			}
			if wantWritten(t, w, model); format == "vpc" {
				testimg.WantSame(t, "7zz's disk", judgeVHDChain(t, w.path), model)
			}
		}
	}
}

func TestCreateLargeDisks(t *testing.T) {
	const size int64 = 5<<30 + 512
	for _, imageType := range CreateTypes() {
		name, format := createdName(imageType)
		path := filepath.Join(t.TempDir(), name)
		writeMust(t, Create(path, imageType, size))
		d := openToWrite(t, path, Options{Writable: imageType != "streamOptimized"})
		if used := hostBytesOf(t, d.Layers()[0]); d.Size() != size || used > 1<<20 {
			t.Errorf("%s has %d bytes and takes %d", imageType, d.Size(), used)
		}
		pattern := byte(0)
		if d.Writable() {
			pattern = 7
		}
		args := []string{"-r", "-f", format, path}
		for _, off := range []int64{2047<<20 - 512, 4<<30 - 512, size - 1024} { // across extents, and 32 bits
			if d.Writable() {
				writeBytes(t, d, bytes.Repeat([]byte{pattern}, 1024), off)
			}
			args = append(args, "-c", "read -P "+strconv.Itoa(int(pattern))+" "+strconv.FormatInt(off, 10)+" 1024")
		}
		writeMust(t, d.Close())
		testenv.Run(t, "qemu-io", args...)
		wantCheckClean(t, path)
	}
}

func TestCreateNeverOverwrites(t *testing.T) {
	for _, c := range []struct{ imageType, name, taken string }{
		{"", "a.vmdk", "a.vmdk"}, {"", "a.vhd", "a.vhd"}, {"fixed", "a.vhd", "a.vhd"}, {"streamOptimized", "a.vmdk", "a.vmdk"},
		{"monolithicFlat", "a.vmdk", "a.vmdk"}, {"monolithicFlat", "a.vmdk", "a-flat.vmdk"},
		{"twoGbMaxExtentFlat", "a.vmdk", "a-f002.vmdk"}, {"twoGbMaxExtentSparse", "a.vmdk", "a-s002.vmdk"},
	} {
		dir := t.TempDir()
		taken := (&testimg.File{Bytes: []byte("precious")}).Write(t, filepath.Join(dir, c.taken))
		err := Create(filepath.Join(dir, c.name), c.imageType, 3<<30)
		if left, _ := os.ReadDir(dir); !errors.Is(err, fs.ErrExist) || len(left) != 1 || string(writtenFile(t, taken)) != "precious" {
			t.Errorf("%+v gives %v and leaves %v", c, err, left)
		}
	}
}

func TestCreateRefusals(t *testing.T) {
	for _, c := range []struct {
		name, imageType string
		size            int64
		words           string
	}{
		{"a.vmdk", "", 0, "multiple of 512"}, {"a.vmdk", "", 1000, "multiple of 512"}, {"a.vmdk", "monolithicFlat", 65 << 40, "64 TiB"},
		{"a.vmdk", "", 2041 << 30, "twoGbMaxExtentSparse"}, {"a.vhd", "", 2041 << 30, "2040 GiB"}, {"a.qcow2", "", 512, "does not create"},
		{"a", "", 512, "--type"}, {"a.vmdk", "fixed", 512, "name or the type"}, {"a.vmdk", "qcow2", 512, "monolithicSparse"},
		{"a\"\nRW.vmdk", "", 512, "cannot hold this name"}, {"no/a.vhd", "", 512, "no such file"},
	} {
		dir := t.TempDir()
		err := Create(filepath.Join(dir, c.name), c.imageType, c.size)
		if left, _ := os.ReadDir(dir); err == nil || !strings.Contains(err.Error(), c.words) || len(left) > 0 {
			t.Errorf("%+v gives %v and leaves %v", c, err, left)
		}
	}
}
