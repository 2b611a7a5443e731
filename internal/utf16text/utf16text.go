// Package utf16text reads and writes the UTF-16 strings that on-disk structures hold.
package utf16text

import (
	"encoding/binary"
	"unicode/utf16"
)

// Decode returns the text in b, up to the first NUL. An unpaired surrogate
// becomes U+FFFD, and an odd last byte is dropped.
func Decode(b []byte, order binary.ByteOrder) string {
	units := make([]uint16, 0, len(b)/2)
	for ; len(b) >= 2 && order.Uint16(b) != 0; b = b[2:] {
		units = append(units, order.Uint16(b))
	}
	return string(utf16.Decode(units))
}

// Encode returns text with no byte order mark and no NUL at its end.
func Encode(text string, order binary.AppendByteOrder) (b []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return b
}
