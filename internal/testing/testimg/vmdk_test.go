package testimg

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func wantQemuReads(t *testing.T, format, path string, want []byte) {
	t.Helper()
	raw := filepath.Join(t.TempDir(), "out.raw")
	testenv.Run(t, "qemu-img", "convert", "-f", format, "-O", "raw", path, raw)
	got, err := os.ReadFile(raw)
	if err != nil {
		t.Fatal(err)
	}
	WantSame(t, "qemu-img's reading of "+filepath.Base(path), got, want)
}

// Each link is built on the one before, and the first has no parent.
func TestQemuReadsTheVMDKBuilders(t *testing.T) {
	dir := t.TempDir()
	var below, data []byte
	var d Descriptor
	extent := func(createType, kind string, f *File) *File {
		name := fmt.Sprintf("extent%d.vmdk", d.CID)
		f.Write(t, filepath.Join(dir, name))
		d.CreateType, d.Extents = createType, []ExtentLine{{Sectors: len(data) / sectorBytes, Type: kind, File: name}}
		return &File{Bytes: []byte(d.String())}
	}
	for i, build := range []func() *File{
		func() *File { return extent("monolithicFlat", "FLAT", &File{Bytes: data}) },
		func() *File { return Hosted{Data: data, Below: below, Descriptor: &d}.Build() },
		func() *File {
			return Hosted{Data: data, Below: below, Descriptor: &d, GrainSectors: 8, TableEntries: 128, ZeroedGrains: true, AbsentTables: true, Shuffle: 1}.Build()
		},
		func() *File {
			return extent("twoGbMaxExtentSparse", "SPARSE", Hosted{Data: data, Below: below, NoRedundant: true, Version: 3}.Build())
		},
		func() *File { return Stream{Data: data, Below: below, Descriptor: &d, GrainSectors: 16}.Build() },
		func() *File { return Stream{Data: data, Below: below, Descriptor: &d, DirectoryFirst: true}.Build() },
		func() *File {
			return extent("vmfsSparse", "VMFSSPARSE", COWD{Data: data, Below: below, Shuffle: 2}.Build())
		},
		func() *File {
			return extent("vmfsSparse", "VMFSSPARSE", COWD{Data: data, Below: below, GrainSectors: 8}.Build())
		},
		func() *File {
			return extent("seSparse", "SESPARSE", SESparse{Data: data, Below: below, Shuffle: 3}.Build())
		},
	} {
		d = Descriptor{CID: uint32(i + 1), ParentCID: uint32(i)}
		if i == 0 {
			data = Content(1, 5<<20+512)
		} else {
			d.Parent = fmt.Sprintf("link%d.vmdk", i-1)
			below, data = data, Changed(uint64(i), data, len(data)+3*sectorBytes)
		}
		wantQemuReads(t, "vmdk", build().Write(t, filepath.Join(dir, fmt.Sprintf("link%d.vmdk", i))), data)
	}
}

// A grain's index is split in two from 4096 on, and a second table starts at 16 MiB.
func TestQemuReadsALargeSESparse(t *testing.T) {
	dir, data := t.TempDir(), Content(2, 28<<20)
	SESparse{Data: data, Shuffle: 1}.Build().Write(t, filepath.Join(dir, "extent.vmdk"))
	d := Descriptor{CreateType: "seSparse", Extents: []ExtentLine{{Sectors: len(data) / sectorBytes, Type: "SESPARSE", File: "extent.vmdk"}}}
	wantQemuReads(t, "vmdk", d.Write(t, filepath.Join(dir, "disk.vmdk")), data)
}
