package imgfmt_test

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantRefusal(t *testing.T, path, words string) {
	t.Helper()
	d, err := imgfmt.Open(path, imgfmt.Options{})
	if err == nil {
		_ = d.Close()
	}
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("opening %s gave %v, want a refusal with %q", filepath.Base(path), err, words)
	}
}

func wantProperties(t *testing.T, d *imgfmt.Disk, want ...imgfmt.Property) {
	t.Helper()
	for _, p := range want {
		if got := d.Layers()[0].Properties; !slices.Contains(got, p) {
			t.Errorf("%q is not among the properties %q", p, got)
		}
	}
}

// ewfexport returns the disk as libewf reads it.
func ewfexport(t *testing.T, args ...string) []byte {
	t.Helper()
	out := testenv.Run(t, "ewfexport", append([]string{"-q", "-u", "-t", "-"}, args...)...)
	return bytes.TrimSuffix(out, []byte("ewfexport: SUCCESS\n"))
}

func TestReadsWhatEwfacquireWrites(t *testing.T) {
	data := testimg.Content(1, 2<<20+12288)
	for i, flags := range []string{
		"-f encase6 -c fast -d sha1", "-f encase1 -c fast", "-f encase2 -c none", "-f encase3 -c empty-block", "-f encase4 -c best",
		"-f encase5 -c fast -b 16", "-f encase6 -c none -b 1024", "-f encase7 -c fast -d sha1 -P 4096 -b 32", "-f encase6 -c fast -b 32768",
		"-f linen5 -c fast", "-f linen6 -c fast -d sha1 -m optical -P 2048", "-f linen7 -c none -m removable -M logical",
		"-f ftk -c fast", "-f smart -c none", "-f smart -c fast", "-f ewf -c fast", "-f ewfx -c fast -d sha1",
	} {
		t.Run(flags, func(t *testing.T) {
			if testing.Short() && i > 1 {
				t.Skip("slow")
			}
			segments := testimg.Acquire(t, data, append(strings.Fields(flags), "-S", "1MiB", "-C", "case 7", "-e", "A. Examiner", "-N", "a & b")...)
			d := openToRead(t, segments[0], imgfmt.Options{})
			wantModel(t, d, data, rand.New(rand.NewPCG(uint64(i), 0)))
			wantNoFaults(t, d)
			wantFaultKinds(t, segments[0])
			wantProperties(t, d, imgfmt.Property{Name: "case number", Value: "case 7"}, imgfmt.Property{Name: "examiner", Value: "A. Examiner"},
				imgfmt.Property{Name: "notes", Value: "a & b"}, imgfmt.Property{Name: "stored MD5", Value: fmt.Sprintf("%x", md5.Sum(data))})
			if strings.Contains(flags, "sha1") {
				wantProperties(t, d, imgfmt.Property{Name: "stored SHA-1", Value: fmt.Sprintf("%x", sha1.Sum(data))})
			}
			if last := openToRead(t, segments[len(segments)-1], imgfmt.Options{}); last.Layers()[0].Path != segments[0] {
				t.Errorf("the last segment opens %s", last.Layers()[0].Path)
			}
		})
	}
}

// ewfacquire keeps, and hashes, the bytes after the last whole sector.
func TestE01OfASourceThatEndsInsideASector(t *testing.T) {
	for _, size := range []int{64<<10 + 100, 70<<10 + 100} {
		for _, compression := range []string{"none", "fast"} {
			data := []byte(strings.Repeat("text", size/4))
			d := openToRead(t, testimg.Acquire(t, data, "-c", compression)[0], imgfmt.Options{})
			wantDiskReads(t, d, data[:size-100])
			wantNoFaults(t, d)
		}
	}
}

func TestRandomE01sReadAsTheirModel(t *testing.T) {
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 5))
		e := testimg.EWF{
			Data: testimg.Content(seed, 200<<10+512*rng.IntN(64)), ChunkSectors: drawOne(rng, 1, 3, 16, 64),
			TableChunks: drawOne(rng, 0, 5, 64), SegmentTables: drawOne(rng, 0, 1, 3), NoSizes: seed == 1,
		}
		switch seed {
		case 2: // more segments than two digits count
			e.ChunkSectors, e.TableChunks, e.SegmentTables = 3, 1, 1
		case 3: // a table of several pages
			e.Data, e.ChunkSectors, e.TableChunks = testimg.Content(seed, 4093*512), 1, 0
		}
		segments := e.Write(t)
		wantModel(t, openToRead(t, drawOne(rng, segments...), imgfmt.Options{}), e.Data, rng)
		wantFaultKinds(t, segments[0])
		testimg.WantSame(t, "ewfexport", ewfexport(t, segments[0]), e.Data)
	}
}

