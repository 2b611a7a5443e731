// Package utf16text reads and writes the UTF-16 strings that on-disk structures hold.
package utf16text

import (
	"encoding/binary"
	"unicode/utf16"
	"unicode/utf8"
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

// DecodeName returns all of a file name of Windows, which is little-endian and need
// not be sound UTF-16. An unpaired surrogate gets the three bytes that its number
// would have in UTF-8 (WTF-8), so that no two names look the same.
func DecodeName(b []byte) string {
	const usualBytes = 512 // which stay off the heap
	text := make([]byte, 0, usualBytes)
	for ; len(b) >= 2; b = b[2:] {
		r := rune(binary.LittleEndian.Uint16(b))
		if utf16.IsSurrogate(r) {
			pair := utf8.RuneError
			if len(b) >= 4 {
				pair = utf16.DecodeRune(r, rune(binary.LittleEndian.Uint16(b[2:])))
			}
			if pair == utf8.RuneError {
				text = append(text, 0xed, 0x80|byte(r>>6)&0x3f, 0x80|byte(r)&0x3f)
				continue
			}
			r, b = pair, b[2:]
		}
		text = utf8.AppendRune(text, r)
	}
	return string(text)
}

// Encode returns text with no byte order mark and no NUL at its end.
func Encode(text string, order binary.AppendByteOrder) (b []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return b
}
