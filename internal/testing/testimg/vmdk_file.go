package testimg

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"os"
	"testing"
)

// The VMDK and VHD builders share one model. Data is what the disk must read as
// and Below what its parent reads as: nil for none, and zeros past its end. A
// builder stores just what differs. Both are whole sectors.

const sectorBytes = 512

// Span is a range of bytes in a file. The zero Span stands for what is absent.
type Span struct{ Offset, Length int64 }

// End returns the offset after the span.
func (s Span) End() int64 { return s.Offset + s.Length }

func (s Span) sector() uint32 { return uint32(s.Offset / sectorBytes) }

// File is a built file, and where its structures landed.
type File struct {
	Bytes []byte
	// Header is a VMDK's sparse header or a VHD's dynamic header.
	Header, Descriptor Span
	// Directory is the grain directory or the BAT.
	Directory, RedundantDirectory Span
	// Tables are grain tables, or a VHD's sector bitmaps, by number.
	Tables, RedundantTables []Span
	// Grains are grains or blocks, by number. In a stream each starts at its marker.
	Grains             []Span
	Footer, FooterCopy Span
	Locators           []Span
}

// At returns the bytes of a span. Changing them changes the file.
func (f *File) At(s Span) []byte { return f.Bytes[s.Offset:s.End()] }

// Write stores the file at path, which it returns.
func (f *File) Write(t testing.TB, path string) string {
	t.Helper()
	if err := os.WriteFile(path, f.Bytes, 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

// add appends data, padded to a sector.
func (f *File) add(data []byte) Span {
	s := Span{int64(len(f.Bytes)), int64(len(data))}
	f.Bytes = append(f.Bytes, data...)
	f.align(sectorBytes)
	return s
}

func (f *File) reserve(size int) Span { return f.add(make([]byte, size)) }

func (f *File) align(unit int) { f.Bytes = append(f.Bytes, make([]byte, -len(f.Bytes)&(unit-1))...) }

func (f *File) put32(array Span, index int, entry uint32) {
	binary.LittleEndian.PutUint32(f.At(array)[4*index:], entry)
}

// Changed returns size bytes that a child of below could read as: scattered
// sectors and longer stretches are rewritten or zeroed.
func Changed(seed uint64, below []byte, size int) []byte {
	rng, data, fresh := rand.New(rand.NewPCG(seed, 1)), window(below, 0, size), Content(seed, size)
	for turn := range 24 {
		longest := 12
		if turn < 4 {
			longest = 1 + size/sectorBytes/4
		}
		from := rng.IntN(size/sectorBytes) * sectorBytes
		to := min(size, from+(1+rng.IntN(longest))*sectorBytes)
		if turn%4 == 3 {
			clear(data[from:to])
		} else {
			copy(data[from:to], fresh[from:])
			data[from]++
		}
	}
	return data
}

// window copies size bytes of data from off, with zeros past its end.
func window(data []byte, off, size int) []byte {
	b := make([]byte, size)
	copy(b, data[min(off, len(data)):])
	return b
}

// differing returns the numbers of the units in which data differs from below,
// shuffled unless the seed is 0.
func differing(data, below []byte, unit int, seed uint64) (numbers []int) {
	for off := 0; off < len(data); off += unit {
		own := data[off:min(off+unit, len(data))]
		if !bytes.Equal(own, window(below, off, len(own))) {
			numbers = append(numbers, off/unit)
		}
	}
	if seed != 0 {
		rand.New(rand.NewPCG(seed, 2)).Shuffle(len(numbers), func(i, j int) { numbers[i], numbers[j] = numbers[j], numbers[i] })
	}
	return numbers
}

func blank(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }

func unitsIn(size, unit int) int { return (size + unit - 1) / unit }
