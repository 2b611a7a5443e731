package fatcommon

import (
	"strings"
	"unicode/utf8"

	"github.com/diskfuse/diskfuse/internal/utf16text"
)

// Name decodes a long name, which a NUL may end.
func Name(stored []byte) string {
	name, _, _ := strings.Cut(utf16text.DecodeName(stored), "\x00")
	return name
}

// fold returns what all spellings of a name have in common. Unlike [strings.Map],
// it keeps the bytes of unpaired surrogates.
func fold(folder Folder, name string) string {
	var folded strings.Builder
	folded.Grow(len(name))
	for name != "" {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError {
			folded.WriteString(name[:size])
		} else {
			folded.WriteRune(folder.Upper(r))
		}
		name = name[size:]
	}
	return folded.String()
}
