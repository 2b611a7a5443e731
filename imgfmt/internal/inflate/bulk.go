package inflate

import "encoding/binary"

// bulkGo decodes tokens for as long as they are valid and well clear of the ends of both buffers.
func (d *decoder) bulkGo(c *codes) {
	const (
		srcMargin = 8        // one refill
		dstMargin = 258 + 16 // the longest match, copied in whole words
	)
	dst, src, out := d.dst, d.src, d.out
	in := int(d.bitPos/8) + 1
	if in > len(src)-srcMargin {
		return
	}
	// The low `have` bits of `bits` are unread input, and src[in] is the byte after them.
	bits, have := uint64(src[in-1])>>(d.bitPos%8), 8-d.bitPos%8
	for in <= len(src)-srcMargin && out <= len(dst)-dstMargin {
		// Top up to at least 56 bits. Any beyond are right too, so the next OR does no harm.
		bits |= binary.LittleEndian.Uint64(src[in:in+8]) << (have & 63)
		in += int(7 - have/8)
		have |= 56

		e := c.litLenEntry(bits)
		if e&isLiteral != 0 {
			dst[out] = byte(e.base())
			out++
			bits >>= e.width()
			have -= e.width()
			if e = c.litLen[bits%(1<<litLenBits)]; e&isLiteral != 0 {
				dst[out] = byte(e.base())
				out++
				bits >>= e.width()
				have -= e.width()
			}
			continue
		}
		after := bits >> e.width()
		f := c.distEntry(after)
		length, dist := e.value(bits), f.value(after)
		if (e|f)&isSpecial != 0 || dist > out {
			break
		}
		bits = after >> f.width()
		have -= e.width() + f.width()

		switch {
		case dist >= 8 && length <= 16:
			from, to := dst[out-dist:out-dist+16], dst[out:out+16]
			binary.LittleEndian.PutUint64(to, binary.LittleEndian.Uint64(from))
			binary.LittleEndian.PutUint64(to[8:], binary.LittleEndian.Uint64(from[8:]))
		case length <= 16:
			for i := out; i < out+length; i++ {
				dst[i] = dst[i-dist]
			}
		default:
			repeat(dst[out-dist:out+length], dist)
		}
		out += length
	}
	d.out, d.bitPos = out, uint64(in)*8-have
}
