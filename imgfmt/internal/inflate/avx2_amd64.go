//go:build !purego

package inflate

import "golang.org/x/sys/cpu"

var useAssembly = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasBMI2

// asmTables holds what bulkAVX2 needs besides the decoding tables.
type asmTables struct {
	// afterLiteral stands in for the distance table when the first symbol of a round is a literal.
	// Where a second literal follows, the base is literal<<8 | 2, for the two bytes that the round
	// produces. Anywhere else the base is 1 and the width is 0, which leaves the symbol unread.
	afterLiteral [1 << distBits]entry
}

// prepare derives t from the table of literals and lengths.
func (t *asmTables) prepare(litLen []entry) {
	if useAssembly {
		prepareAVX2(&t.afterLiteral, (*[1 << distBits]entry)(litLen))
	}
}

func (d *decoder) bulk(c *codes) {
	if useAssembly {
		bulkAVX2(d, c)
	} else {
		d.bulkGo(c)
	}
}

func sums(b []byte) (plain, weighted uint32) {
	if useAssembly {
		return sumsAVX2(b)
	}
	return sumsGo(b)
}

//go:noescape
func prepareAVX2(afterLiteral, litLen *[1 << distBits]entry)

//go:noescape
func bulkAVX2(d *decoder, c *codes)

//go:noescape
func sumsAVX2(b []byte) (plain, weighted uint32)
