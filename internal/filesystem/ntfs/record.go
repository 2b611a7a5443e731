package ntfs

// The header of a record.
const (
	recordSequence       = 0x10
	recordLinks          = 0x12
	recordFirstAttribute = 0x14
	recordFlags          = 0x16
	recordUsedBytes      = 0x18
	recordBase           = 0x20
	recordOwnNumber      = 0x2c // since NTFS 3.1; before, the fix-ups lie here

	recordSignature = "FILE"

	recordInUse  = 0x01
	recordFolder = 0x02
)

// reference names a record, and by a sequence number one of the files that it has held.
type reference uint64

func (r reference) number() uint64   { return uint64(r) & (1<<48 - 1) }
func (r reference) sequence() uint16 { return uint16(r >> 48) }

// record is a record of the MFT that has passed [checkRecord], so its attributes
// can be read without further checks of bounds.
type record []byte

func (r record) has(flag uint16) bool { return le.Uint16(r[recordFlags:])&flag != 0 }

// base is 0 unless this is an extension record.
func (r record) base() reference { return reference(le.Uint64(r[recordBase:])) }

// isStill reports whether the record holds the file that ref was made for. A
// reference without a sequence number asks for no check of it.
func (r record) isStill(ref reference) bool {
	return r.has(recordInUse) && (ref.sequence() == 0 || ref.sequence() == le.Uint16(r[recordSequence:]))
}

func (r record) attributes(yield func(attribute) bool) {
	for rest := r[le.Uint16(r[recordFirstAttribute:]):]; attribute(rest).kind() != kindEnd; {
		length := le.Uint32(rest[attributeLength:])
		if !yield(attribute(rest[:length:length])) {
			return
		}
		rest = rest[length:]
	}
}

// checkRecord applies the fix-ups of the record with a number, and checks its layout.
func checkRecord(b []byte, number uint64) flaw {
	if f := applyFixups(b, recordSignature); f != flawless {
		return f
	}
	if le.Uint16(b[fixupArrayOffset:]) > recordOwnNumber {
		// Some writers leave the number out.
		if own := uint64(le.Uint32(b[recordOwnNumber:])); own != 0 && own != number {
			return flawMisplaced
		}
	}
	first, used := int(le.Uint16(b[recordFirstAttribute:])), int(le.Uint32(b[recordUsedBytes:]))
	if first < recordOwnNumber || first > used || used > len(b) {
		return flawLayout
	}
	for rest := b[first:used]; len(rest) >= attributeLength; {
		if attribute(rest).kind() == kindEnd {
			return flawless
		}
		length, ok := checkAttribute(rest)
		if !ok {
			break
		}
		rest = rest[length:]
	}
	return flawLayout
}
