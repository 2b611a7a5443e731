package testimg

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

// Where [VHDX.Write] puts a file's structures. Blocks follow the BAT, in the
// order of their first use.
const (
	VHDXHeaderOffset      = 64 << 10  // the current header is 64 KiB further
	VHDXRegionTableOffset = 192 << 10 // and so is the second table
	VHDXLogOffset         = 1 * vhdxMiB
	VHDXLogBytes          = vhdxMiB
	VHDXMetadataOffset    = 2 * vhdxMiB
	VHDXItemsOffset       = VHDXMetadataOffset + 64<<10
	VHDXBATOffset         = 3 * vhdxMiB

	vhdxMiB = 1 << 20
)

// VHDX describes a dynamic or differencing VHDX file.
type VHDX struct {
	Size       int64
	BlockSize  int64 // 0 is 1 MiB
	SectorSize int64 // 0 is 512
	// Parent is the path of the parent, and makes the disk a differencing one.
	// Only its base name matters: see [VHDXLinkage].
	Parent string
	// Writes are whole sectors. In a differencing disk a block is fully present
	// if one write covers it, and otherwise partially.
	Writes []VHDXWrite
	// States overrides the states of blocks, by number, and keeps their offsets.
	States map[int64]uint64
}

// VHDXWrite is data and its place.
type VHDXWrite struct {
	Offset int64
	Data   []byte
}

// VHDXLinkage returns the data write GUID that a file is given when it is
// written at path. It derives from the base name.
func VHDXLinkage(path string) string {
	s := sha256.Sum256([]byte(filepath.Base(path)))
	return fmt.Sprintf("%x-%x-%x-%x-%x", s[:4], s[4:6], s[6:8], s[8:10], s[10:16])
}

// VHDXChain writes base.vhdx and the children child1.avhdx, child2.avhdx and so
// on into dir, with scattered sectors, whole blocks and zeroed blocks. It returns
// the paths and what each disk holds, the base first. Size is at least 1 MiB.
func VHDXChain(t testing.TB, dir string, size, sectorSize int64, children int) (paths []string, contents [][]byte) {
	t.Helper()
	source := rand.NewChaCha8([32]byte{byte(children)})
	random := rand.New(source)
	content := make([]byte, size)
	for level := range children + 1 {
		v := VHDX{Size: size, SectorSize: sectorSize, BlockSize: vhdxMiB << (level % 2)}
		path := filepath.Join(dir, "base.vhdx")
		if level > 0 {
			v.Parent, path = paths[level-1], filepath.Join(dir, fmt.Sprintf("child%d.avhdx", level))
		}
		write := func(off, length int64) {
			data := make([]byte, min(length, size-off))
			_, _ = source.Read(data)
			copy(content[off:], data)
			v.Writes = append(v.Writes, VHDXWrite{off, data})
		}
		blocks := (size + v.BlockSize - 1) / v.BlockSize
		write(random.Int64N(blocks)*v.BlockSize, v.BlockSize)
		for range 40 {
			write(random.Int64N(size/sectorSize)*sectorSize, (1+random.Int64N(20))*sectorSize)
		}
		if level > 0 && blocks > 2 {
			block := random.Int64N(blocks)
			v.States = map[int64]uint64{block: 2}
			clear(content[block*v.BlockSize : min((block+1)*v.BlockSize, size)])
		}
		v.Write(t, path)
		paths, contents = append(paths, path), append(contents, bytes.Clone(content))
	}
	return paths, contents
}

// Write makes the file, which is sparse.
func (v VHDX) Write(t testing.TB, path string) {
	t.Helper()
	v.BlockSize, v.SectorSize = max(v.BlockSize, vhdxMiB), max(v.SectorSize, 512)
	chunkBytes := v.SectorSize << 23
	batBytes := ((v.Size/chunkBytes+1)*(chunkBytes/v.BlockSize+1)*8/vhdxMiB + 1) * vhdxMiB

	regions := vhdxPack(64<<10, "regi", uint32(0), uint32(2), uint32(0),
		vhdxGUID("2dc27766-f623-4200-9d64-115e9bfd4a08"), uint64(VHDXBATOffset), uint32(batBytes), uint32(1),
		vhdxGUID("8b7ca206-4790-4b9a-b8fe-575f050f886e"), uint64(VHDXMetadataOffset), uint32(vhdxMiB), uint32(1))
	VHDXSeal(regions)
	parts := []VHDXWrite{
		{0, vhdxPack(0, "vhdxfile", vhdxText("testimg"))},
		{VHDXRegionTableOffset, regions},
		{VHDXRegionTableOffset + 64<<10, regions},
		{VHDXMetadataOffset, v.metadata()},
	}
	for i := range int64(2) {
		header := vhdxPack(4096, "head", uint32(0), i+1, vhdxGUID(VHDXLinkage(path+" file")), vhdxGUID(VHDXLinkage(path)), [16]byte{},
			uint16(0), uint16(1), uint32(VHDXLogBytes), uint64(VHDXLogOffset))
		VHDXSeal(header)
		parts = append(parts, VHDXWrite{VHDXHeaderOffset + i*64<<10, header})
	}
	blocks, end := v.blocks(VHDXBATOffset + batBytes)
	vhdxMust(t, os.WriteFile(path, nil, 0o644))
	vhdxMust(t, os.Truncate(path, end))
	VHDXPatch(t, path, append(parts, blocks...)...)
}

