package imgfmt_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// wantFaultKinds checks which kinds of fault an image has.
func wantFaultKinds(t *testing.T, path string, want ...imgfmt.FaultKind) {
	t.Helper()
	faults, err := imgfmt.Check(t.Context(), path, imgfmt.CheckOptions{})
	var got []imgfmt.FaultKind
	for _, f := range faults {
		got = append(got, f.Kind)
	}
	if slices.Sort(got); err != nil || !slices.Equal(slices.Compact(got), want) {
		t.Errorf("check gave %+v and %v, want faults of the kinds %q", faults, err, want)
	}
}

// wantModel holds every way of reading a disk against its content.
func wantModel(t *testing.T, d *imgfmt.Disk, data []byte, rng *rand.Rand) {
	t.Helper()
	l := modelLink{path: d.Name(), data: data, forbidden: make([]bool, len(data)/512)}
	wantDiskReads(t, d, data)
	l.wantRandomReads(t, d, rng)
	off := rng.Int64N(d.Size())
	l.wantExtents(t, d, off, d.Size()-off)
	l.wantDataRanges(t, d, off, d.Size()-off)
	l.wantBorrowed(t, d, off, d.Size()-off)
}

func TestReadsQemusQCOW2AndVDI(t *testing.T) {
	data := testimg.Content(1, 2<<20+1536)
	for _, flags := range []string{
		"qcow2 -o compat=0.10", "qcow2 -o compat=0.10 -c", "qcow2 -o cluster_size=512,refcount_bits=1", "qcow2 -o cluster_size=512 -c",
		"qcow2 -o cluster_size=2M,refcount_bits=64", "qcow2 -o cluster_size=2M -c", "qcow2 -o cluster_size=4k,refcount_bits=4,lazy_refcounts=on",
		"qcow2 -o compression_type=zstd -c", "qcow2 -o compression_type=zstd,cluster_size=2M -c", "qcow2 -o compression_type=zstd,cluster_size=1k,refcount_bits=8 -c",
		"qcow2 -o extended_l2=on,cluster_size=16k", "qcow2 -o extended_l2=on -c", "qcow2 -o extended_l2=on,preallocation=metadata",
		"qcow2 -o preallocation=metadata", "qcow2 -o preallocation=falloc,refcount_bits=32", "qcow2 -S 0",
		"qcow2 -o data_file=data", "qcow2 -o data_file=data,data_file_raw=on", "qcow2 -o data_file=data,extended_l2=on",
		"vdi -o static=off", "vdi -o static=on",
	} {
		t.Run(flags, func(t *testing.T) {
			t.Chdir(t.TempDir())
			(&testimg.File{Bytes: data}).Write(t, "source")
			testenv.Run(t, "qemu-img", strings.Fields("convert -f raw -O "+flags+" source disk.img")...)
			d := openToRead(t, "disk.img", imgfmt.Options{})
			if got := d.Layers()[0].Format; string(got) != strings.Fields(flags)[0] {
				t.Errorf("the format is %s", got)
			}
			wantModel(t, d, data, rand.New(rand.NewPCG(1, 1)))
			wantNoFaults(t, d)
			wantFaultKinds(t, "disk.img")
		})
	}
}

// scribble has qemu change an image in every way that it can, and returns its content.
func scribble(t *testing.T, rng *rand.Rand, path string, before []byte) []byte {
	data, args := bytes.Clone(before), []string{"-f", "qcow2"}
	for range 12 {
		unit := drawOne(rng, 512, 4096, 64<<10)
		off := rng.IntN(len(data)/unit) * unit
		length, value := min(len(data)-off, (1+rng.IntN(5))*unit), 1+rng.IntN(255)
		command := drawOne(rng, "-z", "-z -u", fmt.Sprint("-P ", value), fmt.Sprint("-P ", value))
		if strings.HasPrefix(command, "-z") {
			value = 0
		}
		args = append(args, "-c", fmt.Sprint("write ", command, " ", off, " ", length))
		copy(data[off:], bytes.Repeat([]byte{byte(value)}, length))
	}
	testenv.Run(t, "qemu-io", append(args, "--cache=unsafe", path)...)
	return data
}

