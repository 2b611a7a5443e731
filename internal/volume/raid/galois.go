package raid

import (
	"crypto/subtle"
	"io"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Parity is computed in the field of 256 elements, where adding is exclusive or.
const (
	fieldPolynomial = 0x11d
	fieldUnits      = 255 // the elements other than zero, each a power of 2
)

var powers, logarithms = func() (powers [fieldUnits]byte, logarithms [256]int) {
	for exponent, x := 0, 1; exponent < fieldUnits; exponent++ {
		powers[exponent], logarithms[x] = byte(x), exponent
		if x <<= 1; x > 0xff {
			x ^= fieldPolynomial
		}
	}
	return powers, logarithms
}()

// divide returns a over b, neither of which is zero.
func divide(a, b byte) byte { return powers[(logarithms[a]-logarithms[b]+fieldUnits)%fieldUnits] }

// scale multiplies each byte of p by factor, which is not zero.
func scale(p []byte, factor byte) {
	var products [256]byte
	for x := 1; x < len(products); x++ {
		products[x] = powers[(logarithms[x]+logarithms[factor])%fieldUnits]
	}
	for i, x := range p {
		p[i] = products[x]
	}
}

// sum reads as the sum of its terms.
type sum []term

type term struct {
	member io.ReaderAt
	factor byte
}

func (s sum) ReadAt(p []byte, off int64) (int, error) {
	buffer := blockcache.NewBuffer(len(p))
	defer buffer.Free()
	clear(p)
	for _, t := range s {
		if err := rangemap.ReadFull(t.member, buffer.B, off); err != nil {
			return 0, err
		}
		if t.factor != 1 {
			scale(buffer.B, t.factor)
		}
		subtle.XORBytes(p, p, buffer.B)
	}
	return len(p), nil
}
