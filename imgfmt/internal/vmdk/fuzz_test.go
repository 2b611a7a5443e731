package vmdk

import (
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layertest"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// fuzzDisk is small, so that most mutations land in metadata.
func fuzzDisk() (data, below []byte) {
	data, below = make([]byte, 20*sector), make([]byte, 20*sector)
	data[0], data[5*sector], data[19*sector], below[9*sector] = 1, 2, 3, 4
	return data, below
}

// fuzzExtents opens each input by itself, and as the extent of a descriptor.
func fuzzExtents(f *testing.F, seeds ...*testimg.File) {
	for _, seed := range seeds {
		f.Add(seed.Bytes, false)
		f.Add(seed.Bytes[:len(seed.Bytes)-2*sector], true)
	}
	f.Fuzz(func(t *testing.T, extent []byte, salvage bool) {
		layertest.Exercise(t, Open, extent, nil, salvage)
		layertest.Exercise(t, Open, []byte(`RW 4000000000 SPARSE "other"`), extent, salvage)
	})
}

func FuzzDescriptor(f *testing.F) {
	f.Add([]byte(plainDescriptor), true)
	f.Add([]byte("\xff\xfeR\x00W\x00 \x001\x00 \x00Z\x00E\x00R\x00O\x00"), false)
	f.Add([]byte("encoding=\"GBK\"\r\nRW 20 VMFSSPARSE \"\xb4\xc5|22\"\r\nddb.uuid.parent=\"1\"\x00RW 1 ZERO"), false)
	data, below := fuzzDisk()
	extent := testimg.Hosted{Data: data, Below: below, GrainSectors: 1}.Build().Bytes
	f.Fuzz(func(t *testing.T, text []byte, salvage bool) {
		Detect(text)
		layertest.Exercise(t, Open, text, extent, salvage)
	})
}

func FuzzHosted(f *testing.F) {
	data, below := fuzzDisk()
	endless := testimg.Hosted{Data: data, GrainSectors: 1, TableEntries: 8}.Build()
	le.PutUint64(endless.Bytes[28:], 1000)  // descriptorOffset
	le.PutUint64(endless.Bytes[36:], 1<<60) // descriptorSize
	fuzzExtents(f, endless,
		testimg.Hosted{Data: data, Below: below, GrainSectors: 1, TableEntries: 8, ZeroedGrains: true, AbsentTables: true}.Build(),
		testimg.Hosted{Data: data, GrainSectors: 2, TableEntries: 16, NoRedundant: true, Descriptor: &testimg.Descriptor{}}.Build())
}

func FuzzStream(f *testing.F) {
	data, below := fuzzDisk()
	fuzzExtents(f,
		testimg.Stream{Data: data, Below: below, GrainSectors: 2, TableEntries: 4}.Build(),
		testimg.Stream{Data: data, GrainSectors: 8, TableEntries: 2, DirectoryFirst: true}.Build())
}

func FuzzCOWD(f *testing.F) {
	data, below := fuzzDisk()
	fuzzExtents(f, testimg.COWD{Data: data, Below: below}.Build())
}

func FuzzSESparse(f *testing.F) {
	data, below := fuzzDisk()
	fuzzExtents(f, testimg.SESparse{Data: data, Below: below}.Build(), testimg.SESparse{Data: data, Replay: true}.Build())
}
