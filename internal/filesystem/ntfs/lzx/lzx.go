// Package lzx decompresses the LZX chunks of WOF files. The format is that of
// [MS-PATCH] as WIM archives use it: every chunk stands alone, the window is
// 32 KiB, a block's header is shorter, and calls are always translated.
//
//	chunk          | block | block | ...
//	verbatim       | type | size | main code | length code | literals and matches |
//	aligned        | type | size | aligned code | and the rest as in verbatim |
//	uncompressed   | type | size | padding | three recent distances | bytes |
package lzx

import (
	"encoding/binary"

	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lz"
)

// ChunkBytes is the most that a chunk holds.
const ChunkBytes = 32 << 10

const (
	blockVerbatim     = 1
	blockAligned      = 2
	blockUncompressed = 3

	literals       = 256
	positionSlots  = 30
	lengthHeaders  = 8 // the last one says that a symbol of the length code follows
	mainSymbols    = literals + positionSlots*lengthHeaders
	lengthSymbols  = 249
	alignedBits    = 3
	pretreeSymbols = 20
	minMatch       = 2
	recentSlots    = 3

	// The pretree's symbols below these change one length.
	fewZeros     = 17
	manyZeros    = 18
	sameLengths  = 19
	lengthValues = lz.MaxCodeBits + 1
)

type decoder struct {
	bitReader
	recent [recentSlots]int
	// A block gives its code lengths as changes to those of the block before.
	mainLengths           [mainSymbols]byte
	lengthLengths         [lengthSymbols]byte
	main, length, aligned lz.Huffman
}

// Decompress fills out, of at most [ChunkBytes], from in.
func Decompress(out, in []byte) error {
	d := decoder{bitReader: bitReader{in: in}, recent: [recentSlots]int{1, 1, 1}}
	for at := 0; at < len(out); {
		kind, size := d.take(3), ChunkBytes
		if d.take(1) == 0 {
			size = d.take(16)
		}
		if size == 0 || size > len(out)-at || !d.block(kind, out[:at+size], at) || d.usedBytes() > len(in) {
			return lz.ErrCorrupt
		}
		at += size
	}
	restoreCalls(out)
	return nil
}

// block fills out[at:], and reports whether the block is sound.
func (d *decoder) block(kind int, out []byte, at int) bool {
	switch kind {
	case blockVerbatim:
		return d.readCodes() && d.expand(out, at, false)
	case blockAligned:
		return d.readCode(&d.aligned, 1<<alignedBits, 3) && d.readCodes() && d.expand(out, at, true)
	case blockUncompressed:
		const recentBytes = 4 * recentSlots
		stored := d.plain(recentBytes + len(out) - at)
		if stored == nil {
			return false
		}
		for i := range d.recent {
			d.recent[i] = int(binary.LittleEndian.Uint32(stored[4*i:]))
		}
		copy(out[at:], stored[recentBytes:])
		return true
	}
	return false
}

// readCode reads a small code whose lengths are stored plainly.
func (d *decoder) readCode(code *lz.Huffman, symbols, bitsEach int) bool {
	var lengths [pretreeSymbols]byte
	for i := range symbols {
		lengths[i] = byte(d.take(bitsEach))
	}
	return code.Init(lengths[:symbols])
}

func (d *decoder) readCodes() bool {
	return d.readLengths(d.mainLengths[:literals]) && d.readLengths(d.mainLengths[literals:]) &&
		d.readLengths(d.lengthLengths[:]) && d.main.Init(d.mainLengths[:]) && d.length.Init(d.lengthLengths[:])
}

// readLengths reads a pretree, and the changes to lengths that it encodes.
func (d *decoder) readLengths(lengths []byte) bool {
	var pretree lz.Huffman
	if !d.readCode(&pretree, pretreeSymbols, 4) {
		return false
	}
	for len(lengths) > 0 {
		change, count := d.symbol(&pretree), 1
		switch change {
		case fewZeros:
			count, change = 4+d.take(4), int(lengths[0])
		case manyZeros:
			count, change = 20+d.take(5), int(lengths[0])
		case sameLengths:
			count = 4 + d.take(1)
			change = d.symbol(&pretree)
		}
		if change >= lengthValues {
			return false
		}
		length := (lengths[0] + lengthValues - byte(change)) % lengthValues
		count = min(count, len(lengths))
		for i := range count {
			lengths[i] = length
		}
		lengths = lengths[count:]
	}
	return true
}

func (d *decoder) expand(out []byte, at int, aligned bool) bool {
	for at < len(out) {
		symbol := d.symbol(&d.main)
		if symbol < literals {
			out[at] = byte(symbol)
			at++
			continue
		}
		if symbol == lz.NoSymbol {
			return false
		}
		slot, length := (symbol-literals)/lengthHeaders, symbol%lengthHeaders
		if length == lengthHeaders-1 {
			more := d.symbol(&d.length)
			if more == lz.NoSymbol {
				return false
			}
			length += more
		}
		if slot < recentSlots {
			d.recent[0], d.recent[slot] = d.recent[slot], d.recent[0]
		} else {
			d.recent = [recentSlots]int{d.distance(slot, aligned), d.recent[0], d.recent[1]}
		}
		if !lz.Match(out, at, d.recent[0], length+minMatch) {
			return false
		}
		at += length + minMatch
	}
	return true
}

// distance reads the rest of the distance that a position slot begins, or returns 0.
// There are two slots for each number of further bits.
func (d *decoder) distance(slot int, aligned bool) int {
	footerBits := slot/2 - 1
	base := (2|slot&1)<<footerBits - (recentSlots - 1)
	if !aligned || footerBits < alignedBits {
		return base + d.take(footerBits)
	}
	high := d.take(footerBits - alignedBits)
	low := d.symbol(&d.aligned)
	if low == lz.NoSymbol {
		return 0
	}
	return base + high<<alignedBits + low
}
