package charset

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
)

// NewXMLDecoder returns a decoder that believes a byte-order mark before the
// declared encoding, which editors leave as it was.
func NewXMLDecoder(text []byte) *xml.Decoder {
	text, wasUnicode := ToUTF8(text)
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(label string, r io.Reader) (io.Reader, error) {
		// Text in which "UTF-16" could be read byte by byte is not UTF-16.
		if wasUnicode || strings.HasPrefix(strings.ToLower(label), "utf-16") {
			return r, nil
		}
		return NewReader(label, r)
	}
	return decoder
}

// ToUTF8 converts text that a byte-order mark or its first character shows to be Unicode.
func ToUTF8(text []byte) (converted []byte, wasUnicode bool) {
	if rest, ok := bytes.CutPrefix(text, []byte("\xef\xbb\xbf")); ok {
		return rest, true
	}
	order := unicode.LittleEndian
	switch string(text[:min(len(text), 2)]) {
	case "\xff\xfe", "\xfe\xff", "<\x00":
	case "\x00<":
		order = unicode.BigEndian
	default:
		return text, false
	}
	converted, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(text)
	if err != nil {
		return text, false
	}
	return converted, true
}

// NewReader converts text in the named encoding to UTF-8.
func NewReader(label string, r io.Reader) (io.Reader, error) {
	charset, err := htmlindex.Get(label)
	if err != nil {
		charset, err = ianaindex.IANA.Encoding(label)
	}
	if err != nil || charset == nil {
		return nil, errors.New("unknown encoding")
	}
	return charset.NewDecoder().Reader(r), nil
}

// AsUTF8 takes each byte that is not part of a UTF-8 character for Windows-1252.
func AsUTF8(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(text[0])
		}
		out.WriteRune(r)
		text = text[size:]
	}
	return out.String()
}
