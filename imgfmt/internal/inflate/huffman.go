package inflate

import (
	"math/bits"
	"sync"
)

const (
	maxCodeBits = 15

	// The fixed codes have two more symbols each, which must not occur in the data.
	maxLitLenSymbols = 286
	maxDistSymbols   = 30
	endOfBlock       = 256

	// How many bits index each root table. Longer codes continue in a subtable.
	litLenBits  = 11
	distBits    = 10
	codeLenBits = 7
)

// An entry tells all there is to know about the symbol whose code starts the bits that index it.
//
//	31        16 15    12 11         8 7                       0
//	|   base    | flags  | code bits  | code bits + extra bits |
//
// The base is a literal, or the least length or distance of the symbol. In a link, it is where
// the subtable starts, and the low byte is how many bits index the subtable.
type entry uint32

const (
	isLiteral entry = 1 << 12
	isEnd     entry = 1 << 13
	isLink    entry = 1 << 14
	isSpecial entry = 1 << 15 // a link, the end of the block or, on its own, an invalid code
)

func (e entry) base() int     { return int(e >> 16) }
func (e entry) width() uint64 { return uint64(e & 63) }

// value adds the extra bits to the base, given the input from the start of the code.
func (e entry) value(bits uint64) int {
	return e.base() + int(bits&(1<<e.width()-1)>>(e>>8&15))
}

// follow returns the index that a link leads to, given the input after the root table's bits.
func (e entry) follow(bits uint64) int { return e.base() + int(bits&(1<<e.width()-1)) }

// codes holds the decoding tables of one block, each a root table followed by its subtables.
// Codes are sorted by length, so a subtable is no larger than the number of codes in the next one,
// and only the last, of at most 1<<(maxCodeBits-rootBits) entries, is not paid for by symbols.
type codes struct {
	litLen [1<<litLenBits + maxLitLenSymbols + 1<<(maxCodeBits-litLenBits)]entry
	dist   [1<<distBits + maxDistSymbols + 1<<(maxCodeBits-distBits)]entry
	asmTables
}

func (c *codes) litLenEntry(bits uint64) entry {
	e := c.litLen[bits%(1<<litLenBits)]
	if e&isLink != 0 {
		e = c.litLen[e.follow(bits>>litLenBits)]
	}
	return e
}

func (c *codes) distEntry(bits uint64) entry {
	e := c.dist[bits%(1<<distBits)]
	if e&isLink != 0 {
		e = c.dist[e.follow(bits>>distBits)]
	}
	return e
}

// The alphabets of RFC 1951, sections 3.2.5 and 3.2.7, as entries that lack only their code bits.
var litLenSymbols, distSymbols, codeLenSymbols = alphabets()

func alphabets() (litLen [maxLitLenSymbols + 2]entry, dist [maxDistSymbols + 2]entry, codeLen [19]entry) {
	// Each symbol starts where the last ends, and each group after the first two has one more extra bit.
	ranges := func(symbols []entry, base, group int) {
		for i := range symbols {
			extra := max(i/group-1, 0)
			symbols[i] = entry(base<<16 | extra)
			base += 1 << extra
		}
	}
	for i := range endOfBlock {
		litLen[i] = entry(i<<16) | isLiteral
	}
	litLen[endOfBlock] = isSpecial | isEnd
	ranges(litLen[257:285], 3, 4)
	litLen[285], litLen[286], litLen[287] = 258<<16, isSpecial, isSpecial

	ranges(dist[:30], 1, 2)
	dist[30], dist[31] = isSpecial, isSpecial

	for i := range maxCodeBits + 1 {
		codeLen[i] = entry(i<<16) | isLiteral
	}
	codeLen[16], codeLen[17], codeLen[18] = 3<<16|2|repeatsLast, 3<<16|3, 11<<16|7
	return litLen, dist, codeLen
}

// repeatsLast marks the run of code lengths that is not of zeros. That alphabet has no end symbol.
const repeatsLast = isEnd

// fixedCodes returns the codes of RFC 1951, section 3.2.6.
var fixedCodes = sync.OnceValue(func() *codes {
	var litLen [len(litLenSymbols)]uint8
	for i := range litLen {
		switch {
		case i < 144 || i >= 280:
			litLen[i] = 8
		case i < 256:
			litLen[i] = 9
		default:
			litLen[i] = 7
		}
	}
	var dist [len(distSymbols)]uint8
	for i := range dist {
		dist[i] = 5
	}
	c := new(codes)
	c.build(litLen[:], dist[:])
	return c
})