func TestRandomQCOW2ChainsReadAsTheirModel(t *testing.T) {
	bases := []string{"raw", "qcow2", "vdi", "vmdk", "vpc", "vhdx"}
	options := []string{"compat=0.10", "cluster_size=512", "cluster_size=4k", "extended_l2=on,cluster_size=16k", "extended_l2=on", "compat=1.1"}
	seeds := uint64(12)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng, dir, format := rand.New(rand.NewPCG(seed, 3)), t.TempDir(), bases[seed%uint64(len(bases))]
			path, data := filepath.Join(dir, "layer0"), testimg.Content(seed, 768<<10)
			testimg.Convert(t, path, data, format, "")
			// Each layer's snapshots come before its present state.
			states := [][][]byte{{data}}
			for level := 1; level <= 2; level++ {
				parent, size := filepath.Base(path), len(data)+drawOne(rng, -100<<10, 0, 200<<10+512)
				path, data = filepath.Join(dir, fmt.Sprint("layer", level)), append(bytes.Clone(data), make([]byte, 1<<20)...)[:size]
				testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "-o", drawOne(rng, options...), "-F", format, "-b", parent, path, fmt.Sprint(size))
				format, data = "qcow2", scribble(t, rng, path, data)
				own := [][]byte{data}
				for snapshot := range rng.IntN(3) {
					testenv.Run(t, "qemu-img", "snapshot", "-c", fmt.Sprint("state ", snapshot), path)
					data = scribble(t, rng, path, data)
					own = append(own, data)
				}
				states = append(states, own)
			}

			d := openToRead(t, path, imgfmt.Options{Cache: imgfmt.NewCache(drawOne[int64](rng, 0, 64<<20)), Salvage: seed%4 == 0})
			wantNoFaults(t, d)
			wantFaultKinds(t, path)
			for _, own := range slices.Backward(states) {
				wantModel(t, d, own[len(own)-1], rng)
				if len(d.Snapshots()) != len(own)-1 {
					t.Fatalf("%s has the snapshots %v, want %d", d.Name(), d.Snapshots(), len(own)-1)
				}
				for i, s := range d.Snapshots() {
					wantModel(t, openSnapshot(t, s, fmt.Sprint("state ", i)), own[i], rng)
				}
				d = d.Parent()
			}
		})
	}
}

func openSnapshot(t *testing.T, s imgfmt.Snapshot, name string) *imgfmt.Disk {
	t.Helper()
	d, err := s.Open()
	if err != nil {
		t.Fatal(err)
	}
	if s.Name != name || d.Name() != name || time.Since(s.Created).Abs() > 24*time.Hour || d.Writable() || d.Close() != nil {
		t.Errorf("the snapshot is %q of %v, want %q of today, read-only", s.Name, s.Created, name)
	}
	return d
}

func TestAQCOW2SnapshotKeepsItsSize(t *testing.T) {
	data := holeyContent()
	path := testimg.QCOW2(t, data, "-o", "cluster_size=512").Write(t, filepath.Join(t.TempDir(), "disk"))
	testenv.Run(t, "qemu-img", "snapshot", "-c", "small", path)
	testenv.Run(t, "qemu-img", "resize", path, "4M")
	testenv.Run(t, "qemu-img", "bitmap", "--add", "-g", "512", path, "changes")
	testenv.Run(t, "qemu-io", "-c", "write 3M 4k", path)
	wantDiskReads(t, openSnapshot(t, openToRead(t, path, imgfmt.Options{}).Snapshots()[0], "small"), data)
	wantFaultKinds(t, path)
}

func TestDamagedQCOW2TablesGiveNoWrongByte(t *testing.T) {
	data := harmContent(5)
	for _, flags := range []string{"-o cluster_size=1k", "-o cluster_size=1k,compat=0.10", "-o cluster_size=16k,extended_l2=on", "-o cluster_size=4k -c"} {
		t.Run(flags, func(t *testing.T) {
			h := harmedImage{File: testimg.QCOW2(t, data, strings.Fields(flags)...), data: data}
			h.harmEach(t, append(h.Tables, h.Directory), []harm{harmNoise, harmOnes}, func(what string, plain, _ readOutcome) {
				if plain.refusal != nil || plain.whole() {
					t.Fatalf("%s: want only reads to fail (%v)", what, plain.refusal)
				}
			})
			rng, dir := rand.New(rand.NewPCG(1, 2)), t.TempDir()
			for _, cut := range []int64{50, 200, h.Directory.Offset + 4, h.Tables[0].Offset + 20, rng.Int64N(int64(len(h.Bytes))), int64(len(h.Bytes)) * 3 / 4} {
				damaged, what := h.copy(), fmt.Sprintf("cut at %d", cut)
				damaged.Bytes = damaged.Bytes[:cut]
				plain, _ := damaged.read(t, dir, what)
				if plain.whole() {
					t.Fatalf("%s: no read fails", what)
				}
				for g, grain := range h.Grains {
					if grain.Length > 0 && grain.End() <= cut && plain.failed[int64(g)*grain.Length/512] {
						t.Fatalf("%s: cluster %d is in the file but fails", what, g)
					}
				}
			}
		})
	}
}

