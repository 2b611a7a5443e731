package imgfmt_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func openToRead(t *testing.T, path string, opts imgfmt.Options) *imgfmt.Disk {
	t.Helper()
	d, err := imgfmt.Open(path, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func wantDiskReads(t *testing.T, d *imgfmt.Disk, want []byte) {
	t.Helper()
	got := bytes.Repeat([]byte{0xaa}, int(d.Size()))
	if _, err := d.ReadAt(got, 0); err != nil {
		t.Fatal(err)
	}
	testimg.WantSame(t, d.Name(), got, want)
}

func wantNoFaults(t *testing.T, d *imgfmt.Disk) {
	t.Helper()
	moved := func(warning string) bool { return strings.Contains(warning, `C:\VMs\`) }
	if warnings := slices.DeleteFunc(d.Warnings(), moved); len(warnings) > 0 {
		t.Errorf("a sound image gave warnings: %q", warnings)
	}
}

func TestReadsWhatQemuWrites(t *testing.T) {
	data := testimg.Content(1, 3<<20+1536)
	for _, c := range []struct{ format, options string }{
		{"vmdk", "subformat=monolithicSparse"}, {"vmdk", "subformat=monolithicFlat"}, {"vmdk", "subformat=twoGbMaxExtentSparse"},
		{"vmdk", "subformat=twoGbMaxExtentFlat"}, {"vmdk", "subformat=streamOptimized"}, {"vmdk", "zeroed_grain=on,compat6=on"},
		{"vpc", "subformat=dynamic"}, {"vpc", "subformat=fixed"},
	} {
		t.Run(c.options, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "disk")
			testimg.Convert(t, path, data, c.format, c.options)
			d := openToRead(t, path, imgfmt.Options{})
			wantDiskReads(t, d, data)
			wantNoFaults(t, d)
		})
	}
}

func TestReadsAChainThatQemuWrites(t *testing.T) {
	dir, data := t.TempDir(), testimg.Content(2, 2<<20)
	path := filepath.Join(dir, "base.vmdk")
	testimg.Convert(t, path, data, "vmdk", "subformat=streamOptimized")
	for i, options := range []string{"subformat=monolithicSparse", "subformat=twoGbMaxExtentSparse", "zeroed_grain=on"} {
		parent, at := filepath.Base(path), 300_000*(i+1)
		path, data = filepath.Join(dir, fmt.Sprintf("child%d.vmdk", i)), append(data, make([]byte, 256<<10)...)
		testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-o", options, "-F", "vmdk", "-b", parent, path, fmt.Sprint(len(data)))
		testenv.Run(t, "qemu-io", "-f", "vmdk", "-c", fmt.Sprintf("write -P 7 %d 100000", at), "-c", fmt.Sprintf("write -z %d 131072", i<<17), path)
		copy(data[at:], bytes.Repeat([]byte{7}, 100_000))
		clear(data[i<<17:][:131072])
		wantDiskReads(t, openToRead(t, path, imgfmt.Options{}), data)
	}
}

// qemu ends the first extent of a split disk at 2 GiB.
func TestReadsAcrossQemusSplitExtents(t *testing.T) {
	for _, subformat := range []string{"twoGbMaxExtentSparse", "twoGbMaxExtentFlat"} {
		path := filepath.Join(t.TempDir(), "disk.vmdk")
		testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-o", "subformat="+subformat, path, "3G")
		testenv.Run(t, "qemu-io", "-f", "vmdk", "-c", fmt.Sprintf("write -P 7 %d 2000", int64(2<<30-1000)), path)
		got := make([]byte, 4000)
		if _, err := openToRead(t, path, imgfmt.Options{}).ReadAt(got, 2<<30-2000); err != nil {
			t.Fatal(err)
		}
		testimg.WantSame(t, subformat, got, slices.Concat(make([]byte, 1000), bytes.Repeat([]byte{7}, 2000), make([]byte, 1000)))
	}
}

func TestReadsALargeSESparse(t *testing.T) {
	dir, data := t.TempDir(), testimg.Content(2, 28<<20) // two tables, and more than 4096 grains
	testimg.SESparse{Data: data, Shuffle: 1}.Build().Write(t, filepath.Join(dir, "extent.vmdk"))
	d := testimg.Descriptor{Extents: []testimg.ExtentLine{{Sectors: len(data) / 512, Type: "SESPARSE", File: "extent.vmdk"}}}
	wantDiskReads(t, openToRead(t, d.Write(t, filepath.Join(dir, "disk.vmdk")), imgfmt.Options{}), data)
}

func TestRandomChainsReadAsTheirModel(t *testing.T) {
	for seed := range uint64(48) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng, draw := rand.New(rand.NewPCG(seed, 0)), drawVMDKChain
			if seed%3 == 0 {
				draw = drawVHDChain
			}
			chain := draw(t, rng)
			top := openToRead(t, chain[len(chain)-1].path, imgfmt.Options{Cache: imgfmt.NewCache(drawOne[int64](rng, 0, 10<<10, 200<<10, 64<<20))})
			d := top
			for _, l := range slices.Backward(chain) {
				if d == nil || d.Size() != int64(len(l.data)) {
					t.Fatalf("%s is missing from the chain, or has the wrong size", l.path)
				}
				var readers sync.WaitGroup
				for reader := range uint64(3) {
					readers.Go(func() { l.wantRandomReads(t, d, rand.New(rand.NewPCG(seed, reader))) })
				}
				readers.Wait()
				for range 3 {
					off := rng.Int64N(d.Size())
					length := 1 + rng.Int64N(d.Size()-off)
					l.wantExtents(t, d, off, length)
					l.wantDataRanges(t, d, off, length)
					l.wantBorrowed(t, d, off, length)
				}
				d = d.Parent()
			}
			if d != nil {
				t.Error("the base has a parent")
			}
			wantNoFaults(t, top)
		})
	}
}

// readable returns the bytes of a range, up to the first that must fail.
func (l modelLink) readable(off, length int64) []byte {
	end := min(off+length, int64(len(l.data)))
	if i := slices.Index(l.forbidden[off/512:], true); i >= 0 {
		end = min(end, max(off, (off/512+int64(i))*512))
	}
	return l.data[off:end]
}

func (l modelLink) wantRandomReads(t *testing.T, d *imgfmt.Disk, rng *rand.Rand) {
	for range 15 {
		off, unit := rng.Int64N(d.Size()), drawOne[int64](rng, 1, 512, 4096)
		off -= off % unit
		got := bytes.Repeat([]byte{0xaa}, int(unit+rng.Int64N(drawOne[int64](rng, 1<<10, 16<<10, 400<<10))/unit*unit))
		n, err := d.ReadAt(got, off)
		want := l.readable(off, int64(len(got)))
		atEnd := len(want) < len(got) && off+int64(len(want)) == d.Size()
		if !bytes.Equal(got[:n], want) || (err == nil) != (n == len(got)) || errors.Is(err, io.EOF) != atEnd {
			t.Errorf("%s: reading %d bytes at %d gave %d and %v, want the model's %d", l.path, len(got), off, n, err, len(want))
			return
		}
	}
}

func (l modelLink) wantExtents(t *testing.T, d *imgfmt.Disk, off, length int64) {
	t.Helper()
	at, files := off, make(map[string][]byte)
	for e := range d.Extents(off, length) {
		if e.Offset != at || e.Length <= 0 {
			t.Fatalf("after byte %d comes %+v", at, e)
		}
		at += e.Length
		want := l.data[e.Offset:at]
		if slices.Contains(l.forbidden[e.Offset/512:(at+511)/512], e.Kind != imgfmt.Unreadable) || (e.Layer < 0) != (e.Kind == imgfmt.Hole) {
			t.Fatalf("%+v has the wrong kind", e)
		}
		switch e.Kind {
		case imgfmt.Zero, imgfmt.Hole:
			testimg.WantSame(t, fmt.Sprint(e), make([]byte, e.Length), want)
		case imgfmt.Data:
			if files[e.File] == nil {
				var err error
				if files[e.File], err = os.ReadFile(e.File); err != nil {
					t.Fatal(err)
				}
			}
			testimg.WantSame(t, fmt.Sprint(e), files[e.File][e.FileOffset:][:e.Length], want)
		}
	}
	if at != off+length {
		t.Fatalf("the extents end at %d, want %d", at, off+length)
	}
}

func (l modelLink) wantDataRanges(t *testing.T, d *imgfmt.Disk, off, length int64) {
	t.Helper()
	at := off
	skipTo := func(end int64) {
		testimg.WantSame(t, fmt.Sprintf("the hole at %d", at), make([]byte, end-at), l.readable(at, end-at))
	}
	for start, n := range d.DataRanges(off, length) {
		skipTo(start)
		at = start + n
	}
	skipTo(off + length)
}

func (l modelLink) wantBorrowed(t *testing.T, d *imgfmt.Disk, off, length int64) {
	t.Helper()
	var got []byte
	err := d.Borrow(off, length, func(fd int, off, length int64) (err error) {
		part := make([]byte, length)
		if fd >= 0 {
			_, err = unix.Pread(fd, part, off)
		}
		got = append(got, part...)
		return err
	})
	end, wantErr := off+length, error(nil)
	for e := range d.Extents(off, length) {
		if e.Kind == imgfmt.Compressed || e.Kind == imgfmt.Unreadable {
			end, wantErr = e.Offset, errors.ErrUnsupported
			break
		}
	}
	if !errors.Is(err, wantErr) {
		t.Fatalf("Borrow gave %v, want %v", err, wantErr)
	}
	testimg.WantSame(t, "what was borrowed", got, l.data[off:end])
}

func TestSteadyReadsDoNotAllocate(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector empties pools at random")
	}
	data, descriptor := testimg.Content(3, 4<<20), &testimg.Descriptor{}
	for name, f := range map[string]*testimg.File{
		"sparse": testimg.Hosted{Data: data, Descriptor: descriptor, GrainSectors: 16, Shuffle: 1}.Build(),
		"stream": testimg.Stream{Data: data, Descriptor: descriptor, GrainSectors: 16}.Build(),
		"vhd":    testimg.VHD{Data: data, BlockBytes: 8192, Shuffle: 1}.Build(),
		"vdi":    testimg.VDI{Data: data, BlockBytes: 8192, Shuffle: 1}.Build(),
		"qcow2":  testimg.QCOW2(t, data, "-c", "-o", "cluster_size=8k"),
		"zstd":   testimg.QCOW2(t, data, "-c", "-o", "cluster_size=8k,compression_type=zstd"),
	} {
		d := openToRead(t, f.Write(t, filepath.Join(t.TempDir(), name)), imgfmt.Options{})
		got := make([]byte, len(data)-200)
		allocations := testing.AllocsPerRun(10, func() {
			if _, err := d.ReadAt(got, 100); err != nil {
				t.Fatal(err)
			}
		})
		if allocations > 1 {
			t.Errorf("%s: a read of 512 grains allocates %v times", name, allocations)
		}
		testimg.WantSame(t, name, got, data[100:len(data)-100])
	}
}

func TestTheDiskDatabaseIsInherited(t *testing.T) {
	dir, zero := t.TempDir(), []testimg.ExtentLine{{Sectors: 8, Type: "ZERO"}}
	testimg.Descriptor{CID: 1, Extents: zero, Extra: []string{`ddb.adapterType = "ide"`, `ddb.geometry.heads = "16"`}}.Write(t, filepath.Join(dir, "base.vmdk"))
	child := testimg.Descriptor{CID: 2, Parent: "base.vmdk", ParentCID: 1, Extents: zero, Extra: []string{`ddb.ADAPTERTYPE = "lsilogic"`}}
	got := openToRead(t, child.Write(t, filepath.Join(dir, "child.vmdk")), imgfmt.Options{}).Database()
	if want := []imgfmt.Property{{Name: "ddb.ADAPTERTYPE", Value: "lsilogic"}, {Name: "ddb.geometry.heads", Value: "16"}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
