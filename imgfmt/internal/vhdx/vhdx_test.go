package vhdx

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestHyperVDynamicSample(t *testing.T) {
	for _, row := range testenv.ExpectedSamples(t) {
		if row.Name != "dissect/dynamic.vhdx" {
			continue
		}
		path := testenv.Sample(t, row.Name)
		img := open(t, path)
		content := make([]byte, img.Info().Size)
		must(t, readChain(content, 0, img))
		if got := fmt.Sprintf("%x", sha256.Sum256(content)); got != row.SHA256 {
			t.Errorf("the disk's SHA-256 is %s, want %s", got, row.SHA256)
		}
		if info := img.Info(); info.Creator != "Microsoft Windows 10.0.18363.0" || info.Unclean || info.ReadOnly != "" {
			t.Errorf("info is %+v", info)
		}
		wantFaults(t, img)
		return
	}
	t.Fatal("expected.tsv lacks the sample")
}

func TestHyperVCheckpointSample(t *testing.T) {
	img := open(t, testenv.Sample(t, "dissect/differencing.avhdx"))
	const name = `\Generation 1_49C4BAF3-4B25-4406-8C4B-D39E65C32385.avhdx`
	const tail = `\Users\Public\Documents\Hyper-V\Virtual hard disks` + name
	want := &layer.Parent{
		IDs:   []layer.ID{{Kind: "data write GUID", Value: "ff34003b-11ed-4cf8-a166-b2be05e20b80"}},
		Hints: []string{"." + name, `\\?\Volume{0eba351e-5634-46d6-a8cf-4ddc2d6ac0b9}` + tail, "C:" + tail},
	}
	if info := img.Info(); !reflect.DeepEqual(info.Parent, want) || info.Type != "differencing" {
		t.Errorf("a %s disk with the parent %+v, want %+v", info.Type, info.Parent, want)
	}
	wantFaults(t, img)
}

func TestMadeByQemu(t *testing.T) {
	for _, c := range []struct {
		subformat        string
		size, blockBytes int64
	}{
		{"dynamic", 20*mib + 512, mib},
		{"dynamic", 20 * mib, 8 * mib},
		{"fixed", 21 * mib, 2 * mib},
		{"dynamic", 9 << 30, mib},
		{"dynamic", 9 << 30, 256 * mib},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			dir := t.TempDir()
			raw, path := filepath.Join(dir, "raw"), filepath.Join(dir, "disk.vhdx")
			writes := []testimg.VHDXWrite{{Data: noise(1, 5000)}, {Offset: c.size - 70000, Data: noise(2, 70000)}}
			for _, off := range []int64{7 * mib, 4<<30 - mib, 8<<30 - mib} {
				if off < c.size {
					writes = append(writes, testimg.VHDXWrite{Offset: off, Data: noise(byte(off>>30), 2*mib+17)})
				}
			}
			must(t, os.WriteFile(raw, nil, 0o644))
			testimg.VHDXPatch(t, raw, writes...)
			testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "vhdx", "-o",
				fmt.Sprintf("subformat=%s,block_size=%d", c.subformat, c.blockBytes), raw, path)
			img := open(t, path)
			if info := img.Info(); info.Size != c.size || info.UnitSize != c.blockBytes || info.Type != c.subformat || info.SectorSize != 512 {
				t.Errorf("info is %+v", info)
			}
			if !Detect(readHead(t, path)) || Detect(readHead(t, raw)) {
				t.Error("Detect is wrong")
			}
			wantSameAsRaw(t, img, raw)
			wantFaults(t, img)
		})
	}
}

func readHead(t *testing.T, path string) []byte {
	b := make([]byte, 4096)
	must(t, layer.Read(hostFile(t, path), b, 0))
	return b
}

// wantSameAsRaw compares a whole disk, but skips what both sides call a hole.
func wantSameAsRaw(t *testing.T, img *image, path string) {
	t.Helper()
	raw, size := hostFile(t, path), img.Info().Size
	if raw.Size() != size {
		t.Fatalf("the disk has %d bytes, want %d", size, raw.Size())
	}
	got, want := make([]byte, mib), make([]byte, mib)
	for off := int64(0); off < size; {
		run := img.Map(off, size-off)
		if data, _ := raw.NextData(off); data > off && (run.Kind == layer.Absent || run.Kind == layer.Zero) {
			off = min(data, off+run.Length)
			continue
		}
		n := min(mib, size-off)
		must(t, readChain(got[:n], off, img))
		must(t, layer.Read(raw, want[:n], off))
		if !bytes.Equal(got[:n], want[:n]) {
			t.Fatalf("the MiB at %d is wrong", off)
		}
		off += n
	}
}

