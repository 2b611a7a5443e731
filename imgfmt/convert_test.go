package imgfmt

import (
	"bytes"
	"compress/zlib"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// convertTarget is a kind of new image, with qemu's name for its format.
type convertTarget struct{ name, imageType, qemu string }

var convertTargets = []convertTarget{
	{"new.vmdk", "monolithicSparse", "vmdk"}, {"new.vmdk", "monolithicFlat", "vmdk"}, {"new.vmdk", "streamOptimized", "vmdk"},
	{"new.vmdk", "twoGbMaxExtentSparse", "vmdk"}, {"new.vmdk", "twoGbMaxExtentFlat", "vmdk"},
	{"new.vhd", "dynamic", "vpc"}, {"new.vhd", "fixed", "vpc"}, {"new.vhdx", "dynamic", "vhdx"}, {"new.vhdx", "fixed", "vhdx"},
}

func eachConvertTarget(t *testing.T, test func(t *testing.T, to convertTarget, path string)) {
	for _, to := range convertTargets {
		if testing.Short() && to.imageType != "streamOptimized" && to.imageType != "dynamic" {
			continue
		}
		t.Run(to.qemu+" "+to.imageType, func(t *testing.T) { test(t, to, filepath.Join(t.TempDir(), to.name)) })
	}
}

// convertNoting returns what Convert warns of.
func convertNoting(t *testing.T, source Source, path string, opts ConvertOptions) (notes string) {
	t.Helper()
	opts.Warn = func(err error) { notes += err.Error() + "\n" }
	writeMust(t, Convert(context.Background(), source, path, opts))
	return notes
}

// sparseRaw makes a raw disk that has data at some places, and opens it.
func sparseRaw(t *testing.T, size int64, data []byte, places ...int64) (string, *Disk) {
	f, err := os.OpenFile(filepath.Join(t.TempDir(), "source.raw"), os.O_CREATE|os.O_WRONLY, 0o600)
	writeMust(t, err)
	for _, off := range places {
		_, err = f.WriteAt(data, off)
		writeMust(t, err)
	}
	writeMust(t, errors.Join(f.Truncate(size), f.Close()))
	return f.Name(), openToWrite(t, f.Name(), Options{})
}

func TestConvertFlattensAChain(t *testing.T) {
	source := newWriteBuilder(t, 2<<20+1024).hosted(testimg.Hosted{GrainSectors: 8, Shuffle: 1})
	d := openToWrite(t, source.path, Options{})
	eachConvertTarget(t, func(t *testing.T, to convertTarget, path string) {
		convertNoting(t, d, path, ConvertOptions{Type: to.imageType})
		if layers := openToWrite(t, path, Options{}).Layers(); len(layers) != 1 || layers[0].Type != to.imageType {
			t.Errorf("the copy is %+v", layers)
		}
		if to.qemu != "vpc" {
			testenv.Run(t, "qemu-img", "check", "-f", to.qemu, path)
		}
		judge := func(t *testing.T, path string) []byte { return judgeByQemu(t, to.qemu, path) }
		wantWritten(t, writeTarget{path: path, judge: judge}, source.content)
		if to.qemu != "vmdk" {
			testimg.WantSame(t, "7zz's disk", testenv.Run(t, testenv.SevenZip(), "x", "-so", "-t"+filepath.Ext(path)[1:], path), source.content)
		}
	})
}

// The data lies across tables, extents, VHDX chunks and 32 bits, and written zeros lie around it.
func TestConvertKeepsHolesAndPrivacy(t *testing.T) {
	const size, zeroBytes int64 = 5<<30 + 512, 1 << 20
	data := slices.Concat(make([]byte, zeroBytes), bytes.Repeat([]byte{7}, 1024))
	places := []int64{32<<20 - 512, 2047<<20 - 512, 4<<30 - 512, size - 1024}
	var starts []int64
	for _, off := range places {
		starts = append(starts, off-zeroBytes)
	}
	_, d := sparseRaw(t, size, data, starts...)
	eachConvertTarget(t, func(t *testing.T, to convertTarget, path string) {
		var done int64
		convertNoting(t, d, path, ConvertOptions{Type: to.imageType, Progress: func(n, _ int64) { done = n }})
		made := openToWrite(t, path, Options{})
		if used := hostBytesOf(t, made.Layers()[0]); made.Size() != size || used > zeroBytes || done != size {
			t.Errorf("the copy has %d bytes and takes %d; progress ends at %d", made.Size(), used, done)
		}
		for _, f := range made.Layers()[0].Files {
			if info, err := os.Stat(f.Path); err != nil || info.Mode().Perm() != 0o600 {
				t.Errorf("%s is %v: %v", f.Path, info.Mode(), err)
			}
		}
		args := []string{"-r", "-f", to.qemu, path}
		for _, off := range places {
			args = append(args, "-c", "read -P 7 "+strconv.FormatInt(off, 10)+" 1024", "-c", "read -P 0 "+strconv.FormatInt(off-zeroBytes, 10)+" 1M")
		}
		testenv.Run(t, "qemu-io", args...)
		if info := testenv.Run(t, "qemu-img", "info", "-f", to.qemu, path); !bytes.Contains(info, []byte("("+strconv.FormatInt(size, 10)+" bytes)")) {
			t.Errorf("qemu sees %s", info)
		}
		wantCheckClean(t, path)
	})
}

func TestConvertSaysWhatItCannotKeep(t *testing.T) {
	content := testimg.Content(1, 128<<10)[:70001]
	eachConvertTarget(t, func(t *testing.T, to convertTarget, path string) {
		notes := convertNoting(t, rangemap.Bytes(content), path, ConvertOptions{Type: to.imageType, SectorSize: 4096})
		sector := 4096
		if to.qemu == "vpc" {
			sector = 512
		}
		padding := -len(content) & (sector - 1)
		testimg.WantSame(t, "the copy", writtenImage(t, path), slices.Concat(content, make([]byte, padding)))
		d := openToWrite(t, path, Options{})
		if got := d.Layers()[0].SectorSize; got != int64(sector) || !strings.Contains(notes, strconv.Itoa(padding)+" bytes of zeros") ||
			strings.Contains(notes, "sectors of 4096") != (to.qemu == "vpc") || strings.Contains(notes, "Azure") != (to.qemu == "vpc" && to.imageType == "fixed") {
			t.Errorf("sectors have %d bytes, and the notes are: %s", got, notes)
		}
		again := filepath.Join(t.TempDir(), "again.vhdx")
		if notes := convertNoting(t, d, again, ConvertOptions{}); notes != "" || openToWrite(t, again, Options{}).Layers()[0].SectorSize != int64(sector) {
			t.Errorf("a second copy does not keep sectors of %d bytes: %s", sector, notes)
		}
	})
	for size, refused := range map[int64]bool{20 << 20: false, 19 << 20: true, 20<<20 + 512: true} {
		_, d := sparseRaw(t, size, nil)
		if notes := convertNoting(t, d, filepath.Join(t.TempDir(), "a.vhd"), ConvertOptions{Type: "fixed"}); (notes != "") != refused {
			t.Errorf("%d bytes give the notes %q", size, notes)
		}
	}
}

func TestConvertKeepsAVMDKsHardware(t *testing.T) {
	dir := t.TempDir()
	source, path := filepath.Join(dir, "ide.vmdk"), filepath.Join(dir, "new.vmdk")
	testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-o", "adapter_type=ide", source, "64M")
	convertNoting(t, openToWrite(t, source, Options{}), path, ConvertOptions{})
	got := openToWrite(t, path, Options{}).Database()
	if !slices.Contains(got, Property{"ddb.adapterType", "ide"}) || !slices.Contains(got, Property{"ddb.geometry.heads", "16"}) {
		t.Errorf("the copy has %v", got)
	}
}

func TestConvertLeavesNothingIfItFails(t *testing.T) {
	const size = 3 << 30
	broken := errors.New("broken")
	damaged := rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		if off < size-512 {
			return rangemap.Hole(size - 512 - off), nil
		}
		return rangemap.Run{}, broken
	}), size)
	_, d := sparseRaw(t, size, []byte("data"), 0, size-4)
	eachConvertTarget(t, func(t *testing.T, to convertTarget, path string) {
		wantLeft := func(count int, err, cause error) {
			t.Helper()
			if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != count || !errors.Is(err, cause) {
				t.Errorf("%v is left, with %v and not %v", left, err, cause)
			}
		}
		wantLeft(0, Convert(context.Background(), damaged, path, ConvertOptions{Type: to.imageType}), broken)

		ctx, cancel := context.WithCancel(context.Background())
		wantLeft(0, Convert(ctx, d, path, ConvertOptions{Type: to.imageType, Progress: func(int64, int64) { cancel() }}), context.Canceled)
		wantLeft(1, Convert(context.Background(), d, path, ConvertOptions{Type: to.imageType, Progress: func(done, _ int64) {
			if done == size {
				wantLeft(0, nil, nil) // which is what a kill would leave
				_ = os.WriteFile(path, []byte("precious"), 0o644)
			}
		}}), fs.ErrExist)
		testimg.WantSame(t, "the file that came first", writtenFile(t, path), []byte("precious"))
	})
}

