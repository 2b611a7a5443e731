// Package fsprobe names the file system, or other content, of a volume, in the
// words of blkid.
//
//	if fsprobe.Probe(volume, size).Type == "ext4" { ... }
//
// Each format has a signature at a fixed place:
//
//	0        FAT, exFAT, NTFS, ReFS, BitLocker, XFS, squashfs, APFS, LUKS, MD 1.1
//	512      LVM2 (or any of the first four sectors)
//	1 KiB    ext2, ext3, ext4, F2FS, EROFS, HFS+
//	4 KiB    MD 1.2; swap ends its first page with one
//	32 KiB   ISO 9660
//	64 KiB   Btrfs
//	the end  MD 0.90 and 1.0; the backup of NTFS's boot sector
//
// Only a few fields of each superblock matter here, so they are read by offset.
package fsprobe

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"strings"

	"github.com/diskfuse/diskfuse/internal/utf16text"
)

// Result describes a volume. Its strings are valid UTF-8, but Label and UUID
// come from the volume and may hold control codes.
type Result struct {
	Type  string // as blkid names it; "" if unknown
	Label string
	UUID  string
}

// IsFileSystem reports whether the content is known, and is neither a container nor swap.
func (r Result) IsFileSystem() bool {
	switch r.Type {
	case "", "linux_raid_member", "crypto_LUKS", "LVM2_member", "BitLocker", "swap", "swsuspend":
		return false
	}
	return true
}

// probers are in order of precedence. Containers come first, because what they
// hold may show through.
var probers = []func(*volume) Result{
	probeRAID, probeLUKS, probeLVM, probeBitLocker,
	probeXFS, probeNTFS, probeExFAT, probeReFS, probeSquashfs, probeAPFS,
	probeFATOverLeftovers, probeExt, probeF2FS, probeEROFS, probeHFSPlus, probeFAT,
	probeSwap, probeISO9660, probeBtrfs, probeNTFSBackup,
}

// Probe identifies a volume of size bytes. What cannot be read is unknown.
func Probe(r io.ReaderAt, size int64) Result {
	v := volume{r: r, size: size}
	v.head = v.read(0, min(max(size, 0), headBytes))
	for _, probe := range probers {
		if result := probe(&v); result.Type != "" {
			return result
		}
	}
	return Result{}
}

const (
	sectorBytes = 512
	headBytes   = 2048
)

var (
	le = binary.LittleEndian
	be = binary.BigEndian
)

type volume struct {
	r    io.ReaderAt
	size int64
	head []byte // the first bytes, which most probers want
}

// read returns exactly length bytes, which must not be changed, or nil.
func (v *volume) read(off, length int64) []byte {
	if off < 0 || length > v.size || off > v.size-length {
		return nil
	}
	if off+length <= int64(len(v.head)) {
		return v.head[off : off+length]
	}
	buf := make([]byte, length)
	if n, _ := v.r.ReadAt(buf, off); n < len(buf) {
		return nil
	}
	return buf
}

// superblock returns length bytes at off if they have magic at magicOff, or nil.
func (v *volume) superblock(off, length, magicOff int64, magic string) []byte {
	if string(v.read(off+magicOff, int64(len(magic)))) != magic {
		return nil
	}
	return v.read(off, length)
}

// text decodes a field that is padded with NULs or spaces.
func text(field []byte) string {
	field, _, _ = bytes.Cut(field, []byte{0})
	return strings.ToValidUTF8(strings.TrimRight(string(field), " "), "\ufffd")
}

// wideText is text for little-endian UTF-16.
func wideText(field []byte) string { return text([]byte(utf16text.Decode(field, le))) }

// uuid formats the first 16 bytes of b, unless they are all zero.
func uuid(b []byte) string {
	if [16]byte(b) == [16]byte{} {
		return ""
	}
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}

func powerOfTwoIn(n, low, high int64) bool { return low <= n && n <= high && n&(n-1) == 0 }
