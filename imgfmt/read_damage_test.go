package imgfmt_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// harmedImage is a built file that is about to be damaged.
type harmedImage struct {
	*testimg.File
	data []byte
	// extentType is set if the file needs a descriptor beside it.
	extentType string
}

func (h harmedImage) copy() harmedImage {
	f := *h.File
	f.Bytes = bytes.Clone(f.Bytes)
	h.File = &f
	return h
}

func (h harmedImage) store(t *testing.T, dir string) string {
	path := h.Write(t, filepath.Join(dir, "image"))
	if h.extentType == "" {
		return path
	}
	d := testimg.Descriptor{Extents: []testimg.ExtentLine{{Sectors: len(h.data) / 512, Type: h.extentType, File: "image"}}}
	return d.Write(t, filepath.Join(dir, "disk.vmdk"))
}

// readOutcome is what could be read of a damaged image.
type readOutcome struct {
	refusal  error
	failed   []bool // by sector: an error, or Lost in a salvaged disk
	warnings []string
}

func (o readOutcome) whole() bool { return o.refusal == nil && !slices.Contains(o.failed, true) }

// readHarmed fails the test at any byte that is wrong and not declared lost.
func readHarmed(t *testing.T, what, path string, want []byte, salvage bool) (o readOutcome) {
	t.Helper()
	d, err := imgfmt.Open(path, imgfmt.Options{Salvage: salvage})
	if err != nil {
		return readOutcome{refusal: err}
	}
	defer func() { _ = d.Close() }()
	if d.Size() != int64(len(want)) {
		t.Fatalf("%s: the disk has %d bytes, want %d", what, d.Size(), len(want))
	}
	want, o.failed = bytes.Clone(want), make([]bool, len(want)/512)
	lose := func(off, length int64) {
		clear(want[off:][:length])
		for s := off / 512; s*512 < off+length; s++ {
			o.failed[s] = true
		}
	}
	for e := range d.Extents(0, d.Size()) {
		if e.Kind == imgfmt.Lost || e.Kind == imgfmt.Unreadable {
			lose(e.Offset, e.Length)
		}
	}
	got := bytes.Repeat([]byte{0xaa}, len(want))
	for off := 0; off < len(got); {
		n, err := d.ReadAt(got[off:min(off+16<<10, len(got))], int64(off))
		if off += n; err != nil && salvage {
			t.Fatalf("%s: a salvaged disk gave %v", what, err)
		} else if err != nil {
			skip := 512 - off%512
			lose(int64(off), int64(skip))
			clear(got[off:][:skip])
			off += skip
		}
	}
	o.warnings = d.Warnings()
	testimg.WantSame(t, fmt.Sprintf("%s, salvage %v", what, salvage), got, want)
	return o
}

// read reads the image plainly and salvaged. Salvage must serve no less.
func (h harmedImage) read(t *testing.T, dir, what string) (plain, salvaged readOutcome) {
	t.Helper()
	path := h.store(t, dir)
	plain, salvaged = readHarmed(t, what, path, h.data, false), readHarmed(t, what, path, h.data, true)
	for s, failed := range plain.failed {
		if !failed && (salvaged.refusal != nil || salvaged.failed[s]) {
			t.Fatalf("%s: salvage loses sector %d, which reads without it (%v)", what, s, salvaged.refusal)
		}
	}
	return plain, salvaged
}

// harm is a way to damage a structure.
type harm struct {
	name  string
	apply func(rng *rand.Rand, b []byte)
}

var (
	harmZero = harm{"zeroed", func(_ *rand.Rand, b []byte) { clear(b) }}
	harmOnes = harm{"set to ones", func(_ *rand.Rand, b []byte) { copy(b, bytes.Repeat([]byte{0xff}, len(b))) }}
	harmBit  = harm{"with a bit flipped", func(rng *rand.Rand, b []byte) { b[rng.IntN(len(b))] ^= 1 << rng.IntN(8) }}

	harmNoise = harm{"overwritten", func(rng *rand.Rand, b []byte) {
		for i := range b {
			b[i] = byte(rng.Uint32())
		}
	}}
	harmSector = harm{"with a sector zeroed", func(rng *rand.Rand, b []byte) {
		b = b[rng.IntN(len(b))&^511:]
		clear(b[:min(512, len(b))])
	}}
)

