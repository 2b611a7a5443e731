package imgfmt

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// These tests count memory, which unlike time is the same on every machine.

func allocatedBy(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.Mallocs - before.Mallocs
}

func TestTheDisksOfAnArchiveShareItsIndex(t *testing.T) {
	cost := func(count int) uint64 {
		var archive bytes.Buffer
		packer := tar.NewWriter(&archive)
		for i := range count {
			writeMust(t, packer.WriteHeader(&tar.Header{Name: fmt.Sprint(i, ".img"), Size: 1}))
			_, err := packer.Write([]byte{1})
			writeMust(t, err)
		}
		writeMust(t, packer.Close())
		path := newWriteBuilder(t, 4096).put("vm.ova", &testimg.File{Bytes: archive.Bytes()})
		return allocatedBy(func() { wantCheckClean(t, path) })
	}
	if few, many := cost(50), cost(200); many > 6*few {
		t.Errorf("50 disks take %d allocations, and 200 take %d", few, many)
	}
}

func TestBadGrainsAreKeptAsRanges(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds many grains or files")
	}
	const grains = 1 << 15
	data := make([]byte, grains*512)
	data[0] = 1
	f := testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 1, DirectoryFirst: true}.Build()
	for _, table := range f.Tables { // every entry gets the first grain, whose marker fits only one
		copy(f.At(table), bytes.Repeat(f.At(f.Tables[0])[:4], 512))
	}
	path := newWriteBuilder(t, 4096).put("disk.vmdk", f)
	held := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := held()
	d := openToWrite(t, path, Options{Salvage: true, Cache: NewCache(1 << 20)})
	if grown := held() - before; grown > 2<<20 {
		t.Errorf("%d bad grains hold %d bytes", grains, grown)
	}
	wantWriteWarning(t, d, fmt.Sprintf("512+%d", len(data)-512))
}

func TestTheLongestChain(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds many grains or files")
	}
	const limit = 1024
	b := newWriteBuilder(t, 4096)
	var below []byte
	name := func(i int) string { return fmt.Sprint(i, ".vhd") }
	id := func(i int) [16]byte { return [16]byte{1, byte(i), byte(i >> 8)} }
	want := make([]byte, 8192)
	for i := range limit + 1 {
		v := testimg.VHD{Data: bytes.Clone(want), Below: below, ID: id(i), BlockBytes: 4096}
		if binary.BigEndian.PutUint16(v.Data[i%16*512:], uint16(i)); i > 0 {
			v.Parent, v.ParentID = name(i-1), id(i-1)
		}
		if b.put(name(i), v.Build()); i < limit {
			want, below = v.Data, v.Data
		}
	}
	last := filepath.Join(b.dir, name(limit-1))
	testimg.WantSame(t, last, writtenImage(t, last), want)
	_ = wantWriteRefused(t, filepath.Join(b.dir, name(limit)), Options{}, "limit of 1024 layers")
	_ = wantWriteRefused(t, last, Options{Overlay: filepath.Join(b.dir, "over.vhd")}, "limit of 1024 layers")
}