func TestE01TablePastTwoGiB(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	const chunkBytes, zeroChunks = 256 << 10, 8190
	data := slices.Concat(make([]byte, chunkBytes), testimg.Content(1, 4*chunkBytes))
	path := testimg.EWF{Data: data, ZeroChunks: zeroChunks, ChunkSectors: chunkBytes / 512}.Write(t)[0]
	got := make([]byte, len(data))
	_, err := openToRead(t, path, imgfmt.Options{}).ReadAt(got, zeroChunks*chunkBytes)
	succeed(t, err)
	testimg.WantSame(t, "the chunks around 2 GiB", got, data)
	exported := ewfexport(t, "-o", fmt.Sprint(zeroChunks*chunkBytes), "-B", fmt.Sprint(len(data)), path)
	testimg.WantSame(t, "ewfexport", exported, data)
}

func TestE01CaseDataAndAcquisitionErrors(t *testing.T) {
	path := testimg.EWF{Data: harmContent(1), Notes: "caf\xe9", Errors: [][2]uint32{{3, 5}, {64, 128}}}.Write(t)[0]
	d := openToRead(t, path, imgfmt.Options{})
	wantProperties(t, d, imgfmt.Property{Name: "notes", Value: "café"}, imgfmt.Property{Name: "acquisition date", Value: "2002-03-04 10:19:59, local time"},
		imgfmt.Property{Name: "acquisition errors (sector+count)", Value: "3+5, 64+128"})
	if warnings := d.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], "133 sectors could not be read") {
		t.Errorf("the warnings are %q", warnings)
	}
	if info := string(testenv.Run(t, "ewfinfo", path)); !strings.Contains(info, "64 - 191") {
		t.Errorf("ewfinfo does not confirm the errors:\n%s", info)
	}
}

func TestE01FaultsThatOnlyACheckFinds(t *testing.T) {
	for kind, want := range map[string]imgfmt.FaultKind{"hash": "checksum", "table2 entries": "redundancy", "table2": "redundancy"} {
		e := testimg.EWF{Data: harmContent(1), Edit: func(edited string, body []byte) {
			if edited == kind {
				body[0]--
			}
		}}
		path := e.Write(t)[0]
		wantDiskReads(t, openToRead(t, path, imgfmt.Options{}), e.Data)
		wantFaultKinds(t, path, want)
	}
}

// sectionsOf returns the descriptors and the bodies of a segment's sections, by type.
func sectionsOf(b []byte) (descriptors, bodies map[string][]testimg.Span) {
	descriptors, bodies = map[string][]testimg.Span{}, map[string][]testimg.Span{}
	for at, next := int64(0), int64(13); len(descriptors["done"]) == 0; {
		at, next = next, int64(binary.LittleEndian.Uint64(b[next+16:]))
		kind := strings.TrimRight(string(b[at:at+16]), "\x00")
		descriptors[kind] = append(descriptors[kind], testimg.Span{Offset: at, Length: 76})
		bodies[kind] = append(bodies[kind], testimg.Span{Offset: at + 76, Length: max(next-at-76, 0)})
	}
	return descriptors, bodies
}

func TestADamagedE01GivesNoWrongByte(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	data := testimg.Content(2, 96<<10+1536)
	load := func(segments []string) (h harmedImage, descriptors, bodies map[string][]testimg.Span) {
		b, err := os.ReadFile(segments[0])
		succeed(t, err)
		descriptors, bodies = sectionsOf(b)
		return harmedImage{File: &testimg.File{Bytes: b}, data: data}, descriptors, bodies
	}
	harms := []harm{harmBit, harmZero, harmOnes, harmNoise}
	noticed := func(what string, plain, _ readOutcome) {
		if plain.refusal != nil || plain.whole() {
			t.Fatalf("%s: want only reads to fail (%v)", what, plain.refusal)
		}
	}

	h, _, bodies := load(testimg.Acquire(t, data, "-f", "encase6", "-c", "fast", "-b", "16"))
	for _, kind := range []string{"table", "volume", "header2", "hash"} {
		h.harmEach(t, bodies[kind], harms, wantMended(t))
	}
	h.harmEach(t, bodies["sectors"], []harm{harmBit, harmSector}, noticed)

	h, descriptors, bodies := load(testimg.EWF{Data: data, ChunkSectors: 8, TableChunks: 7}.Write(t))
	h.harmEach(t, bodies["table2"], harms, func(what string, plain, _ readOutcome) {
		if !plain.whole() {
			t.Fatalf("%s: the first copy should do (%v)", what, plain.refusal)
		}
	})
	for _, kind := range []string{"sectors", "table", "table2", "hash", "done"} {
		h.harmEach(t, descriptors[kind][len(descriptors[kind])/2:], harms, wantSomeReadable(t))
	}
	both := testimg.Span{Offset: bodies["table"][1].Offset, Length: bodies["table2"][1].End() - bodies["table"][1].Offset}
	h.harmEach(t, []testimg.Span{both}, harms[1:], noticed)
	for cut := 0; cut < len(h.Bytes); cut += len(h.Bytes) / 9 {
		short := h.copy()
		short.Bytes = short.Bytes[:cut]
		if plain, _ := short.read(t, t.TempDir(), fmt.Sprint("cut at ", cut)); cut > 0 && plain.refusal != nil {
			t.Errorf("cut at %d: %v", cut, plain.refusal)
		}
	}

	// SMART's table has no second copy and no checksum.
	h, _, bodies = load(testimg.Acquire(t, data, "-f", "smart", "-c", "fast"))
	entries := testimg.Span{Offset: bodies["table"][0].Offset + 24, Length: 16}
	for from := range 4 {
		for to := range 4 {
			if damaged := h.copy(); from != to {
				copy(damaged.At(entries)[4*to:][:4], h.At(entries)[4*from:])
				plain, salvaged := damaged.read(t, t.TempDir(), fmt.Sprintf("entry %d as %d", to, from))
				noticed("a copied entry", plain, salvaged)
			}
		}
	}
}