// harmEach damages a few of spans, one at a time, in each way.
func (h harmedImage) harmEach(t *testing.T, spans []testimg.Span, harms []harm, judge func(what string, plain, salvaged readOutcome)) {
	t.Helper()
	rng, dir := rand.New(rand.NewPCG(uint64(len(h.Bytes)), 0)), t.TempDir()
	spans = slices.DeleteFunc(slices.Clone(spans), func(s testimg.Span) bool { return s.Length == 0 })
	rng.Shuffle(len(spans), func(i, j int) { spans[i], spans[j] = spans[j], spans[i] })
	for _, span := range spans[:min(len(spans), 5)] {
		for _, harm := range harms {
			damaged, what := h.copy(), fmt.Sprintf("%+v %s", span, harm.name)
			if harm.apply(rng, damaged.At(span)); !bytes.Equal(damaged.Bytes, h.Bytes) {
				plain, salvaged := damaged.read(t, dir, what)
				judge(what, plain, salvaged)
			}
		}
	}
}

func wantMended(t *testing.T) func(string, readOutcome, readOutcome) {
	return func(what string, plain, _ readOutcome) {
		t.Helper()
		if !plain.whole() || len(plain.warnings) == 0 {
			t.Fatalf("%s: want every byte and a warning; refusal %v, first failed sector %d, warnings %q",
				what, plain.refusal, slices.Index(plain.failed, true), plain.warnings)
		}
	}
}

func wantSomeReadable(t *testing.T) func(string, readOutcome, readOutcome) {
	return func(what string, plain, _ readOutcome) {
		t.Helper()
		if !slices.Contains(plain.failed, false) {
			t.Fatalf("%s: nothing can be read (%v)", what, plain.refusal)
		}
	}
}

func harmContent(seed uint64) []byte { return testimg.Content(seed, 384<<10+1536) }

func TestRedundancyMendsAnyOneCopy(t *testing.T) {
	for seed := range uint64(4) {
		data := harmContent(seed)
		f := testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TableEntries: 8 << seed, AbsentTables: seed%2 == 0, Shuffle: seed}.Build()
		h := harmedImage{File: f, data: data}
		h.harmEach(t, slices.Concat(f.Tables, f.RedundantTables), []harm{harmZero, harmOnes, harmNoise}, wantMended(t))
		h.harmEach(t, []testimg.Span{f.Directory, f.RedundantDirectory}, []harm{harmZero, harmOnes, harmNoise}, wantMended(t))
		// An entry that moves onto other tables or grains may take them with it.
		h.harmEach(t, []testimg.Span{f.Directory, f.RedundantDirectory}, slices.Repeat([]harm{harmBit}, 8), wantSomeReadable(t))

		f = testimg.VHD{Data: data, ID: [16]byte{1}, BlockBytes: 64 << 10, ShortFooter: seed%2 == 0}.Build()
		harmedImage{File: f, data: data}.harmEach(t, []testimg.Span{f.Footer, f.FooterCopy}, []harm{harmZero, harmNoise, harmBit, harmBit}, wantMended(t))
	}
}

// holeyContent returns a disk of 64 grains of 4 KiB, of which the odd ones are empty.
func holeyContent() []byte {
	data := make([]byte, 64*4096)
	for g := 0; g < 64; g += 2 {
		copy(data[g*4096:], bytes.Repeat([]byte{byte(g + 1)}, 4096))
	}
	return data
}

func setEntry(f *testimg.File, array testimg.Span, i int, offset int64) {
	binary.LittleEndian.PutUint32(f.At(array)[4*i:], uint32(offset/512))
}

