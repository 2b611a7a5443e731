package inflate

import (
	"encoding/binary"
	"hash/adler32"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// A streamWriter writes a zlib stream token by token, to reach what compressors seldom or never
// produce. It shares no table with the decoder, and compress/zlib judges all that it writes.
type streamWriter struct {
	stream       []byte
	bitLen       int
	data         []byte // what the stream inflates to
	litLen, dist codeLengths
}

func newStream() *streamWriter { return &streamWriter{stream: []byte{0x78, 0x9c}, bitLen: 16} }

func (w *streamWriter) put(value, n int) {
	for i := range n {
		if w.bitLen%8 == 0 {
			w.stream = append(w.stream, 0)
		}
		w.stream[w.bitLen/8] |= byte(value >> i & 1 << (w.bitLen % 8))
		w.bitLen++
	}
}

func (w *streamWriter) finish() []byte {
	return binary.BigEndian.AppendUint32(w.stream, adler32.Checksum(w.data))
}

// codeLengths defines a canonical Huffman code.
type codeLengths []int

func (c codeLengths) put(w *streamWriter, symbol int) {
	code := 0
	for s, n := range c {
		if n != 0 && (n < c[symbol] || n == c[symbol] && s < symbol) {
			code += 1 << (c[symbol] - n)
		}
	}
	w.put(int(bits.Reverse16(uint16(code))>>(16-c[symbol])), c[symbol])
}

func (w *streamWriter) blockHeader(final bool, blockType int) {
	if final {
		w.put(1, 1)
	} else {
		w.put(0, 1)
	}
	w.put(blockType, 2)
}

func (w *streamWriter) stored(final bool, data []byte) {
	w.blockHeader(final, 0)
	w.put(0, -w.bitLen&7)
	w.put(len(data), 16)
	w.put(^len(data), 16)
	w.stream, w.bitLen = append(w.stream, data...), w.bitLen+8*len(data)
	w.data = append(w.data, data...)
}

func run(length, count int) codeLengths { return slices.Repeat(codeLengths{length}, count) }

func (w *streamWriter) fixedHeader(final bool) {
	w.blockHeader(final, 1)
	w.litLen, w.dist = slices.Concat(run(8, 144), run(9, 112), run(7, 24), run(8, 8)), run(5, 32)
}

// dynamicCounts writes a dynamic header up to the code lengths, and returns the code for those.
func (w *streamWriter) dynamicCounts(final bool, numLitLen, numDist int) codeLengths {
	w.blockHeader(final, 2)
	w.put(numLitLen-257, 5)
	w.put(numDist-1, 5)
	w.put(19-4, 4)
	code := slices.Concat(run(4, 13), run(5, 6))
	for _, symbol := range []int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15} {
		w.put(code[symbol], 3)
	}
	return code
}

func (w *streamWriter) dynamicHeader(final bool, litLen, dist codeLengths) {
	w.litLen, w.dist = litLen, dist
	code := w.dynamicCounts(final, len(litLen), len(dist))
	all := slices.Concat(litLen, dist)
	for i := 0; i < len(all); {
		same := 1
		for i+same < len(all) && all[i+same] == all[i] && same < 138 {
			same++
		}
		switch {
		case all[i] == 0 && same >= 11:
			code.put(w, 18)
			w.put(same-11, 7)
		case all[i] == 0 && same >= 3:
			code.put(w, 17)
			w.put(same-3, 3)
		case i > 0 && all[i] == all[i-1] && same >= 3:
			same = min(same, 6)
			code.put(w, 16)
			w.put(same-3, 2)
		default:
			same = 1
			code.put(w, all[i])
		}
		i += same
	}
}

func (w *streamWriter) literals(data []byte) {
	for _, v := range data {
		w.litLen.put(w, int(v))
	}
	w.data = append(w.data, data...)
}

// match writes a match. One that starts before the data repeats zeros.
func (w *streamWriter) match(length, dist int) {
	if length == 258 && dist%2 == 0 { // otherwise as symbol 284 with all its extra bits set
		w.litLen.put(w, 285)
	} else {
		extra := max(bits.Len(uint(length-3))-3, 0)
		w.litLen.put(w, 257+4*extra+(length-3)>>extra)
		w.put(length-3, extra)
	}
	extra := max(bits.Len(uint(dist-1))-2, 0)
	w.dist.put(w, 2*extra+(dist-1)>>extra)
	w.put(dist-1, extra)
	for range length {
		var v byte
		if dist <= len(w.data) {
			v = w.data[len(w.data)-dist]
		}
		w.data = append(w.data, v)
	}
}

// randomCode returns a complete code of n symbols, anywhere from balanced to as deep as allowed.
func randomCode(rng *rand.Rand, n int) codeLengths {
	code, depth := codeLengths{1, 1}, rng.Float64()
	for len(code) < n {
		i := rng.IntN(len(code))
		if rng.Float64() < depth {
			i = len(code) - 1
		}
		if code[i] < maxCodeBits {
			code[i]++
			code = append(code, code[i])
		}
	}
	rng.Shuffle(n, func(i, j int) { code[i], code[j] = code[j], code[i] })
	return code
}

