// Package lznt1 decompresses the units of files that have NTFS's "compressed"
// attribute, as [MS-XCA] section 2.5 describes them.
//
//	unit    | chunk | chunk | ... | 0 |      each chunk stands for 4 KiB
//	chunk   | header | group | group | ...   or the header and plain bytes
//	group   | 8 flags | 8 items |            a literal byte, or a 16-bit match
package lznt1

import (
	"encoding/binary"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lz"
)

// ChunkBytes is how much output a chunk stands for.
const ChunkBytes = 4096

const (
	headerBytes      = 2
	headerSize       = 0x0fff
	headerSignature  = 0x7000
	headerCompressed = 0x8000
	signature        = 0x3000

	minMatch        = 3
	minDistanceBits = 4
)

// Decompress fills out, a whole number of chunks, from the start of in. As in
// Windows, what a short chunk or an early end leaves out is zeros.
func Decompress(out, in []byte) error {
	at := 0
	for ; at < len(out) && len(in) >= headerBytes; at += ChunkBytes {
		header := binary.LittleEndian.Uint16(in)
		if header == 0 {
			break
		}
		end := headerBytes + int(header&headerSize) + 1
		if header&headerSignature != signature || end > len(in) {
			return lz.ErrCorrupt
		}
		chunk, body := out[at:at+ChunkBytes], in[headerBytes:end]
		if header&headerCompressed == 0 {
			clear(chunk[copy(chunk, body):])
		} else if !expand(chunk, body) {
			return lz.ErrCorrupt
		}
		in = in[end:]
	}
	if at == 0 { // a unit of zeros is stored as a hole, so this one was wiped
		return lz.ErrCorrupt
	}
	clear(out[at:])
	return nil
}

// expand fills out from one compressed chunk, and reports whether that is sound.
func expand(out, in []byte) bool {
	at := 0
	for i := 0; i < len(in); {
		flags := uint(in[i]) | 1<<8 // the extra bit marks the end of the group
		for i++; flags != 1 && i < len(in); flags >>= 1 {
			if at == len(out) {
				return false
			}
			if flags&1 == 0 {
				out[at] = in[i]
				at, i = at+1, i+1
				continue
			}
			if at == 0 || i+1 == len(in) {
				return false
			}
			// The distance takes just the bits that it needs to reach the chunk's start.
			lengthBits := 16 - max(bits.Len(uint(at-1)), minDistanceBits)
			match := int(binary.LittleEndian.Uint16(in[i:]))
			length := match&(1<<lengthBits-1) + minMatch
			if !lz.Match(out, at, match>>lengthBits+1, length) {
				return false
			}
			at, i = at+length, i+2
		}
	}
	clear(out[at:])
	return true
}
