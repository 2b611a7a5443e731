package lz

const (
	// MaxCodeBits is the length of the longest codeword.
	MaxCodeBits = 16
	// NoSymbol is what a code without codewords decodes to. It is above every symbol.
	NoSymbol = 512

	// tableBits is small because a code may serve as little as 4 KiB of output.
	tableBits  = 10
	lengthBits = 5
)

// Huffman decodes a canonical Huffman code whose codewords start at the highest bit.
type Huffman struct {
	// table has a symbol and its length for each short codeword, and 0 for a long one.
	table [1 << tableBits]uint16
	// sorted has the symbols in the order of their codewords.
	sorted [NoSymbol]uint16
	// For each length, limit is the first 16 bits that start a longer codeword,
	// and count how many codewords are no longer.
	limit, count [MaxCodeBits + 1]int32
}

// Init sets each symbol's length in bits, where 0 leaves it out. It reports
// whether that makes a code which is either complete or empty.
func (h *Huffman) Init(lengths []byte) bool {
	var next [MaxCodeBits + 1]int32
	for _, length := range lengths {
		if length != 0 {
			next[length]++
		}
	}
	for length := 1; length <= MaxCodeBits; length++ {
		h.limit[length] = h.limit[length-1] + next[length]<<(MaxCodeBits-length)
		h.count[length] = h.count[length-1] + next[length]
		next[length] = h.count[length-1]
	}
	if used := h.limit[MaxCodeBits]; used != 0 && used != 1<<MaxCodeBits {
		return false
	}
	for symbol, length := range lengths {
		if length != 0 {
			h.sorted[next[length]] = uint16(symbol)
			next[length]++
		}
	}
	free := h.table[:]
	for _, symbol := range h.sorted[:h.count[tableBits]] {
		length := lengths[symbol]
		slots := free[:1<<(tableBits-length)]
		for i := range slots {
			slots[i] = symbol<<lengthBits | uint16(length)
		}
		free = free[len(slots):]
	}
	clear(free)
	return true
}

// Decode returns the symbol at the top of bits, and the length of its codeword.
func (h *Huffman) Decode(bits uint64) (symbol, length int) {
	if slot := h.table[bits>>(64-tableBits)]; slot != 0 {
		return int(slot >> lengthBits), int(slot & (1<<lengthBits - 1))
	}
	return h.decodeLong(int32(bits >> (64 - MaxCodeBits)))
}

func (h *Huffman) decodeLong(bits int32) (symbol, length int) {
	for length = tableBits + 1; length <= MaxCodeBits; length++ {
		if bits < h.limit[length] {
			rank := (bits - h.limit[length-1]) >> (MaxCodeBits - length)
			return int(h.sorted[h.count[length-1]+rank]), length
		}
	}
	return NoSymbol, 0
}
