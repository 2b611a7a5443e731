package testimg

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

// Where the checksum lies in a VHD's footer and dynamic header. See [VHDSeal].
const (
	VHDFooterChecksum = 64
	VHDHeaderChecksum = 36
)

// VHD describes a fixed, dynamic or differencing disk.
type VHD struct {
	Data, Below []byte
	ID          [16]byte
	Fixed       bool
	BlockBytes  int // 0 is 2 MiB
	// Parent is the parent's name, and makes the disk a differencing one.
	Parent   string
	ParentID [16]byte
	// Locators, if nil, are one W2ru that puts Parent in the same folder.
	Locators    []VHDLocator
	LowBitFirst bool   // the bitmaps start in a byte's lowest bit
	ShortFooter bool   // the last footer has 511 bytes
	Shuffle     uint64 // seeds the order of the blocks; 0 is ascending
}

// VHDLocator is a parent locator. Paths of the codes W2ru and W2ku are stored
// as UTF-16, and others as they are.
type VHDLocator struct{ Code, Path string }

// Build lays the file out. In a differencing disk, the sectors of a block that
// belong to the parent are filled with 0xEE, which no reader may return.
func (v VHD) Build() *File {
	f := &File{}
	kind, dataOffset := uint32(2), uint64(math.MaxUint64)
	if v.Fixed {
		f.add(v.Data)
	} else {
		kind, dataOffset = 3, sectorBytes
		if v.Parent != "" {
			kind = 4
		}
		v.sparse(f)
	}
	// The largest geometry tells qemu to go by the size.
	footer := vhdPack(sectorBytes, []byte("conectix"), uint32(2), uint32(1<<16), dataOffset, uint32(0), []byte("test"), uint32(1<<16), []byte("Wi2k"),
		uint64(len(v.Data)), uint64(len(v.Data)), []byte{255, 255, 16, 255}, kind, uint32(0), v.ID)
	VHDSeal(footer, VHDFooterChecksum)
	copy(f.At(f.FooterCopy), footer)
	f.Footer = f.add(footer)
	if v.ShortFooter {
		f.Footer.Length--
		f.Bytes = f.Bytes[:f.Footer.End()]
	}
	return f
}

func (v VHD) sparse(f *File) {
	blockBytes := cmp.Or(v.BlockBytes, 2<<20)
	blocks := unitsIn(len(v.Data), blockBytes)
	f.Tables, f.Grains = make([]Span, blocks), make([]Span, blocks)
	f.FooterCopy, f.Header = f.reserve(sectorBytes), f.reserve(1024)
	f.Directory = f.add(bytes.Repeat([]byte{0xff}, unitsIn(4*blocks, sectorBytes)*sectorBytes))
	header := vhdPack(576, []byte("cxsparse"), int64(-1), f.Directory.Offset, uint32(1<<16), uint32(blocks), uint32(blockBytes), uint32(0),
		v.ParentID, uint64(0), utf16.Encode([]rune(v.Parent)))
	if v.Parent != "" && v.Locators == nil {
		v.Locators = []VHDLocator{{"W2ru", `.\` + v.Parent}}
	}
	for _, l := range v.Locators {
		path := []byte(l.Path)
		if strings.HasPrefix(l.Code, "W2") {
			path = vhdxText(l.Path)
		}
		at := f.add(path)
		f.Locators = append(f.Locators, at)
		header = append(header, vhdPack(0, []byte(l.Code), uint32(unitsIn(len(path), sectorBytes)), uint32(len(path)), uint32(0), at.Offset)...)
	}
	copy(f.At(f.Header), header)
	VHDSeal(f.At(f.Header), VHDHeaderChecksum)

	for _, b := range differing(v.Data, v.Below, blockBytes, v.Shuffle) {
		f.Tables[b], f.Grains[b] = f.reserve(unitsIn(blockBytes/sectorBytes, 8)), f.reserve(blockBytes)
		binary.BigEndian.PutUint32(f.At(f.Directory)[4*b:], f.Tables[b].sector())
		if v.Parent != "" {
			copy(f.At(f.Grains[b]), bytes.Repeat([]byte{0xee}, blockBytes))
		}
		own := v.Data[b*blockBytes : min((b+1)*blockBytes, len(v.Data))]
		for _, s := range differing(own, window(v.Below, b*blockBytes, len(own)), sectorBytes, 0) {
			bit := byte(0x80) >> (s % 8)
			if v.LowBitFirst {
				bit = 1 << (s % 8)
			}
			f.At(f.Tables[b])[s/8] |= bit
			copy(f.At(f.Grains[b])[s*sectorBytes:], own[s*sectorBytes:][:sectorBytes])
		}
	}
}

// WriteSplit stores a VHD in pieces of pieceBytes: path, which ends in .vhd and
// is returned, then .v01, .v02 and so on.
func (f *File) WriteSplit(t testing.TB, path string, pieceBytes int) string {
	t.Helper()
	for i, piece := range slices.Collect(slices.Chunk(f.Bytes, pieceBytes)) {
		name := path
		if i > 0 {
			name = fmt.Sprintf("%s%02d", strings.TrimSuffix(path, "hd"), i)
		}
		(&File{Bytes: piece}).Write(t, name)
	}
	return path
}

// SetInFooters puts big-endian fields at an offset of a VHD's footer and of its
// copy, and corrects their checksums.
func (f *File) SetInFooters(at int, fields ...any) *File {
	for _, footer := range []Span{f.Footer, f.FooterCopy} {
		if footer.Length > 0 {
			copy(f.At(footer)[at:], vhdPack(0, fields...))
			VHDSeal(f.At(footer), VHDFooterChecksum)
		}
	}
	return f
}

// SetInHeader is SetInFooters for the dynamic header.
func (f *File) SetInHeader(at int, fields ...any) *File {
	copy(f.At(f.Header)[at:], vhdPack(0, fields...))
	VHDSeal(f.At(f.Header), VHDHeaderChecksum)
	return f
}

// VHDSeal sets the checksum, which lies at the offset at, of a footer or header.
func VHDSeal(structure []byte, at int) {
	clear(structure[at : at+4])
	var sum uint32
	for _, b := range structure {
		sum += uint32(b)
	}
	binary.BigEndian.PutUint32(structure[at:], ^sum)
}

// vhdPack joins big-endian fields, and pads them to size.
func vhdPack(size int, fields ...any) []byte {
	var b bytes.Buffer
	for _, field := range fields {
		if err := binary.Write(&b, binary.BigEndian, field); err != nil {
			panic(err)
		}
	}
	return window(b.Bytes(), 0, max(size, b.Len()))
}
