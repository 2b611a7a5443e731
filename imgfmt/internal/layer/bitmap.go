package layer

// BitOrder says which bit of a byte comes first in a sector bitmap.
type BitOrder uint8

// The values are what a bit's number is XORed with to give its shift.
const (
	LowBitFirst  BitOrder = 0 // VHDX
	HighBitFirst BitOrder = 7 // VHD
)

func (o BitOrder) mask(i int64) byte { return 1 << (uint8(i&7) ^ uint8(o)) }

// Run returns bit i of bitmap, and how many bits from there, at most limit, equal it.
func (o BitOrder) Run(bitmap []byte, i, limit int64) (set bool, count int64) {
	set = bitmap[i/8]&o.mask(i) != 0
	whole := byte(0)
	if set {
		whole = 0xff
	}
	at, end := i+1, i+limit
	for at < end {
		if b := bitmap[at/8]; b == whole {
			at = at | 7 + 1
		} else if (b&o.mask(at) != 0) == set {
			at++
		} else {
			break
		}
	}
	return set, min(at, end) - i
}

// Set sets count bits from i.
func (o BitOrder) Set(bitmap []byte, i, count int64) {
	for end := i + count; i < end; i++ {
		bitmap[i/8] |= o.mask(i)
	}
}