// blocks lays out the payload and the bitmaps from end on, and fills in the BAT.
func (v VHDX) blocks(end int64) (parts []VHDXWrite, newEnd int64) {
	ratio := v.SectorSize << 23 / v.BlockSize
	bat := make(map[int64]int64)
	allocate := func(index, size, state int64) int64 {
		if bat[index] == 0 {
			bat[index], end = end|state, end+size
		}
		return bat[index] &^ 7
	}
	bitmap := make(map[int64]byte) // by file offset
	for _, w := range v.Writes {
		for off, data := w.Offset, w.Data; len(data) > 0; {
			block, n := off/v.BlockSize, min(int64(len(data)), v.BlockSize-off%v.BlockSize)
			index := block + block/ratio
			parts = append(parts, VHDXWrite{allocate(index, v.BlockSize, 7) + off%v.BlockSize, data[:n]})
			if v.Parent == "" || n == v.BlockSize {
				bat[index] &^= 1
			} else {
				home := allocate(block/ratio*(ratio+1)+ratio, vhdxMiB, 6)
				for sector := off / v.SectorSize; sector < (off+n)/v.SectorSize; sector++ {
					bitmap[home+sector/8%vhdxMiB] |= 1 << (sector % 8)
				}
			}
			off, data = off+n, data[n:]
		}
	}
	for block, state := range v.States {
		index := block + block/ratio
		bat[index] = bat[index]&^7 | int64(state)
	}
	for index, entry := range bat {
		parts = append(parts, VHDXWrite{VHDXBATOffset + 8*index, vhdxPack(0, entry)})
	}
	for off, bits := range bitmap {
		parts = append(parts, VHDXWrite{off, []byte{bits}})
	}
	return parts, end
}

// metadata packs the items from VHDXItemsOffset on, in the order below.
func (v VHDX) metadata() []byte {
	var entries, items []byte
	add := func(id string, flags uint32, data []byte) {
		entries = append(entries, vhdxPack(32, vhdxGUID(id), uint32(64<<10+len(items)), uint32(len(data)), flags)...)
		items = append(items, data...)
	}
	var flags uint32
	if v.Parent != "" {
		flags = 2
	}
	add("caa16737-fa36-4d43-b3b6-33f0aa44e76b", 4, vhdxPack(0, uint32(v.BlockSize), flags))
	add("2fa54224-cd1b-4876-b211-5dbed83bf4b8", 6, vhdxPack(0, v.Size))
	add("8141bf1d-a96f-4709-ba47-f233a8faab5f", 6, vhdxPack(0, uint32(v.SectorSize)))
	add("cda348c7-445d-4471-9cc9-e9885251c556", 6, vhdxPack(0, uint32(4096)))
	add("beca12ab-b2e6-4523-93ef-c309e000c746", 6, vhdxGUID(VHDXLinkage("disk")))
	if v.Parent != "" {
		name := filepath.Base(v.Parent)
		add("a8d35f2d-b30b-454d-abf7-d3d84834ab0c", 4, vhdxLocator(
			"parent_linkage", "{"+VHDXLinkage(name)+"}", "absolute_win32_path", `C:\VMs\`+name, "relative_path", `.\`+name))
	}
	return append(vhdxPack(64<<10, "metadata", uint16(0), uint16(len(entries)/32), [20]byte{}, entries), items...)
}

func vhdxLocator(pairs ...string) []byte {
	head := vhdxPack(0, vhdxGUID("b04aefb7-d19e-4a81-b789-25b8e9445913"), uint16(0), uint16(len(pairs)/2))
	var text []byte
	for pair := range slices.Chunk(pairs, 2) {
		key, value, at := vhdxText(pair[0]), vhdxText(pair[1]), 20+6*len(pairs)+len(text)
		head = append(head, vhdxPack(0, uint32(at), uint32(at+len(key)), uint16(len(key)), uint16(len(value)))...)
		text = slices.Concat(text, key, value)
	}
	return append(head, text...)
}

// VHDXSeal sets the checksum of a header, a region table or a log entry.
func VHDXSeal(b []byte) {
	clear(b[4:8])
	binary.LittleEndian.PutUint32(b[4:], crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}

// VHDXPatch overwrites parts of a file. The offsets are the file's.
func VHDXPatch(t testing.TB, path string, parts ...VHDXWrite) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	vhdxMust(t, err)
	defer func() { vhdxMust(t, f.Close()) }()
	for _, part := range parts {
		_, err := f.WriteAt(part.Data, part.Offset)
		vhdxMust(t, err)
	}
}

// vhdxPack joins strings and little-endian fields, and pads them to size.
func vhdxPack(size int, fields ...any) []byte {
	var b []byte
	for _, field := range fields {
		if text, ok := field.(string); ok {
			field = []byte(text)
		}
		var err error
		if b, err = binary.Append(b, binary.LittleEndian, field); err != nil {
			panic(err)
		}
	}
	return append(b, make([]byte, max(size-len(b), 0))...)
}

func vhdxText(text string) []byte { return vhdxPack(0, utf16.Encode([]rune(text))) }

func vhdxGUID(text string) (b []byte) {
	for i, group := range strings.Split(text, "-") {
		field, err := hex.DecodeString(group)
		if err != nil {
			panic(err)
		}
		if i < 3 {
			slices.Reverse(field)
		}
		b = append(b, field...)
	}
	return b
}

func vhdxMust(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