// generate returns a valid stream of up to four blocks of under maxTokens, and its inflated size.
func generate(rng *rand.Rand, maxTokens int) (stream []byte, size int) {
	w := newStream()
	for left := rng.IntN(4); left >= 0; left-- {
		switch rng.IntN(5) {
		case 0:
			w.stored(left == 0, noise(rng, rng.IntN(maxTokens)))
			continue
		case 1:
			w.fixedHeader(left == 0)
		default:
			w.dynamicHeader(left == 0, randomCode(rng, 286), randomCode(rng, 30))
		}
		matchRate := rng.Float64()
		for range rng.IntN(maxTokens) {
			if len(w.data) == 0 || len(w.data) > checkerBytes/2 || rng.Float64() > matchRate {
				w.literals(noise(rng, 1))
			} else {
				w.match(3+rng.IntN(1<<rng.IntN(9)), 1+rng.IntN(min(len(w.data), 1<<rng.IntN(16))))
			}
		}
		w.litLen.put(w, endOfBlock)
	}
	return w.finish(), len(w.data)
}

type oddBlock struct {
	name   string
	stream []byte
	want   error
}

// oddBlocks returns streams on either side of each rule of the format.
func oddBlocks() (all []oddBlock) {
	add := func(name string, want error, write func(w *streamWriter)) {
		w := newStream()
		write(w)
		all = append(all, oddBlock{name, w.finish(), want})
	}
	// Codes for the literal 0, the end of the block and the length 3.
	small := func(literal, end, length int) codeLengths {
		return slices.Concat(run(literal, 1), run(0, 255), codeLengths{end, length})
	}
	dynamic := func(name string, want error, litLen, dist codeLengths, body func(w *streamWriter)) {
		add(name, want, func(w *streamWriter) {
			w.dynamicHeader(true, litLen, dist)
			body(w)
			w.litLen.put(w, endOfBlock)
		})
	}
	nothing := func(*streamWriter) {}
	literal := func(w *streamWriter) { w.literals([]byte{0}) }
	match := func(w *streamWriter) { literal(w); w.match(3, 1) }
	usual := small(1, 2, 2)

	dynamic("only an end code", nil, small(0, 1, 0), run(0, 1), nothing)
	dynamic("unused half of a lone code", errCorrupt, small(0, 1, 0), run(0, 1), func(w *streamWriter) { w.put(1, 1) })
	dynamic("lone code of two bits", errCorrupt, small(0, 2, 0), run(0, 1), nothing)
	dynamic("no codes", errCorrupt, small(0, 0, 0), run(0, 1), nothing)
	dynamic("incomplete code", errCorrupt, small(1, 2, 3), run(1, 1), literal)
	dynamic("oversubscribed code", errCorrupt, small(1, 1, 2), run(1, 1), literal)
	dynamic("no distance code, none needed", nil, usual, run(0, 1), literal)
	dynamic("no distance code, one needed", errCorrupt, usual, run(0, 1), match)
	dynamic("lone distance code", nil, usual, run(1, 1), match)
	dynamic("lone distance code of two bits", errCorrupt, usual, run(2, 1), literal)
	dynamic("unused half of a lone distance code", errCorrupt, usual, run(1, 1), func(w *streamWriter) {
		w.dist = codeLengths{1, 1}
		w.literals([]byte{0, 0})
		w.match(3, 2)
	})
	dynamic("run across both alphabets", nil, usual, run(2, 4), match)
	dynamic("287 literals and lengths", errCorrupt, slices.Concat(usual, run(0, 29)), run(1, 1), literal)
	dynamic("31 distances", errCorrupt, usual, run(0, 31), literal)

	add("repeat of no length", errCorrupt, func(w *streamWriter) { w.dynamicCounts(true, 257, 1).put(w, 16) })
	add("run past the last length", errCorrupt, func(w *streamWriter) {
		code := w.dynamicCounts(true, 257, 1)
		for _, zeros := range []int{138, 118} {
			code.put(w, 18)
			w.put(zeros-11, 7)
		}
		code.put(w, 1)
		code.put(w, 17)
		w.put(0, 3+1) // three zeros, then the end of the block
	})
	for i, name := range []string{"length symbol 286", "length symbol 287", "distance symbol 30", "distance symbol 31"} {
		add(name, errCorrupt, func(w *streamWriter) {
			w.fixedHeader(true)
			literal(w)
			w.litLen.put(w, []int{286, 287, 257, 257}[i])
			w.dist.put(w, []int{0, 0, 30, 31}[i])
			w.litLen.put(w, endOfBlock)
		})
	}
	add("empty", nil, func(w *streamWriter) { w.stored(true, nil) })
	add("reserved block type", errCorrupt, func(w *streamWriter) { w.blockHeader(true, 3) })
	add("wrong NLEN", errCorrupt, func(w *streamWriter) { w.stored(true, nil); w.stream[5]-- })
	add("wrong checksum", errChecksum, func(w *streamWriter) { w.stored(true, []byte{1}); w.data[0]++ })
	return all
}
