package ntfs

// Records, index blocks and log pages are guarded against torn writes. The last
// two bytes of every 512, whatever the sector size, are replaced by one update
// sequence number. An array in the header has that number, and then the true bytes.
const (
	fixupArrayOffset = 0x04
	fixupArrayCount  = 0x06

	fixupStride       = 512
	maxProtectedBytes = 64 << 10
)

// flaw is why a protected structure cannot be used. It fits in a byte, so that
// the cache can keep it in the place of a bad record.
type flaw byte

const (
	flawless flaw = iota
	flawSignature
	flawTorn
	flawLayout
	flawMisplaced
)

func (f flaw) String() string {
	return [...]string{
		flawless:      "is sound",
		flawSignature: "lacks its signature",
		flawTorn:      "was only partly written",
		flawLayout:    "is malformed",
		flawMisplaced: "belongs in another place",
	}[f]
}

// applyFixups checks a protected structure and puts its true bytes back.
func applyFixups(b []byte, signature string) flaw {
	if string(b[:len(signature)]) != signature {
		return flawSignature
	}
	start, count := int(le.Uint16(b[fixupArrayOffset:])), int(le.Uint16(b[fixupArrayCount:]))
	if count != len(b)/fixupStride+1 || start < fixupArrayCount+2 || start+2*count > fixupStride-2 {
		return flawLayout
	}
	number := le.Uint16(b[start:])
	for i := 1; i < count; i++ {
		tail := b[i*fixupStride-2:]
		if le.Uint16(tail) != number {
			return flawTorn
		}
		le.PutUint16(tail, le.Uint16(b[start+2*i:]))
	}
	return flawless
}