// This reads as an importer does: once, in order, by the markers alone.
func TestAConvertedStreamReadsInOnePass(t *testing.T) {
	const size, grainBytes = 96<<20 + 1536, 64 << 10
	_, d := sparseRaw(t, size, testimg.Content(3, 200<<10), 100, 32<<20-grainBytes, size-200<<10)
	path := filepath.Join(t.TempDir(), "new.vmdk")
	convertNoting(t, d, path, ConvertOptions{Type: "streamOptimized"})
	file, le := writtenFile(t, path), binary.LittleEndian
	if le.Uint32(file[4:]) != 3 || le.Uint32(file[8:]) != 0x30001 || le.Uint64(file[20:]) != 128 || le.Uint32(file[44:]) != 512 ||
		int64(le.Uint64(file[56:])) != -1 || file[77] != 1 || !bytes.Contains(file[:21*512], []byte("ddb.toolsVersion")) {
		t.Fatalf("the header is %x", file[:80])
	}
	table, directory, grains := make([]byte, 2048), make([]byte, 512), 0
	at, last, kinds := int(le.Uint64(file[64:]))*512, -1, ""
	for at < len(file) {
		value, packed, kind := int(le.Uint64(file[at:])), int(le.Uint32(file[at+8:])), le.Uint32(file[at+12:])
		if packed > 0 {
			inflater, err := zlib.NewReader(bytes.NewReader(file[at+12:][:packed]))
			writeMust(t, err)
			grain, err := io.ReadAll(inflater)
			if writeMust(t, err); value/128 <= last || len(grain) != min(grainBytes, size-value*512) {
				t.Fatalf("sector %d follows grain %d, with %d bytes", value, last, len(grain))
			}
			last, grains = value/128, grains+1
			want := make([]byte, len(grain))
			writeMust(t, rangemap.ReadFull(d, want, int64(value)*512))
			testimg.WantSame(t, "a grain", grain, want)
			le.PutUint32(table[last%512*4:], uint32(at/512))
			at += (12 + packed + 511) &^ 511
			continue
		}
		metadata := file[at+512:][:value*512]
		switch kinds += strconv.Itoa(int(kind)); kind {
		case 1:
			testimg.WantSame(t, "a table", metadata, table)
			clear(table)
			le.PutUint32(directory[last/512*4:], uint32(at/512+1))
		case 2:
			testimg.WantSame(t, "the directory", metadata, directory)
			le.PutUint64(file[56:], uint64(at/512+1))
		case 3:
			testimg.WantSame(t, "the footer", metadata, file[:512])
		}
		at += 512 + len(metadata)
	}
	if kinds != "1111230" {
		t.Errorf("the metadata is %s, and not four tables, the directory, the footer and the end", kinds)
	}
	if grains < 9 {
		t.Errorf("three ranges of 200 KiB give %d grains", grains)
	}
}
