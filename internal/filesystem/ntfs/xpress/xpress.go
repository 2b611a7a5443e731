// Package xpress decompresses the XPRESS chunks of WOF files. The format is the
// "LZ77+Huffman" of [MS-XCA] section 2.2, of which a chunk is one block.
//
//	| 512 code lengths of 4 bits | 16-bit words of bits, mixed with bytes of long lengths |
package xpress

import (
	"encoding/binary"

	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lz"
)

const (
	symbols    = 512
	literals   = 256
	tableBytes = symbols / 2
	minMatch   = 3
	// longMatch in a symbol's low bits says that the length follows in whole bytes.
	longMatch = 15
)

// Decompress fills out, of at most 64 KiB, from in.
func Decompress(out, in []byte) error {
	if len(in) < tableBytes {
		return lz.ErrCorrupt
	}
	var lengths [symbols]byte
	for i, pair := range in[:tableBytes] {
		lengths[2*i], lengths[2*i+1] = pair&0xf, pair>>4
	}
	var code lz.Huffman
	if !code.Init(lengths[:]) {
		return lz.ErrCorrupt
	}

	// A word is fetched exactly when fewer than 16 bits are left, because that
	// decides where the bytes of a long length lie.
	bits, held := lz.Word(in, tableBytes)<<48|lz.Word(in, tableBytes+2)<<32, 32
	next := tableBytes + 4
	drop := func(n int) {
		bits <<= n & 63
		if held -= n; held < 16 {
			bits |= lz.Word(in, next) << ((48 - held) & 63)
			held, next = held+16, next+2
		}
	}
	for at := 0; at < len(out); {
		symbol, n := code.Decode(bits)
		drop(n)
		if symbol < literals {
			out[at] = byte(symbol)
			at++
			continue
		}
		length, distanceBits := symbol&0xf, symbol>>4&0xf
		if length == longMatch {
			if length, n = longLength(in[min(next, len(in)):]); n == 0 {
				return lz.ErrCorrupt
			}
			next += n
		}
		distance := 1<<distanceBits | int(bits>>(64-distanceBits))
		drop(distanceBits)
		if symbol == lz.NoSymbol || !lz.Match(out, at, distance, length+minMatch) {
			return lz.ErrCorrupt
		}
		at += length + minMatch
	}
	if missingWords := (next - len(in) + 1) / 2; missingWords*16 > held {
		return lz.ErrCorrupt
	}
	return nil
}

// longLength returns a length and how many bytes it takes, or 0 bytes if it is not sound.
func longLength(in []byte) (length, size int) {
	if len(in) >= 1 && in[0] != 0xff {
		return longMatch + int(in[0]), 1
	}
	if len(in) >= 3 {
		if length = int(binary.LittleEndian.Uint16(in[1:])); length >= longMatch {
			return length, 3
		}
	}
	return 0, 0
}