func want7zz(t *testing.T, path string, want []byte) {
	t.Helper()
	if !bytes.Equal(testenv.Run(t, testenv.SevenZip(), "x", "-so", "-tvhdx", path), want) {
		t.Fatalf("7zz disagrees about %s", path)
	}
}

func TestChains(t *testing.T) {
	for _, sectorBytes := range []int64{512, 4096} {
		t.Run(fmt.Sprint(sectorBytes), func(t *testing.T) {
			// 7zz refuses a disk with an odd number of sectors.
			paths, contents := testimg.VHDXChain(t, t.TempDir(), 11*mib+6*sectorBytes, sectorBytes, 3)
			var chain []*image
			for i, path := range paths {
				img := open(t, path)
				if i > 0 && !reflect.DeepEqual(img.Info().Parent.IDs, chain[i-1].Info().IDs) {
					t.Errorf("%s is not linked to its parent", path)
				}
				chain = append(chain, img)
				wantBytes(t, contents[i], 0, chain...)
				wantFaults(t, img)
				want7zz(t, path, contents[i])
			}
		})
	}
}

// Every block has stale content of its own and content in the parent.
func TestEmptyStates(t *testing.T) {
	dir := t.TempDir()
	base, child := filepath.Join(dir, "base.vhdx"), filepath.Join(dir, "child.avhdx")
	below, above := noise(1, 5*mib), noise(2, 5*mib)
	v := testimg.VHDX{Size: 5 * mib, Writes: []testimg.VHDXWrite{{Data: below}}}
	v.Write(t, base)
	v.Writes[0].Data, v.States = above, map[int64]uint64{0: notPresent, 1: undefined, 2: zero, 3: unmapped}
	want := append(make([]byte, 4*mib), above[4*mib:]...)
	wantBytes(t, want, 0, open(t, build(t, v)))

	v.Parent = base
	v.Write(t, child)
	copy(want, below[:mib])
	wantBytes(t, want, 0, open(t, base), open(t, child))
	wantFaults(t, open(t, child))
	want7zz(t, child, want)
}

// The writes straddle a page of the bitmap and a chunk.
func TestBitmapsOfLaterChunks(t *testing.T) {
	for _, sectorBytes := range []int64{512, 4096} {
		v := testimg.VHDX{Size: 3 * sectorsPerChunk * sectorBytes, SectorSize: sectorBytes, BlockSize: 256 * mib, Parent: "base.vhdx"}
		for i, sector := range []int64{sectorsPerChunk, 2 * sectorsPerChunk, 2*sectorsPerChunk + bitsPerPage} {
			v.Writes = append(v.Writes, testimg.VHDXWrite{Offset: (sector - 3) * sectorBytes, Data: noise(byte(i), 8*int(sectorBytes))})
		}
		img := open(t, build(t, v))
		for _, w := range v.Writes {
			wantBytes(t, w.Data, w.Offset, img)
		}
		if got := storedBytes(t, img); got != 24*sectorBytes {
			t.Errorf("%d bytes are stored, want %d", got, 24*sectorBytes)
		}
		wantFaults(t, img)
	}
}

func storedBytes(t *testing.T, img *image) (stored int64) {
	for off, size := int64(0), img.Info().Size; off < size; {
		run := img.Map(off, size-off)
		must(t, run.Err)
		if off += run.Length; run.Kind == layer.Stored {
			stored += run.Length
		}
	}
	return stored
}

func TestLargestDisk(t *testing.T) {
	last := testimg.VHDXWrite{Offset: layer.MaxDiskBytes - 512, Data: noise(1, 512)}
	img := open(t, build(t, testimg.VHDX{Size: layer.MaxDiskBytes, BlockSize: 32 * mib, Parent: "base.vhdx", Writes: []testimg.VHDXWrite{last}}))
	wantBytes(t, last.Data, last.Offset, img)
	if run := img.Map(0, layer.MaxDiskBytes); run.Kind != layer.Absent || run.Length < 8<<30 {
		t.Errorf("the first run is %+v, want a long absent one", run)
	}
	if got := storedBytes(t, img); got != 512 {
		t.Errorf("%d bytes are stored, want 512", got)
	}
	wantFaults(t, img)
	if n := testing.AllocsPerRun(100, func() {
		img.Map(0, layer.MaxDiskBytes)
		img.Map(last.Offset-512, 1024)
		img.Map(last.Offset, 512)
	}); n != 0 {
		t.Errorf("Map allocates %v times", n)
	}
}
