package testimg

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"hash/adler32"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Acquire has ewfacquire, with any flags, write content into a new folder. It
// returns the segments in order.
func Acquire(t testing.TB, content []byte, flags ...string) []string {
	t.Helper()
	raw, stem := (&File{Bytes: content}).Write(t, filepath.Join(t.TempDir(), "source.raw")), filepath.Join(t.TempDir(), "disk")
	testenv.Run(t, "ewfacquire", slices.Concat([]string{"-q", "-u", "-t", stem}, flags, []string{raw})...)
	segments, err := filepath.Glob(stem + ".*")
	if err != nil {
		t.Fatal(err)
	}
	return segments
}

// EWF describes an E01 image, for what ewfacquire cannot be made to write.
type EWF struct {
	Data []byte
	// ZeroChunks come before Data. They are not compressed, and are holes in the file.
	ZeroChunks int
	// The defaults are 64 sectors, and one table in one segment.
	ChunkSectors, TableChunks, SegmentTables int
	Notes                                    string
	// Errors are the first sectors and the counts of what could not be acquired.
	Errors [][2]uint32
	// NoSizes leaves the sections' sizes zero, as Expert Witness 1.35 does.
	NoSizes bool
	// Edit may change a section's body before it gets its checksum.
	Edit func(kind string, body []byte)
}

// Write makes disk.E01 and on in a new folder, and returns their paths.
func (e EWF) Write(t testing.TB) (paths []string) {
	t.Helper()
	dir := t.TempDir()
	e.Build(func(name string) io.WriterAt {
		f, err := os.Create(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = f.Close() })
		paths = append(paths, f.Name())
		return f
	})
	return paths
}

// Build writes each segment to what create returns for its name.
func (e EWF) Build(create func(name string) io.WriterAt) {
	e.ChunkSectors = cmp.Or(e.ChunkSectors, 64)
	chunks := append(make([][]byte, e.ZeroChunks), slices.Collect(slices.Chunk(e.Data, e.ChunkSectors*sectorBytes))...)
	tables := slices.Collect(slices.Chunk(chunks, cmp.Or(e.TableChunks, math.MaxInt32)))
	w := ewfWriter{EWF: e}
	for group := range slices.Chunk(tables, cmp.Or(e.SegmentTables, math.MaxInt32)) {
		if w.number++; w.number > 1 {
			w.descriptor("next", 0)
		}
		w.file, w.at = create("disk."+w.nextExtension()), 0
		w.put(append(binary.LittleEndian.AppendUint16([]byte("EVF\t\r\n\xff\x00\x01"), uint16(w.number)), 0, 0))
		if w.number == 1 {
			w.section("header", w.deflate([]byte("1\r\nmain\r\nc\tt\tm\r\n42\t"+e.Notes+"\t2002 3 4 10 19 59\r\n\r\n")))
			w.volume("volume", len(chunks))
		} else {
			w.volume("data", len(chunks))
		}
		for _, table := range group {
			w.table(table)
		}
	}
	if len(e.Errors) > 0 {
		header, _ := binary.Append(make([]byte, 0, 516), binary.LittleEndian, uint32(len(e.Errors)))
		entries, _ := binary.Append(nil, binary.LittleEndian, e.Errors)
		w.section("error2", w.seal("error2", header[:516]), w.seal("", entries))
	}
	if sum := md5.Sum(e.Data); e.ZeroChunks == 0 {
		w.section("hash", w.seal("hash", append(sum[:], make([]byte, 16)...)))
	}
	w.descriptor("done", 0)
}

type ewfWriter struct {
	EWF
	file      io.WriterAt
	at        int64
	number    int
	extension []byte
	deflater  *zlib.Writer
}

func (w *ewfWriter) nextExtension() string {
	switch {
	case w.number == 100:
		w.extension = []byte("EAA")
	case w.number < 100 || len(w.extension) > 3 || string(w.extension) == "ZZZ":
		w.extension = fmt.Appendf(nil, "E%02d", w.number)
	default:
		i := 2
		for ; w.extension[i] == 'Z'; i-- {
			w.extension[i] = 'A'
		}
		w.extension[i]++
	}
	return string(w.extension)
}

func (w *ewfWriter) put(b []byte) {
	if _, err := w.file.WriteAt(b, w.at); err != nil {
		panic(err)
	}
	w.at += int64(len(b))
}

func (w *ewfWriter) deflate(b []byte) []byte {
	var packed bytes.Buffer
	if w.deflater == nil {
		w.deflater = zlib.NewWriter(nil)
	}
	w.deflater.Reset(&packed)
	_, _ = w.deflater.Write(b)
	_ = w.deflater.Close()
	return packed.Bytes()
}

func (w *ewfWriter) seal(kind string, b []byte) []byte {
	if b = slices.Clone(b); w.Edit != nil && kind != "" {
		w.Edit(kind, b)
	}
	return binary.LittleEndian.AppendUint32(b, adler32.Checksum(b))
}

func (w *ewfWriter) descriptor(kind string, size int64) {
	b := make([]byte, 72)
	copy(b, kind)
	if binary.LittleEndian.PutUint64(b[16:], uint64(w.at+size)); !w.NoSizes {
		binary.LittleEndian.PutUint64(b[24:], uint64(size))
	}
	w.put(w.seal(kind+" descriptor", b))
}

func (w *ewfWriter) section(kind string, parts ...[]byte) {
	body := slices.Concat(parts...)
	w.descriptor(kind, 76+int64(len(body)))
	w.put(body)
}

func (w *ewfWriter) volume(kind string, chunks int) {
	b := make([]byte, 1048)
	for i, value := range []int{1, chunks, w.ChunkSectors, sectorBytes, w.ZeroChunks*w.ChunkSectors + len(w.Data)/sectorBytes} {
		binary.LittleEndian.PutUint32(b[4*i:], uint32(value))
	}
	w.section(kind, w.seal(kind, b))
}

// table writes chunks and both copies of their table. As EnCase 6.7 does, it goes
// on past 2 GiB with offsets of 32 bits and no compression.
func (w *ewfWriter) table(chunks [][]byte) {
	const compressed = 1 << 31
	base := w.at
	w.at += 76
	var entries []byte
	for _, chunk := range chunks {
		entry := uint32(w.at - base)
		if chunk == nil {
			size := w.ChunkSectors * sectorBytes
			w.at += int64(size)
			w.put(binary.LittleEndian.AppendUint32(nil, uint32(size%65521)<<16|1))
		} else if len(chunk) > sectorBytes && entry < compressed && chunk[0]%4 != 3 {
			w.put(w.deflate(chunk))
			entry |= compressed
		} else {
			w.put(w.seal("", chunk))
		}
		entries = binary.LittleEndian.AppendUint32(entries, entry)
	}
	end := w.at
	w.at = base
	w.descriptor("sectors", end-base)
	w.at = end
	header := make([]byte, 20)
	binary.LittleEndian.PutUint32(header, uint32(len(chunks)))
	binary.LittleEndian.PutUint64(header[8:], uint64(base))
	for _, kind := range []string{"table", "table2"} {
		w.section(kind, w.seal(kind, header), w.seal(kind+" entries", entries))
	}
}
