// Package charset reads the text that describes disks and machines, in whatever
// encoding a hypervisor or an editor left it: VMware's descriptors and settings,
// which name their code page inside, and XML.
package charset

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
)

// storage is how a descriptor's characters lie in its file.
type storage uint8

const (
	singleBytes storage = iota // UTF-8 or a code page
	utf16Little
	utf16Big
)

func storageOf(raw []byte) storage {
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		return utf16Little
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		return utf16Big
	case len(raw) < 4:
		return singleBytes
	case raw[0] != 0 && raw[1] == 0 && raw[2] != 0 && raw[3] == 0:
		return utf16Little
	case raw[0] == 0 && raw[1] != 0 && raw[2] == 0 && raw[3] != 0:
		return utf16Big
	}
	return singleBytes
}

// IsUTF16 reports whether a byte-order mark or the first characters show UTF-16.
func IsUTF16(raw []byte) bool { return storageOf(raw) != singleBytes }

// ToText returns a descriptor in an encoding that agrees with ASCII, and what
// follows the NUL that ends it. Values are still in their code page.
func ToText(raw []byte) (text, padding string) {
	if s := storageOf(raw); s != singleBytes {
		order := unicode.LittleEndian
		if s == utf16Big {
			order = unicode.BigEndian
		}
		// The decoder replaces what is malformed, and so cannot fail.
		raw, _ = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(raw[:len(raw)&^1])
	}
	// Cut before copying, or each value would keep megabytes of padding alive.
	before, after, _ := bytes.Cut(raw, []byte{0})
	return strings.TrimLeft(string(before), "\ufeff"), string(bytes.Trim(after, "\x00"))
}

// ASCIIView returns one byte for each code unit of raw, and the mapping back:
// byte i of the view is raw[first+i*stride].
func ASCIIView(raw []byte) (view []byte, first, stride int) {
	s := storageOf(raw)
	if s == singleBytes {
		return raw, 0, 1
	}
	if s == utf16Big {
		first = 1
	}
	for i := 0; i+1 < len(raw); i += 2 {
		unit := raw[i+first]
		if raw[i+1-first] != 0 {
			unit = 0xff
		}
		view = append(view, unit)
	}
	return view, first, 2
}

// windowsCodePages holds the names that VMware on Windows uses and the
// registries do not have.
var windowsCodePages = strings.NewReplacer(
	"windows-932", "shift_jis", "cp932", "shift_jis", "windows-936", "gbk", "cp936", "gbk",
	"cp949", "euc-kr", "windows-950", "big5", "cp950", "big5")

var codePageYear = regexp.MustCompile(`^(windows-\d+)-\d{4}$`)

// CodePage returns the encoding of that name, or nil for Unicode and for names
// that nobody knows.
func CodePage(name string) encoding.Encoding {
	name = windowsCodePages.Replace(codePageYear.ReplaceAllString(strings.ToLower(name), "$1"))
	if name == "" || strings.HasPrefix(name, "utf") {
		return nil
	}
	if e, err := htmlindex.Get(name); err == nil {
		return e
	}
	e, _ := ianaindex.IANA.Encoding(name)
	return e
}

// Decode returns a value as UTF-8.
func Decode(page encoding.Encoding, value string) string {
	if page == nil {
		if utf8.ValidString(value) {
			return value
		}
		page = charmap.Windows1252 // what descriptors used before they named one
	}
	decoded, err := page.NewDecoder().String(value)
	if err != nil {
		return strings.ToValidUTF8(value, "\ufffd")
	}
	return decoded
}

var barEscape = regexp.MustCompile(`\|[0-9A-Fa-f]{2}`)

// Spellings returns the names that a file may have: the decoded one; the bytes
// as they are, for a descriptor that an editor saved as UTF-8 or a file whose
// name was never converted; and the one with VMware's |XX escapes undone.
func Spellings(page encoding.Encoding, name string) []string {
	names := []string{Decode(page, name), name}
	if strings.Contains(name, "|") {
		names = append(names, Decode(page, Unescape(name)))
	}
	return slices.Compact(names)
}

// Unescape undoes VMware's |XX escapes.
func Unescape(value string) string {
	return barEscape.ReplaceAllStringFunc(value, func(escape string) string {
		b, _ := hex.DecodeString(escape[1:])
		return string(b)
	})
}

// Escape makes any name safe to write between quotes on one line.
func Escape(value string) string {
	var out strings.Builder
	for _, b := range []byte(value) {
		if b < ' ' || b == '"' || b == '|' {
			fmt.Fprintf(&out, "|%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}