func TestEntriesThatLookSoundAreNotBelieved(t *testing.T) {
	for name, damage := range map[string]func(f *testimg.File, directory testimg.Span, tables []testimg.Span){
		"an empty entry points to another table's grain": func(f *testimg.File, _ testimg.Span, tables []testimg.Span) {
			setEntry(f, tables[0], 1, f.Grains[40].Offset)
		},
		"an entry points to another table's grain": func(f *testimg.File, _ testimg.Span, tables []testimg.Span) {
			setEntry(f, tables[0], 2, f.Grains[40].Offset)
		},
		"an empty entry points far past the end": func(f *testimg.File, _ testimg.Span, tables []testimg.Span) {
			setEntry(f, tables[0], 1, 1<<30)
		},
		"noise points to leaked space": func(f *testimg.File, _ testimg.Span, tables []testimg.Span) {
			harmNoise.apply(rand.New(rand.NewPCG(1, 1)), f.At(tables[0]))
			setEntry(f, tables[0], 1, int64(len(f.Bytes)))
			f.Bytes = append(f.Bytes, bytes.Repeat([]byte{0xee}, 4096)...)
		},
		"an empty directory entry points to a grain that looks like a table": func(f *testimg.File, directory testimg.Span, _ []testimg.Span) {
			leak := f.Grains[0]
			leak.Offset, f.Bytes = int64(len(f.Bytes)), append(f.Bytes, make([]byte, 4096)...)
			setEntry(f, leak, 0, f.Grains[40].Offset)
			setEntry(f, directory, 2, leak.Offset)
		},
	} {
		for _, side := range []string{"primary", "redundant"} {
			data := append(holeyContent(), make([]byte, 4096)...)
			f := testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TableEntries: 32, AbsentTables: true}.Build()
			if side == "primary" {
				damage(f, f.Directory, f.Tables)
			} else {
				damage(f, f.RedundantDirectory, f.RedundantTables)
			}
			t.Run(side+": "+name, func(t *testing.T) {
				plain, salvaged := harmedImage{File: f, data: data}.read(t, t.TempDir(), name)
				wantMended(t)(name, plain, salvaged)
			})
		}
	}
}

func TestAGrainThatOnlyOneCopyKnowsIsNotZerosWhenCutOff(t *testing.T) {
	for side := range 2 {
		data := holeyContent()
		f := testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8}.Build()
		clear(f.At([]testimg.Span{f.Tables[0], f.RedundantTables[0]}[side]))
		f.Bytes = f.Bytes[:f.Grains[10].Offset]
		if plain, _ := (harmedImage{File: f, data: data}).read(t, t.TempDir(), "the cut image"); slices.Index(plain.failed, true) != 10*8 {
			t.Errorf("the first sector that fails is %d, want 80", slices.Index(plain.failed, true))
		}
	}
}

func TestDirectoriesMayShareTheirTables(t *testing.T) {
	data := holeyContent()
	f := testimg.Hosted{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TableEntries: 16}.Build()
	copy(f.At(f.RedundantDirectory), f.At(f.Directory))
	wantDiskReads(t, openToRead(t, f.Write(t, filepath.Join(t.TempDir(), "disk.vmdk")), imgfmt.Options{}), data)
}

func TestMarkersExposeAndSalvageDamagedStreamTables(t *testing.T) {
	// With grains of one sector, tables and directories take several sectors.
	for seed, entries := range []int{2, 16, 512} {
		data := harmContent(uint64(seed))
		f := testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 1, TableEntries: entries}.Build()
		h := harmedImage{File: f, data: data}
		for _, spans := range [][]testimg.Span{f.Tables, {f.Directory, f.Footer}} {
			h.harmEach(t, spans, []harm{harmZero, harmSector, harmNoise}, func(what string, plain, salvaged readOutcome) {
				if plain.whole() || !salvaged.whole() {
					t.Fatalf("%s: read whole %v, salvaged whole %v (%v)", what, plain.whole(), salvaged.whole(), salvaged.refusal)
				}
			})
		}
	}
}