func TestQCOW2FaultsAreFoundAndContained(t *testing.T) {
	be, data := binary.BigEndian, holeyContent()
	sound := harmedImage{File: testimg.QCOW2(t, data, "-o", "cluster_size=1k"), data: data}
	point := func(table testimg.Span, i int, to int64) func([]byte) {
		return func(b []byte) { be.PutUint64(b[table.Offset+int64(8*i):], 1<<63|uint64(to)) }
	}
	refcounts := int64(be.Uint64(sound.Bytes[be.Uint64(sound.Bytes[48:]):]))
	for name, c := range map[string]struct {
		damage  func([]byte)
		failed  int // sectors, from the first
		warning string
		kinds   []imgfmt.FaultKind
	}{
		"dirty":                {func(b []byte) { b[79] |= 1; clear(b[refcounts:][:1024]) }, 0, "marked dirty", []imgfmt.FaultKind{"unclean"}},
		"corrupt":              {func(b []byte) { b[79] |= 2 }, 0, "marked the image corrupt", []imgfmt.FaultKind{"unreadable"}},
		"a refcount too high":  {func(b []byte) { b[refcounts+1]++ }, 0, "", []imgfmt.FaultKind{"leak"}},
		"a refcount too low":   {func(b []byte) { b[refcounts+1]-- }, 0, "", []imgfmt.FaultKind{"redundancy"}},
		"no snapshot table":    {func(b []byte) { b[63] = 2 }, 0, "2 of 2 snapshots are left out", []imgfmt.FaultKind{"unreadable"}},
		"data in an L2 table":  {point(sound.Tables[0], 0, sound.Tables[1].Offset), 2, "", []imgfmt.FaultKind{"overlap", "unreadable"}},
		"data in refcounts":    {point(sound.Tables[0], 0, refcounts), 2, "", []imgfmt.FaultKind{"overlap", "unreadable"}},
		"data past the end":    {point(sound.Tables[0], 0, 1<<40), 2, "", []imgfmt.FaultKind{"unreadable"}},
		"data out of line":     {point(sound.Tables[0], 0, sound.Grains[0].Offset+512), 2, "", []imgfmt.FaultKind{"unreadable"}},
		"an L2 table in L1":    {point(sound.Directory, 0, sound.Directory.Offset), 256, "", []imgfmt.FaultKind{"overlap", "unreadable"}},
		"an L2 table for both": {point(sound.Directory, 0, sound.Tables[1].Offset), 512, "", []imgfmt.FaultKind{"overlap", "unreadable"}},
	} {
		t.Run(name, func(t *testing.T) {
			h, dir := sound.copy(), t.TempDir()
			c.damage(h.Bytes)
			plain, _ := h.read(t, dir, name)
			if plain.refusal != nil || slices.Contains(plain.failed[:c.failed], false) || slices.Contains(plain.failed[c.failed:], true) {
				t.Errorf("want just the first %d sectors to fail (%v)", c.failed, plain.refusal)
			}
			if said := strings.Join(plain.warnings, "\n"); !strings.Contains(said, c.warning) || c.warning == "" && said != "" {
				t.Errorf("the warnings are %q, want %q", said, c.warning)
			}
			wantFaultKinds(t, h.store(t, dir), c.kinds...)
		})
	}
}

func TestADamagedCompressedClusterCostsOnlyItself(t *testing.T) {
	data := holeyContent()
	for _, method := range []string{"zlib", "zstd"} {
		h, dir := harmedImage{File: testimg.QCOW2(t, data, "-c", "-o", "cluster_size=4k,compression_type="+method), data: data}, t.TempDir()
		first := binary.BigEndian.Uint64(h.At(h.Tables[0])) & (1<<40 - 1)
		h.Bytes[first] = 0xff
		plain, salvaged := h.read(t, dir, method)
		if slices.Index(plain.failed, false) != 8 || slices.Contains(plain.failed[8:], true) || !slices.Equal(plain.failed, salvaged.failed) {
			t.Errorf("%s: want the first cluster to fail, and that one to be lost", method)
		}
		wantFaultKinds(t, h.store(t, dir), "unreadable")
	}
}
