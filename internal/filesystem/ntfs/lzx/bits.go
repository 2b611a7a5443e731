package lzx

import "github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lz"

// bitReader reads little-endian 16-bit words, each from its highest bit.
type bitReader struct {
	in   []byte
	next int    // the first byte that is not in bits
	bits uint64 // the next bit is the highest
	held int
}

func (r *bitReader) fill() {
	for r.held <= 48 {
		r.bits |= lz.Word(r.in, r.next) << ((48 - r.held) & 63)
		r.held, r.next = r.held+16, r.next+2
	}
}

// take returns the next n bits, at most 16.
func (r *bitReader) take(n int) int {
	if r.held < n {
		r.fill()
	}
	value := r.bits >> (64 - n)
	r.bits, r.held = r.bits<<(n&63), r.held-n
	return int(value)
}

func (r *bitReader) symbol(code *lz.Huffman) int {
	if r.held < lz.MaxCodeBits {
		r.fill()
	}
	symbol, n := code.Decode(r.bits)
	r.bits, r.held = r.bits<<(n&63), r.held-n
	return symbol
}

// usedBytes counts the words from which any bit was taken.
func (r *bitReader) usedBytes() int { return r.next - r.held/16*2 }

// plain skips 1 to 16 bits to the next word, and returns the n bytes there, or
// nil. Bits go on at the word after them.
func (r *bitReader) plain(n int) []byte {
	r.take(1)
	start := r.usedBytes()
	if start+n > len(r.in) {
		return nil
	}
	// The padding after an odd length may be missing at the very end.
	r.next, r.bits, r.held = min(start+n+n&1, len(r.in)), 0, 0
	return r.in[start : start+n]
}