// readCodes reads the header of a dynamic block into d.dynamic and reports whether it is valid.
func (d *decoder) readCodes() bool {
	numLitLen, numDist, numCodeLen := d.take(5)+257, d.take(5)+1, d.take(4)+4
	if numLitLen > maxLitLenSymbols || numDist > maxDistSymbols {
		return false
	}

	order := [...]uint8{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}
	var codeLens [len(order)]uint8
	fields := d.peek()
	for i, symbol := range order[:numCodeLen] {
		codeLens[symbol] = uint8(fields >> (3 * i) & 7)
	}
	d.bitPos += 3 * uint64(numCodeLen)
	var table [1 << codeLenBits]entry
	if !buildTable(table[:], codeLenBits, codeLens[:], codeLenSymbols[:]) {
		return false
	}

	var all [maxLitLenSymbols + maxDistSymbols]uint8
	lens := all[:numLitLen+numDist]
	for i := 0; i < len(lens); {
		// One peek holds four symbols of 7 code bits and 7 extra bits.
		bits := d.peek()
		for n := 0; n < 4 && i < len(lens); n++ {
			e := table[bits%(1<<codeLenBits)]
			if e&isLiteral != 0 {
				lens[i] = uint8(e.base())
				i++
			} else {
				end := i + e.value(bits)
				if e&isSpecial != 0 || end > len(lens) || e&repeatsLast != 0 && i == 0 {
					return false
				}
				for ; e&repeatsLast != 0 && i < end; i++ {
					lens[i] = lens[i-1]
				}
				i = end
			}
			bits >>= e.width()
			d.bitPos += e.width()
		}
	}
	return d.dynamic.build(lens[:numLitLen], lens[numLitLen:])
}

func (c *codes) build(litLen, dist []uint8) bool {
	ok := buildTable(c.litLen[:], litLenBits, litLen, litLenSymbols[:]) &&
		buildTable(c.dist[:], distBits, dist, distSymbols[:])
	c.prepare(c.litLen[:])
	return ok
}

// buildTable fills table for the canonical Huffman code that gives symbols[i] a code of lens[i]
// bits, and reports whether there is such a code. It must be complete, empty, or one 1-bit code.
func buildTable(table []entry, rootBits int, lens []uint8, symbols []entry) bool {
	// Codes are kept aligned to the top of 16 bits, so that reversing one gives its table index.
	const codeSpace = 1 << 16

	var count, next [maxCodeBits + 1]int
	for _, n := range lens {
		count[n&maxCodeBits]++
	}
	used, space := 0, 0
	for n := 1; n <= maxCodeBits; n++ {
		next[n] = used
		used += count[n]
		space += count[n] * (codeSpace >> n)
	}
	if space != codeSpace && (used > 1 || used != count[1]) {
		return false
	}
	var sorted [len(litLenSymbols)]entry
	for i, n := range lens {
		if n &= maxCodeBits; n != 0 {
			sorted[next[n]] = symbols[i] + entry(n)<<8 + entry(n)
			next[n]++
		}
	}

	// A table for codes of up to n bits is two copies of the one for n-1, plus the n-bit codes.
	table[0] = isSpecial
	rest, code := sorted[:used], 0
	for n := 1; n <= rootBits; n++ {
		half, step := 1<<(n-1), codeSpace>>n
		copy(table[half:], table[:half])
		for _, e := range rest[:count[n]] {
			table[bits.Reverse16(uint16(code))] = e
			code += step
		}
		rest = rest[count[n]:]
	}

	// Going backwards meets the longest code of each subtable first, and that one sets its size.
	var sub []entry
	free, root := 1<<rootBits, -1
	code = codeSpace
	for i := len(rest) - 1; i >= 0; i-- {
		e := rest[i]
		n := int(e >> 8 & 15)
		code -= codeSpace >> n
		index, subBits := int(bits.Reverse16(uint16(code))), n-rootBits
		if r := index & (1<<rootBits - 1); r != root {
			root = r
			table[root] = entry(free<<16|subBits) | isSpecial | isLink
			sub = table[free:][:1<<subBits]
			free += len(sub)
		}
		for j := index >> rootBits; j < len(sub); j += 1 << subBits {
			sub[j] = e
		}
	}
	return true
}
