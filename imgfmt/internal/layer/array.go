package layer

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const arrayPageBytes = 4096

// Encoding is how an Array stores an entry.
type Encoding uint8

// The encodings of entries.
const (
	LittleEndian32 Encoding = iota
	BigEndian32
	LittleEndian64
	BigEndian64
)

func (e Encoding) width() int64 {
	if e == LittleEndian64 || e == BigEndian64 {
		return 8
	}
	return 4
}

func (e Encoding) get(b []byte) uint64 {
	switch e {
	case LittleEndian32:
		return uint64(binary.LittleEndian.Uint32(b))
	case BigEndian32:
		return uint64(binary.BigEndian.Uint32(b))
	case BigEndian64:
		return binary.BigEndian.Uint64(b)
	}
	return binary.LittleEndian.Uint64(b)
}

func (e Encoding) put(b []byte, v uint64) {
	switch e {
	case LittleEndian32:
		binary.LittleEndian.PutUint32(b, uint32(v))
	case BigEndian32:
		binary.BigEndian.PutUint32(b, uint32(v))
	case BigEndian64:
		binary.BigEndian.PutUint64(b, v)
	default:
		binary.LittleEndian.PutUint64(b, v)
	}
}

// Array is a long table of integers in a file, such as a grain directory. It is
// read a page at a time, so its length costs no memory.
type Array struct {
	Pages
	encoding Encoding
	offset   int64
	present  int64 // how many entries the file holds
}

// NewArray returns the array of count entries at off in f. Entries that lie
// outside the file are an error when they are read.
func NewArray(c *blockcache.Cache, f hostfs.File, off, count int64, e Encoding) *Array {
	a := &Array{Pages: NewPages(c, f), encoding: e, offset: off}
	if hostfs.Contains(f, off, 0) {
		a.present = min(count, (f.Size()-off)/e.width())
	}
	return a
}

// Offset returns where entry i is in the file.
func (a *Array) Offset(i int64) int64 { return a.offset + i*a.encoding.width() }

// Present returns how many entries lie inside the file.
func (a *Array) Present() int64 { return a.present }

// page returns the page that holds entry i, and where the entry is in it.
func (a *Array) page(i int64) (index, home int64, size int, at int64) {
	width := a.encoding.width()
	index, at = i*width/arrayPageBytes, i*width%arrayPageBytes
	return index, a.offset + index*arrayPageBytes, int(min(arrayPageBytes, a.present*width-index*arrayPageBytes)), at
}

// view returns a page, and its entries from i on.
func (a *Array) view(i int64) (blockcache.View, []byte, error) {
	if i >= a.present {
		return blockcache.View{}, nil, CutOff(a.file)
	}
	index, home, size, at := a.page(i)
	v, err := a.View(index, size, func(b []byte) error { return Read(a.file, b, home) })
	if err != nil {
		return blockcache.View{}, nil, err
	}
	return v, v.B[at:], nil
}

// At returns entry i.
func (a *Array) At(i int64) (uint64, error) {
	value, _, err := a.Run(i, 1)
	return value, err
}

// Run returns entry i and how many entries from there, at least 1 and at most
// limit, are known to equal it. With an error, it counts entries that fail alike.
func (a *Array) Run(i, limit int64) (value uint64, count int64, err error) {
	v, rest, err := a.view(i)
	if err != nil {
		if i >= a.present {
			return 0, limit, err
		}
		return 0, 1, err
	}
	defer v.Release()
	width := a.encoding.width()
	value = a.encoding.get(rest)
	limit = min(limit, int64(len(rest))/width)
	for count = 1; count < limit && a.encoding.get(rest[count*width:]) == value; {
		count++
	}
	return value, count, nil
}

// Read fills dst with the entries from i on.
func (a *Array) Read(dst []uint64, i int64) error {
	width := a.encoding.width()
	for len(dst) > 0 {
		v, rest, err := a.view(i)
		if err != nil {
			return err
		}
		n := min(int64(len(dst)), int64(len(rest))/width)
		for j := range n {
			dst[j] = a.encoding.get(rest[j*width:])
		}
		v.Release()
		dst, i = dst[n:], i+n
	}
	return nil
}

// Contested returns, sorted, the starts of the claims that overlap another. claim
// says what entry i points to, in any unit, or gives a length of 0 for nothing.
// Entries that cannot be read claim nothing; they fail when they are mapped.
func (a *Array) Contested(claim func(i int64, entry uint64) (start, length uint32)) (starts []uint32) {
	var claims []uint64 // the start above the length, so that they sort by start
	// Past the cache, which a long and mostly empty table would only fill.
	buffer, width := blockcache.NewBuffer(32<<10), a.encoding.width()
	defer buffer.Free()
	for first, step := int64(0), int64(len(buffer.B))/width; first < a.present; first += step {
		raw := buffer.B[:min(step, a.present-first)*width]
		if Read(a.file, raw, a.Offset(first)) != nil {
			continue
		}
		alike := bytes.Equal(raw[width:], raw[:int64(len(raw))-width])
		for i := range int64(len(raw)) / width {
			if start, length := claim(first+i, a.encoding.get(raw[i*width:])); length > 0 {
				claims = append(claims, uint64(start)<<32|uint64(length))
			} else if alike {
				break
			}
		}
	}
	slices.Sort(claims)
	var reach uint64 // of the claims so far
	for i, c := range claims {
		start, end := c>>32, c>>32+c&math.MaxUint32
		if start < reach || i+1 < len(claims) && claims[i+1]>>32 < end {
			starts = append(starts, uint32(start))
		}
		reach = max(reach, end)
	}
	return slices.Compact(starts)
}

// Set changes entry i. It cannot fail again for an entry that it has changed
// since the last Forget.
func (a *Array) Set(i int64, value uint64) error {
	if i >= a.present {
		return CutOff(a.file)
	}
	index, home, size, at := a.page(i)
	page, err := a.Edit(index, size, func(b []byte) error { return Read(a.file, b, home) }, home)
	if err == nil {
		a.encoding.put(page[at:], value)
	}
	return err
}
