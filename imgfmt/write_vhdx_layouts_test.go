package imgfmt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// Where testimg puts the first block, and the states that the tests give blocks.
const (
	vhdxFirstBlock = 4 << 20

	vhdxUndefined    = 1
	vhdxZero         = 2
	vhdxUnmapped     = 3
	vhdxFullyPresent = 6
)

// vhdxHeader is the fields of a header that a writer changes.
type vhdxHeader struct {
	Sequence                  uint64
	FileWrite, DataWrite, Log [16]byte
}

// vhdxHeaders decodes both headers without the product's code.
func vhdxHeaders(file []byte) (current, other vhdxHeader) {
	_, _ = binary.Decode(file[testimg.VHDXHeaderOffset+8:], binary.LittleEndian, &current) // the file is long enough
	_, _ = binary.Decode(file[2*testimg.VHDXHeaderOffset+8:], binary.LittleEndian, &other)
	if other.Sequence > current.Sequence {
		return other, current
	}
	return current, other
}

func vhdxLogIsPending(file []byte) bool {
	current, _ := vhdxHeaders(file)
	return current.Log != [16]byte{}
}

// vhdxWellFormed checks, without the product's code, what other readers rely on.
func vhdxWellFormed(file []byte) error {
	for _, at := range []int{testimg.VHDXHeaderOffset, 2 * testimg.VHDXHeaderOffset} {
		header := bytes.Clone(file[at:][:4096])
		if testimg.VHDXSeal(header); !bytes.Equal(header, file[at:][:4096]) {
			return errors.New("a VHDX header is torn")
		}
	}
	if current, other := vhdxHeaders(file); current.Sequence != other.Sequence+1 {
		return errors.New("the VHDX headers do not alternate")
	}
	if len(file)%(1<<20) != 0 {
		return errors.New("the VHDX is not a whole number of MiB")
	}
	return nil
}

// judgeVHDX reads a VHDX with no parent and sectors of 512 bytes, which is all that
// qemu knows. A pending log is replayed by qemu, into a copy.
func judgeVHDX(t *testing.T, path string) []byte {
	t.Helper()
	if file := writtenFile(t, path); vhdxLogIsPending(file) {
		path = (&testimg.File{Bytes: file}).Write(t, filepath.Join(t.TempDir(), "replayed.vhdx"))
		testenv.Run(t, "qemu-img", "check", "-r", "all", "-f", "vhdx", path)
	}
	testenv.Run(t, "qemu-img", "check", "-f", "vhdx", path)
	return judgeByQemu(t, "vhdx", path)
}

// judgeVHDXChain reads any VHDX. 7-Zip cannot replay a log, so a repair does that first.
func judgeVHDXChain(t *testing.T, path string) []byte {
	t.Helper()
	if file := writtenFile(t, path); vhdxLogIsPending(file) {
		defer func() { writeMust(t, os.WriteFile(path, file, 0o644)) }()
		_, err := Check(t.Context(), path, CheckOptions{Repair: true})
		writeMust(t, err)
	}
	return testenv.Run(t, testenv.SevenZip(), "x", "-so", "-tvhdx", path)
}

// evenSectors cuts the disks to an even number of sectors, as 7-Zip opens no other VHDX.
func (b writeBuilder) evenSectors(sectorBytes int) writeBuilder {
	size := len(b.base) / (2 * sectorBytes) * (2 * sectorBytes)
	b.base, b.child = b.base[:size], b.child[:size]
	return b
}

func (b writeBuilder) putVHDX(name string, v testimg.VHDX) string {
	path := filepath.Join(b.dir, name)
	v.Size = int64(len(b.base))
	v.Write(b.t, path)
	return path
}

func (b writeBuilder) baseVHDX(sectorBytes int64) string {
	return b.putVHDX("base.vhdx", testimg.VHDX{SectorSize: sectorBytes, Writes: []testimg.VHDXWrite{{Data: bytes.TrimRight(b.base, "\x00")}}})
}

func (b writeBuilder) createdVHDX(imageType string) writeTarget {
	path := filepath.Join(b.dir, "disk.vhdx")
	writeMust(b.t, Create(path, imageType, int64(len(b.base))))
	return writeTarget{path: path, content: make([]byte, len(b.base)), judge: judgeVHDX}
}

// trimmedVHDX has every other block trimmed, with its old data still in its place.
func (b writeBuilder) trimmedVHDX() writeTarget {
	b = b.evenSectors(4096)
	v := testimg.VHDX{SectorSize: 4096, Writes: []testimg.VHDXWrite{{Data: b.base}}, States: make(map[int64]uint64)}
	content := bytes.Clone(b.base)
	for off := 0; off < len(content); off += 2 << 20 {
		clear(content[off:min(off+1<<20, len(content))])
		v.States[int64(off>>20)] = []uint64{vhdxUnmapped, vhdxZero, vhdxUndefined}[off>>21%3]
	}
	return writeTarget{path: b.putVHDX("disk.vhdx", v), content: content, judge: judgeVHDXChain}
}

// loggedVHDX has a log that allocates its first block and changes some of its data.
func (b writeBuilder) loggedVHDX() writeTarget {
	content := make([]byte, len(b.base))
	copy(content, b.base[:min(len(b.base), 1<<20)])
	path := b.putVHDX("disk.vhdx", testimg.VHDX{Writes: []testimg.VHDXWrite{{Data: content[:min(len(content), 1<<20)]}}})
	table := slices.Clone(writtenFile(b.t, path)[testimg.VHDXBATOffset:][:4096])
	testimg.VHDXPatch(b.t, path, testimg.VHDXWrite{Offset: testimg.VHDXBATOffset, Data: make([]byte, 8)})
	updates := []testimg.VHDXUpdate{{Offset: testimg.VHDXBATOffset, Data: table}}
	for off := 0; off < 88<<10; off += 12 << 10 {
		copy(content[off:], bytes.Repeat([]byte{1 + byte(off>>12)}, 4096))
		clear(content[off+4096:][:4096])
		at := int64(vhdxFirstBlock + off)
		updates = append(updates, testimg.VHDXUpdate{Offset: at, Data: content[off:][:4096]}, testimg.VHDXUpdate{Offset: at + 4096, Zeros: 4096})
	}
	testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{{Updates: updates}}}.Write(b.t, path)
	return writeTarget{path: path, content: content, judge: judgeVHDX}
}

// differencingVHDX starts with no block if its sectors are large, and otherwise
// with the child's third.
func (b writeBuilder) differencingVHDX(sectorBytes int64) writeTarget {
	b = b.evenSectors(int(sectorBytes))
	v, content := testimg.VHDX{SectorSize: sectorBytes, Parent: b.baseVHDX(sectorBytes)}, b.base
	if sectorBytes == 512 {
		v.Writes, content = []testimg.VHDXWrite{{Data: b.child[:layer.RoundUp(int64(len(b.child))/3+512, 512)]}}, b.child
	}
	return writeTarget{path: b.putVHDX("disk.avhdx", v), content: content, judge: judgeVHDXChain}
}
