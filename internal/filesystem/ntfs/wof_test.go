package ntfs

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lzx"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// wimlibOptions is indexed by the number of the WOF algorithm.
var wimlibOptions = [][]string{
	{"--compress=xpress", "--chunk-size=4096"}, {"--compress=lzx", "--chunk-size=32768"},
	{"--compress=xpress:80", "--chunk-size=8192"}, {"--compress=xpress:20", "--chunk-size=16384"},
}

var wimResource = regexp.MustCompile(`Uncompressed size += (\d+) bytes\nCompressed size += (\d+) bytes\nOffset in WIM += (\d+) bytes`)

// compressWithWimlib returns WofCompressedData, which is just what a WIM archive has for a file.
func compressWithWimlib(t testing.TB, algorithm int, content []byte) []byte {
	t.Helper()
	dir, archive := t.TempDir(), filepath.Join(t.TempDir(), "a.wim")
	must(t, os.WriteFile(filepath.Join(dir, "file"), content, 0o600))
	testenv.Run(t, "wimlib-imagex", append([]string{"capture", dir, archive}, wimlibOptions[algorithm]...)...)
	wim, err := os.ReadFile(archive)
	must(t, err)
	for _, found := range wimResource.FindAllStringSubmatch(string(testenv.Run(t, "wimlib-imagex", "info", "--blobs", archive)), -1) {
		if found[1] == strconv.Itoa(len(content)) {
			size, _ := strconv.Atoi(found[2])
			off, _ := strconv.Atoi(found[3])
			return wim[off:][:size]
		}
	}
	t.Fatal("the archive lacks the file")
	return nil
}

func (m mounted) writeWOF(name string, algorithm int, size int64, stored []byte) {
	m.t.Helper()
	m.hole(name, size)
	m.write(name+":WofCompressedData", stored)
	m.setReparse(name, tagWOF, pack(1, providerFile, 1, uint32(algorithm)))
}

// program returns bytes with x86 calls to all kinds of targets, and aligned records.
func program(size int) (b []byte) {
	random := rand.New(rand.NewPCG(7, 8))
	records := noise(4096)
	for len(b) < size {
		targets := []int{-len(b) % (32 << 10), random.IntN(70_000) - 35_000, 12_000_000 - random.IntN(40_000), int(random.Int32())}
		b = le.AppendUint32(append(b, 0x90, 0x48, 0x89, 0xe8), uint32(targets[random.IntN(len(targets))]))
		b = append(b, records[random.IntN(250)*16:][:16]...)
	}
	return b[:size]
}

func TestWOF(t *testing.T) {
	contents := [][]byte{
		prose(900), prose(64 << 10), prose(64<<10 + 1), program(100_003),
		slices.Concat(make([]byte, 70_000), noise(70_000), bytes.Repeat([]byte("abc"), 200), prose(30_000)),
	}
	files := map[string][]byte{}
	image := build(t, func(m mounted) {
		for algorithm := range wimlibOptions {
			for i, content := range contents {
				name := fmt.Sprint(algorithm, "-", i)
				files[name] = content
				m.writeWOF(name, algorithm, int64(len(content)), compressWithWimlib(t, algorithm, content))
			}
		}
	})
	d := load(t, image)
	fsys := d.open()
	for name, content := range files {
		wantContent(t, fsys, name, content)
		n := find(t, fsys, name)
		if attributes, err := n.Attributes(); err != nil || len(attributes) > 0 || n.stat.Allocated == 0 || n.stat.Allocated >= n.stat.Size {
			t.Errorf("%s takes %d bytes, and has the attributes %v (%v)", name, n.stat.Allocated, attributes, err)
		}
	}

	d.bytes[d.place("0-1:WofCompressedData", 3)] = 0x7f
	clear(d.bytes[d.place("1-1:WofCompressedData", 0)+4:][:512])
	fsys = d.open()
	wantFailure(t, fsys, "0-1", filesystem.ErrDamaged, "misplaces chunk 0")
	wantFailure(t, fsys, "1-1", filesystem.ErrDamaged, "corrupt")
}

func TestWOFOver4GiBHasAWideTable(t *testing.T) {
	// Only the last chunk is read, so one byte stands in for each of the others.
	const others = 1 << 32 / lzx.ChunkBytes
	var table []byte
	for chunk := range uint64(others) {
		table = le.AppendUint64(table, chunk+1)
	}
	last := prose(5000)
	stored := slices.Concat(table, make([]byte, others), compressWithWimlib(t, 1, last))
	fsys := load(t, build(t, func(m mounted) { m.writeWOF("large", 1, 1<<32+int64(len(last)), stored) })).open()
	content, err := fscheck.Content(find(t, fsys, "large"))
	must(t, err)
	got := make([]byte, len(last))
	if err := rangemap.ReadFull(content, got, 1<<32); err != nil || !bytes.Equal(got, last) {
		t.Errorf("it ends in %.40q (%v)", got, err)
	}
}

// A sparse table costs an image nothing, so a search for holes must not visit each unit.
func TestWOFIsOneRangeOfData(t *testing.T) {
	const size = 1 << 46
	fsys := load(t, build(t, func(m mounted) {
		m.hole("vast", size)
		appendAt(m, "vast:WofCompressedData", size/lzx.ChunkBytes*9, []byte{1})
		m.setReparse("vast", tagWOF, pack[uint32](1, providerFile, 1, 1))
	})).open()
	content, err := fscheck.Content(find(t, fsys, "vast"))
	must(t, err)
	for start, length := range content.DataRanges(0, size) {
		if start != 0 || length != size {
			t.Fatalf("it has a range of %d bytes at %d", length, start)
		}
	}
	wantError(t, "reading", rangemap.ReadFull(content, make([]byte, 1), 0), filesystem.ErrDamaged, "misplaces chunk 0")
}
