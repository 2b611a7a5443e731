package definition

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
)

const maxSettings = 1 << 18

// settings is a VMware file of key = "value" lines. Keys are in lower case, and
// values are as stored.
type settings struct {
	values map[string]string
	page   encoding.Encoding
}

func parseSettings(raw []byte) (*settings, error) {
	text, rest := charset.ToText(raw)
	if rest != "" {
		return nil, fmt.Errorf("it is not text, or is damaged at byte %d", len(text))
	}
	s := &settings{values: make(map[string]string)}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		key, value, ok := strings.Cut(line, "=")
		if key = strings.ToLower(strings.TrimSpace(key)); !ok || strings.HasPrefix(key, "#") {
			continue
		}
		value = unquote(value)
		// VMware refuses a key that is set twice, so nothing says which would count.
		if earlier := s.values[key]; earlier != value && earlier != "" && diskFileKey.MatchString(key) {
			return nil, fmt.Errorf("it sets %.100s twice, to %q and to %q", key, earlier, value)
		}
		if s.values[key] = value; len(s.values) > maxSettings {
			return nil, fmt.Errorf("it is past the limit of %d settings", maxSettings)
		}
	}
	// An editor that saves as Unicode leaves the name of the old code page in place.
	page := charset.CodePage(s.values[".encoding"])
	if isUnicode := charset.IsUTF16(raw) || strings.HasPrefix(string(raw), "\ufeff") || page == charmap.Windows1252 && utf8.ValidString(text); !isUnicode {
		s.page = page
	}
	return s, nil
}

// unquote returns a value without its quotes and any comment after it.
func unquote(value string) string {
	const blanks = " \t\u00a0"
	value, quoted := strings.CutPrefix(strings.TrimLeft(value, blanks), `"`)
	if quoted {
		value, _, _ = strings.Cut(value, `"`)
		return clip(value)
	}
	value, _, _ = strings.Cut(value, "#")
	return clip(strings.TrimRight(value, blanks))
}

// text returns a value as people see it.
func (s *settings) text(key string) string {
	value := s.values[key]
	// In Shift JIS a bar may be the second byte of a character, and no escape.
	if strings.ContainsFunc(value, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return charset.Unescape(charset.Decode(s.page, value))
	}
	return charset.Decode(s.page, charset.Unescape(value))
}

// file returns the file that a value names.
func (s *settings) file(key string) File {
	return File{Spellings: slices.Compact(append([]string{s.text(key)}, charset.Spellings(s.page, s.values[key])...))}
}

func (s *settings) word(key string) string { return strings.ToLower(strings.TrimSpace(s.values[key])) }

func (s *settings) isTrue(key string) bool {
	return slices.Contains([]string{"true", "yes", "1"}, s.word(key))
}