func TestADamagedStreamFooterMisleadsNoRead(t *testing.T) {
	data, dir := holeyContent(), t.TempDir()
	h := harmedImage{File: testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8, TableEntries: 16}.Build(), data: data}
	for bit := range 79 * 8 {
		if bit%8 < 5 && (bit/8%4 == 0 || bit/8 == 77) { // the low bits of each field
			damaged := h.copy()
			damaged.At(h.Footer)[bit/8] ^= 1 << (bit % 8)
			damaged.read(t, dir, fmt.Sprintf("bit %d of the footer flipped", bit))
		}
	}
}

func TestADamagedGrainCostsOnlyItself(t *testing.T) {
	data := holeyContent()
	h := harmedImage{File: testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8}.Build(), data: data}
	h.harmEach(t, h.Grains, []harm{harmZero, harmNoise}, func(what string, plain, salvaged readOutcome) {
		first := slices.Index(plain.failed, true)
		if first < 0 || slices.Contains(plain.failed[first+8:], true) || !slices.Equal(plain.failed, salvaged.failed) {
			t.Fatalf("%s: want one grain to fail, and that one to be lost", what)
		}
	})
}

func TestSalvageBelievesNeitherOfTwoMarkersForOneGrain(t *testing.T) {
	data := holeyContent()
	f := testimg.Stream{Data: data, Descriptor: &testimg.Descriptor{}, GrainSectors: 8}.Build()
	copy(f.At(f.Grains[4]), f.At(f.Grains[20])[:8])
	f.Bytes = f.Bytes[:f.Footer.Offset]
	if _, salvaged := (harmedImage{File: f, data: data}).read(t, t.TempDir(), "the stream"); salvaged.refusal != nil || salvaged.failed[0] {
		t.Errorf("the first grain is lost too (%v)", salvaged.refusal)
	}
}

func harmableImages(data []byte) map[string]harmedImage {
	d := &testimg.Descriptor{}
	return map[string]harmedImage{
		"hosted":          {testimg.Hosted{Data: data, Descriptor: d, GrainSectors: 8, TableEntries: 16, Shuffle: 1}.Build(), data, ""},
		"one directory":   {testimg.Hosted{Data: data, GrainSectors: 8, TableEntries: 16, NoRedundant: true}.Build(), data, "SPARSE"},
		"stream":          {testimg.Stream{Data: data, Descriptor: d, GrainSectors: 8, TableEntries: 16}.Build(), data, ""},
		"directory first": {testimg.Stream{Data: data, Descriptor: d, GrainSectors: 8, TableEntries: 16, DirectoryFirst: true}.Build(), data, ""},
		"COWD":            {testimg.COWD{Data: data, GrainSectors: 8}.Build(), data, "VMFSSPARSE"},
		"SESparse":        {testimg.SESparse{Data: data, Shuffle: 1}.Build(), data, "SESPARSE"},
		"VHD":             {testimg.VHD{Data: data, ID: [16]byte{1}, BlockBytes: 4096, Shuffle: 1}.Build(), data, ""},
	}
}

func TestOverwrittenTablesWithoutACopyFail(t *testing.T) {
	for name, h := range harmableImages(harmContent(5)) {
		spans := []testimg.Span{h.Directory}
		if name != "VHD" { // nothing can tell a sector bitmap from noise
			spans = append(spans, h.Tables...)
		}
		if name != "hosted" {
			t.Run(name, func(t *testing.T) {
				h.harmEach(t, spans, []harm{harmNoise}, func(what string, plain, _ readOutcome) {
					if plain.whole() {
						t.Fatalf("%s: no read fails", what)
					}
				})
			})
		}
	}
}

// In a large file, noise often points somewhere inside it.
func TestNoiseThatPointsIntoTheFileIsNotBelieved(t *testing.T) {
	data := holeyContent()
	for name, span := range map[string]func(*testimg.File) testimg.Span{
		"table":     func(f *testimg.File) testimg.Span { return f.Tables[0] },
		"directory": func(f *testimg.File) testimg.Span { return f.Directory },
	} {
		f := testimg.Hosted{Data: data, GrainSectors: 8, TableEntries: 8, NoRedundant: true}.Build()
		harmNoise.apply(rand.New(rand.NewPCG(1, 1)), f.At(span(f)))
		setEntry(f, span(f), 0, int64(len(f.Bytes)))
		f.Bytes = append(f.Bytes, make([]byte, 4096)...)
		if plain, _ := (harmedImage{f, data, "SPARSE"}).read(t, t.TempDir(), name); plain.refusal != nil || !plain.failed[0] {
			t.Errorf("%s: want an error at the first sector only when it is read (%v)", name, plain.refusal)
		}
	}
}

