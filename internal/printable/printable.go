// Package printable keeps text from an image harmless in terminals, JSON and
// file names.
package printable

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// maxNameBytes leaves room for a number and an extension within a name's 255.
const maxNameBytes = 240

// harmful reports whether r can move the cursor, end a line or reorder text.
func harmful(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// Line returns text as one line, with escapes for what a terminal would obey.
func Line(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case size == 1 && (r == utf8.RuneError || harmful(r)):
			fmt.Fprintf(&out, `\x%02x`, text[0])
		case harmful(r):
			fmt.Fprintf(&out, `\u%04x`, r)
		default:
			out.WriteRune(r)
		}
		text = text[size:]
	}
	return out.String()
}

// FileName returns a name that stays inside its folder and is safe to list.
func FileName(name string) string {
	name = strings.Map(func(r rune) rune {
		if r == '/' || r == utf8.RuneError || harmful(r) {
			return '_'
		}
		return r
	}, name)
	if len(name) > maxNameBytes {
		name = strings.ToValidUTF8(name[:maxNameBytes], "")
	}
	if name == "" || name == "." || name == ".." {
		return "_" + name
	}
	return name
}

// JSON encodes value, indented by indent if that is not empty, with a final
// newline. It also escapes the control characters that JSON itself allows.
func JSON[T any](value T, indent string) ([]byte, error) {
	var plain bytes.Buffer
	encoder := json.NewEncoder(&plain)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return nil, err
	}
	out := make([]byte, 0, plain.Len())
	for _, r := range plain.String() {
		if r == '\n' || !harmful(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out, nil
}

// Size returns a count of bytes for people, such as "1.5 GiB".
func Size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for ; value >= 1023.95; unit++ {
		value /= 1024
	}
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0"), "KMGTPE"[unit])
}
