package ntfs

// kind is the type code of an attribute.
type kind uint32

const (
	kindStandardInformation kind = 0x10
	kindAttributeList       kind = 0x20
	kindFileName            kind = 0x30
	kindVolumeInformation   kind = 0x70
	kindData                kind = 0x80
	kindIndexRoot           kind = 0x90
	kindIndexAllocation     kind = 0xa0
	kindReparsePoint        kind = 0xc0
	kindEA                  kind = 0xe0
	kindEnd                 kind = 0xffffffff
)

// The header of an attribute, which goes on in one of two ways.
const (
	attributeLength      = 0x04
	attributeNonResident = 0x08
	attributeNameLength  = 0x09
	attributeNameOffset  = 0x0a
	attributeFlags       = 0x0c
	attributeInstance    = 0x0e

	residentLength      = 0x10
	residentOffset      = 0x14
	residentHeaderBytes = 0x18

	pieceFirstVCN   = 0x10
	pieceLastVCN    = 0x18
	pieceRunsOffset = 0x20
	// The rest counts only in the first piece of a value.
	pieceUnitShift   = 0x22
	pieceAllocated   = 0x28
	pieceSize        = 0x30
	pieceValid       = 0x38
	pieceHeaderBytes = 0x40
	pieceStored      = 0x40 // only in a compressed or sparse value

	attributeCompression = 0x00ff
	attributeEncrypted   = 0x4000
	attributeSparse      = 0x8000
)

// attribute is an attribute that has passed [checkAttribute].
type attribute []byte

func (a attribute) kind() kind       { return kind(le.Uint32(a)) }
func (a attribute) resident() bool   { return a[attributeNonResident] == 0 }
func (a attribute) flags() uint16    { return le.Uint16(a[attributeFlags:]) }
func (a attribute) instance() uint16 { return le.Uint16(a[attributeInstance:]) }

func (a attribute) int64At(field int) int64 { return int64(le.Uint64(a[field:])) }

func (a attribute) name() name {
	if a[attributeNameLength] == 0 {
		return nil
	}
	return name(a[le.Uint16(a[attributeNameOffset:]):][:2*int(a[attributeNameLength])])
}

// value returns the value of a resident attribute, and nil for any other.
func (a attribute) value() []byte {
	if !a.resident() {
		return nil
	}
	return a[le.Uint16(a[residentOffset:]):][:le.Uint32(a[residentLength:])]
}

func (a attribute) firstVCN() int64 {
	if a.resident() {
		return 0
	}
	return a.int64At(pieceFirstVCN)
}

func (a attribute) size() int64 {
	if a.resident() {
		return int64(len(a.value()))
	}
	return a.int64At(pieceSize)
}

// validBytes is the valid data length. Past it, clusters hold stale bytes and the value zeros.
func (a attribute) validBytes() int64 {
	if a.resident() {
		return a.size()
	}
	return min(a.int64At(pieceValid), a.size())
}

// storedBytes is the space that the value takes, without its holes.
func (a attribute) storedBytes() int64 {
	switch {
	case a.resident():
		return a.size()
	case a.flags()&(attributeCompression|attributeSparse) != 0 && le.Uint16(a[pieceRunsOffset:]) >= pieceStored+8:
		return min(max(a.int64At(pieceStored), 0), a.int64At(pieceAllocated))
	}
	return a.int64At(pieceAllocated)
}

// checkAttribute returns the length of the attribute at the start of b, and
// whether all its parts lie within that.
func checkAttribute(b []byte) (length int, ok bool) {
	if len(b) < residentHeaderBytes {
		return 0, false
	}
	a := attribute(b)
	length = int(le.Uint32(a[attributeLength:]))
	if length < residentHeaderBytes || length > len(a) {
		return 0, false
	}
	if units := int(a[attributeNameLength]); units > 0 && int(le.Uint16(a[attributeNameOffset:]))+2*units > length {
		return 0, false
	}
	if a.resident() {
		return length, int(le.Uint16(a[residentOffset:]))+int(le.Uint32(a[residentLength:])) <= length
	}
	if length < pieceHeaderBytes {
		return 0, false
	}
	if runs := int(le.Uint16(a[pieceRunsOffset:])); runs < pieceHeaderBytes || runs > length {
		return 0, false
	}
	if a.firstVCN() != 0 {
		return length, true
	}
	return length, max(le.Uint64(a[pieceAllocated:]), le.Uint64(a[pieceSize:]), le.Uint64(a[pieceValid:])) <= maxBytes
}
