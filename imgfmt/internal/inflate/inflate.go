// Package inflate decompresses a zlib stream (RFC 1950, RFC 1951) that lies whole in memory into
// a buffer that holds all of its output, such as one compressed grain:
//
//	n, err := inflate.Zlib(grain, compressed)
//
// With both buffers at hand there is no window to maintain and no state to suspend, which is
// where streaming inflaters spend much of their time. It accepts the streams that compress/zlib
// accepts, and no others.
//
//	stream   | CMF | FLG | block ... | pad to a byte | Adler-32, big-endian |
//	block    | BFINAL:1 | BTYPE:2 | one of the three below; fields are packed from the low bit up
//	stored   | pad to a byte | LEN:16 | NLEN:16 | LEN bytes |
//	fixed    | token ... | end of block |
//	dynamic  | HLIT:5 | HDIST:5 | HCLEN:4 | code lengths | token ... | end of block |
//	token    | literal |  or  | length | extra bits | distance | extra bits |
package inflate

import (
	"encoding/binary"
	"errors"
	"sync"
)

var (
	errHeader    = errors.New("invalid zlib header")
	errCorrupt   = errors.New("invalid deflate data")
	errTruncated = errors.New("zlib stream is cut short")
	errTooLong   = errors.New("zlib stream inflates to more than the expected size")
	errChecksum  = errors.New("zlib stream fails its Adler-32 check")
)

// decoder is the state of one call of Zlib or Raw.
type decoder struct {
	dst, src []byte
	out      int    // bytes produced
	bitPos   uint64 // bits consumed; past the end of src once a truncated stream has run dry
	dynamic  codes
}

var decoders = sync.Pool{New: func() any { return new(decoder) }}

// Zlib inflates the zlib stream at the start of src into dst, verifies its Adler-32, and returns
// the number of bytes produced, which is 0 on error. Bytes of src after the stream are ignored. A
// stream that would not fit dst is an error.
//
// Zlib never touches memory outside dst[:len(dst)] and src[:len(src)], which must not overlap, but
// may scribble on dst[n:]. It is safe for concurrent use and does not allocate in the steady state.
func Zlib(dst, src []byte) (n int, err error) { return decode(dst, src, (*decoder).stream) }

// Raw is Zlib for bare deflate data, which has no header and no checksum. It also stops at the end
// of a block that fills dst, as a writer may flush its last block and not mark it as final.
func Raw(dst, src []byte) (n int, err error) { return decode(dst, src, (*decoder).rawStream) }

func (d *decoder) rawStream() error {
	for final := false; !final && d.out < len(d.dst); {
		final = d.take(1) == 1
		if err := d.block(); err != nil {
			return err
		}
	}
	return nil
}

func decode(dst, src []byte, stream func(*decoder) error) (n int, err error) {
	d := decoders.Get().(*decoder)
	d.dst, d.src, d.out, d.bitPos = dst[:len(dst):len(dst)], src[:len(src):len(src)], 0, 0
	err = stream(d)
	if d.overrun() {
		// Whatever else went wrong came from decoding the zeros that peek makes up.
		err = errTruncated
	}
	if err == nil {
		n = d.out
	}
	d.dst, d.src = nil, nil
	decoders.Put(d)
	return n, err
}

func (d *decoder) stream() error {
	if err := d.header(); err != nil {
		return err
	}
	for final := false; !final; {
		final = d.take(1) == 1
		if err := d.block(); err != nil {
			return err
		}
	}
	sum, err := d.takeBytes(4)
	if err != nil {
		return err
	}
	if binary.BigEndian.Uint32(sum) != Adler32(d.dst[:d.out]) {
		return errChecksum
	}
	return nil
}

func (d *decoder) header() error {
	const (
		methodDeflate = 8
		maxWindowInfo = 7
		presetDict    = 0x20
	)
	cmf, flg := d.take(8), d.take(8)
	if cmf&15 != methodDeflate || cmf>>4 > maxWindowInfo || (cmf<<8|flg)%31 != 0 {
		return errHeader
	}
	if flg&presetDict == 0 {
		return nil
	}
	// The empty dictionary is the only one at hand.
	id, err := d.takeBytes(4)
	if err == nil && binary.BigEndian.Uint32(id) != Adler32(nil) {
		return errHeader
	}
	return err
}

func (d *decoder) block() error {
	const stored, fixed, dynamic = 0, 1, 2
	switch d.take(2) {
	case stored:
		return d.storedBlock()
	case fixed:
		return d.tokens(fixedCodes())
	case dynamic:
		if !d.readCodes() {
			return errCorrupt
		}
		return d.tokens(&d.dynamic)
	}
	return errCorrupt
}

func (d *decoder) storedBlock() error {
	head, err := d.takeBytes(4)
	if err != nil {
		return err
	}
	size := binary.LittleEndian.Uint16(head)
	if size != ^binary.LittleEndian.Uint16(head[2:]) {
		return errCorrupt
	}
	data, err := d.takeBytes(int(size))
	if err != nil {
		return err
	}
	if len(data) > len(d.dst)-d.out {
		return errTooLong
	}
	d.out += copy(d.dst[d.out:], data)
	return nil
}

// tokens decodes the body of a compressed block. The bulk loop does nearly all of the work, but
// stops in front of any token that is out of the ordinary, so every verdict is reached here.
func (d *decoder) tokens(c *codes) error {
	for !d.overrun() {
		d.bulk(c)

		bits := d.peek()
		e := c.litLenEntry(bits)
		d.bitPos += e.width()
		switch {
		case e&isLiteral != 0:
			if d.out == len(d.dst) {
				return errTooLong
			}
			d.dst[d.out] = byte(e.base())
			d.out++
			continue
		case e&isEnd != 0:
			return nil
		case e&isSpecial != 0:
			return errCorrupt
		}
		length := e.value(bits)
		bits >>= e.width()
		e = c.distEntry(bits)
		d.bitPos += e.width()
		dist := e.value(bits)
		if e&isSpecial != 0 || dist > d.out {
			return errCorrupt
		}
		if length > len(d.dst)-d.out {
			return errTooLong
		}
		repeat(d.dst[d.out-dist:d.out+length], dist)
		d.out += length
	}
	return errTruncated
}

// repeat fills b with copies of its first period bytes.
func repeat(b []byte, period int) {
	for period < len(b) {
		period += copy(b[period:], b[:period])
	}
}

// peek returns the next 57 bits or more, enough for any token. Zeros follow the end of src.
func (d *decoder) peek() uint64 {
	rest := d.src[min(d.bitPos/8, uint64(len(d.src))):]
	if len(rest) < 8 {
		var padded [8]byte
		copy(padded[:], rest)
		rest = padded[:]
	}
	return binary.LittleEndian.Uint64(rest) >> (d.bitPos % 8)
}

// take consumes a field of n bits.
func (d *decoder) take(n uint64) int {
	v := d.peek() & (1<<n - 1)
	d.bitPos += n
	return int(v)
}

// takeBytes skips to a byte boundary and consumes n bytes.
func (d *decoder) takeBytes(n int) ([]byte, error) {
	start := (d.bitPos + 7) / 8
	d.bitPos = (start + uint64(n)) * 8
	if d.overrun() {
		return nil, errTruncated
	}
	return d.src[start:][:n], nil
}

func (d *decoder) overrun() bool { return d.bitPos > uint64(len(d.src))*8 }