func TestTruncationCostsOnlyWhatIsCutOff(t *testing.T) {
	for name, h := range harmableImages(harmContent(6)) {
		t.Run(name, func(t *testing.T) {
			rng, dir := rand.New(rand.NewPCG(1, 2)), t.TempDir()
			cuts := []int64{h.Directory.Offset + 2, h.Tables[0].Offset + 6, h.Grains[0].Offset, int64(len(h.Bytes)) - 1, int64(len(h.Bytes)) - 600}
			for range 8 {
				cuts = append(cuts, rng.Int64N(int64(len(h.Bytes))))
			}
			for _, cut := range cuts {
				damaged, what := h.copy(), fmt.Sprintf("cut at %d", cut)
				damaged.Bytes = damaged.Bytes[:cut]
				_, salvaged := damaged.read(t, dir, what)
				for g, grain := range h.Grains {
					if grain.Length > 0 && grain.End() <= cut && (salvaged.refusal != nil || salvaged.failed[g*8]) {
						t.Fatalf("%s: grain %d is in the file but is not salvaged (%v)", what, g, salvaged.refusal)
					}
				}
			}
		})
	}
}

func TestEntriesThatClaimOnePlaceFail(t *testing.T) {
	data := holeyContent()
	f := testimg.VHD{Data: data, BlockBytes: 4096}.Build()
	binary.BigEndian.PutUint32(f.At(f.Directory)[4:], uint32(f.Tables[4].Offset/512))
	plain, salvaged := harmedImage{File: f, data: data}.read(t, t.TempDir(), "two blocks")
	wantSomeReadable(t)("two blocks", plain, salvaged)

	data = append(data, make([]byte, 16<<20)...)
	f = testimg.SESparse{Data: data}.Build()
	copy(f.At(f.Directory)[8:], f.At(f.Directory)[:8])
	d := openToRead(t, harmedImage{f, data, "SESPARSE"}.store(t, t.TempDir()), imgfmt.Options{})
	if _, err := d.ReadAt(make([]byte, 512), 16<<20); err == nil {
		t.Error("a SESparse table is served for two directory entries")
	}
}

func TestADynamicVHDMayKeepStaleLocators(t *testing.T) {
	data := holeyContent()
	f := testimg.VHD{Data: data, BlockBytes: 4096, Locators: []testimg.VHDLocator{{Code: "W2ru", Path: "merged.vhd"}}}.Build()
	binary.BigEndian.PutUint64(f.At(f.Header)[576+16:], uint64(f.Grains[0].Offset))
	testimg.VHDSeal(f.At(f.Header), testimg.VHDHeaderChecksum)
	wantDiskReads(t, openToRead(t, f.Write(t, filepath.Join(t.TempDir(), "disk.vhd")), imgfmt.Options{}), data)
}

func TestASplitVHDWithAShortFileIsNotReadShifted(t *testing.T) {
	data := harmContent(7)
	for _, name := range []string{"disk.vhd", "disk.v01"} {
		dir := t.TempDir()
		path := testimg.VHD{Data: data, ID: [16]byte{1}, BlockBytes: 4096}.Build().WriteSplit(t, filepath.Join(dir, "disk.vhd"), 64<<10)
		if err := os.Truncate(filepath.Join(dir, name), 32<<10); err != nil {
			t.Fatal(err)
		}
		if err := readHarmed(t, name, path, data, false).refusal; err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("got %v, want a refusal that names %s", err, name)
		}
		if salvaged := readHarmed(t, name, path, data, true); salvaged.refusal != nil || salvaged.failed[0] {
			t.Errorf("%s: the start of the disk is not salvaged (%v)", name, salvaged.refusal)
		}
	}
}