// lostParts salvages a disk of equal parts, and returns the numbers of those that it lacks.
func lostParts(t *testing.T, path string, data []byte, partBytes int) (lost []int) {
	t.Helper()
	o := readHarmed(t, path, path, data, true)
	succeed(t, o.refusal)
	for sector, failed := range o.failed {
		if failed {
			lost = append(lost, 1+sector*512/partBytes)
		}
	}
	return slices.Compact(lost)
}

func TestMissingE01Segments(t *testing.T) {
	const segmentBytes = 8192
	e := testimg.EWF{Data: testimg.Content(3, 6*segmentBytes-512), ChunkSectors: 4, TableChunks: 2, SegmentTables: 2}
	for _, c := range []struct{ removed, lost []int }{
		{[]int{1}, []int{1}}, {[]int{3}, []int{3}}, {[]int{6}, []int{6}}, {[]int{2, 3}, []int{2, 3}},
		// Nothing says where a segment between two gaps belongs.
		{[]int{2, 4}, []int{2, 3, 4}}, {[]int{3, 6}, []int{3, 4, 5, 6}},
	} {
		segments := e.Write(t)
		for _, number := range c.removed {
			succeed(t, os.Remove(segments[number-1]))
		}
		wantRefusal(t, segments[4], fmt.Sprintf("its segment disk.E%02d is missing", c.removed[0]))
		wantFaultKinds(t, segments[4], "unreadable")
		if lost := lostParts(t, segments[4], e.Data, segmentBytes); !slices.Equal(lost, c.lost) {
			t.Errorf("without the segments %v, those of %v are lost", c.removed, lost)
		}
	}

	segments := e.Write(t)
	succeed(t, os.Truncate(segments[2], 2000))
	if o := readHarmed(t, "a cut segment", segments[0], e.Data, false); o.refusal != nil || !o.failed[2*16] || o.failed[2*16-1] || o.failed[3*16] {
		t.Errorf("a cut segment should cost only its own sectors: %v, %v", o.refusal, o.failed)
	}
	succeed(t, os.Rename(segments[3], segments[2]))
	wantRefusal(t, segments[0], "this is segment 4, but is named as segment 3")
}

func TestE01SegmentOfAnotherImage(t *testing.T) {
	mixed := func(identified bool) string {
		var sets [2][]string
		for i := range sets {
			sets[i] = testimg.EWF{Data: harmContent(uint64(i)), TableChunks: 5, SegmentTables: 1, Edit: func(kind string, body []byte) {
				if identified && (kind == "volume" || kind == "data") {
					body[64] = byte(1 + i)
				}
			}}.Write(t)
		}
		succeed(t, os.Rename(sets[1][1], sets[0][1]))
		return sets[0][0]
	}
	wantRefusal(t, mixed(true), "this segment is of another image")
	// FTK Imager writes no set identifier, and then only the hash can tell.
	wantFaultKinds(t, mixed(false), "checksum")
}

func TestE01WithTheWrongNumberOfChunks(t *testing.T) {
	data := testimg.Content(1, 4*32768)
	claiming := func(chunks uint32) string {
		return testimg.EWF{Data: data, Edit: func(kind string, body []byte) {
			if kind == "volume" {
				binary.LittleEndian.PutUint32(body[4:], chunks)
				binary.LittleEndian.PutUint32(body[16:], chunks*64)
			}
		}}.Write(t)[0]
	}
	wantRefusal(t, claiming(3), "its tables have 4 chunks, but the disk has 3")
	if o := readHarmed(t, "a stopped acquisition", claiming(5), append(data, make([]byte, 32768)...), false); slices.Index(o.failed, true) != 4*64 {
		t.Errorf("only the chunk that was never acquired should fail: %v", o.refusal)
	}
}

func TestE01sRelativesAreRefusedByName(t *testing.T) {
	for name, signature := range map[string]string{
		"Ex01": "EVF2\r\n\x81\x00", "L01": "LVF\t\r\n\xff\x00", "Lx01": "LEF2\r\n\x81\x00", "AD encryption": "ADCRYPT\x00",
	} {
		path := (&testimg.File{Bytes: append([]byte(signature), make([]byte, 2000)...)}).Write(t, filepath.Join(t.TempDir(), "image.E01"))
		wantRefusal(t, path, name)
		if _, err := imgfmt.Open(path, imgfmt.Options{}); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}
