package ntfs

import (
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const maxNameBytes = 2 * 255

// name is text as NTFS stores it: 16-bit units, which need not be sound UTF-16.
type name []byte

func (n name) String() string { return utf16text.DecodeName(n) }

// parseName is the reverse of [name.String], and builds the name in room. It
// reports whether any name has that text.
func parseName(room []byte, text string) (name, bool) {
	n, previous := room[:0], rune(0)
	for len(text) > 0 && len(n) < maxNameBytes {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 {
			if len(text) < 3 || text[0] != 0xed || text[1]&0xe0 != 0xa0 || text[2]&0xc0 != 0x80 {
				return nil, false
			}
			if r, size = 0xd000|rune(text[1]&0x3f)<<6|rune(text[2]&0x3f), 3; utf16.DecodeRune(previous, r) != unicode.ReplacementChar {
				return nil, false
			}
		} else if utf16.RuneLen(r) == 2 {
			var high rune
			high, r = utf16.EncodeRune(r)
			n = le.AppendUint16(n, uint16(high))
		}
		n, previous, text = le.AppendUint16(n, uint16(r)), r, text[size:]
	}
	return n, text == "" && len(n) <= maxNameBytes
}

// mustName is for the names that the format fixes.
func mustName(text string) name {
	n, _ := parseName(nil, text)
	return n
}

// upcase is the value of $UpCase: the upper case of every unit, as the volume's maker knew it.
type upcase []byte

const upcaseBytes = 2 << 16

func (u upcase) of(unit uint16) uint16 { return le.Uint16(u[2*int(unit):]) }

// compare orders names as an index does, without regard to case.
func (u upcase) compare(a, b name) int {
	for i := 0; i+1 < min(len(a), len(b)); i += 2 {
		if x, y := le.Uint16(a[i:]), le.Uint16(b[i:]); x != y {
			if order := int(u.of(x)) - int(u.of(y)); order != 0 {
				return order
			}
		}
	}
	return len(a) - len(b)
}

// loadUpcase reads $UpCase. Without it, Unicode's table can match names, but not
// guide a search, for it may sort them otherwise.
func (v *volume) loadUpcase() {
	v.upcase = make(upcase, upcaseBytes)
	err := v.readUpcase()
	if v.indexOrderKnown = err == nil; v.indexOrderKnown {
		return
	}
	v.warn("$UpCase is unusable (%v), so finding a name reads its whole folder", err)
	for unit := range rune(upcaseBytes / 2) {
		le.PutUint16(v.upcase[2*unit:], uint16(unicode.ToUpper(unit)))
	}
}

func (v *volume) readUpcase() error {
	table, err := v.open(filesystem.ID{Number: recordUpCase})
	if err != nil {
		return err
	}
	if err := rangemap.ReadFull(table, v.upcase, 0); err != nil {
		return err
	}
	// Versions of Windows differ on many letters, but not on ASCII, and never give NUL.
	for unit := rune(1); unit < upcaseBytes/2; unit++ {
		if upper := rune(v.upcase.of(uint16(unit))); upper == 0 || unit < utf8.RuneSelf && upper != unicode.ToUpper(unit) {
			return filesystem.Damaged("it gives %U as the upper case of %U", upper, unit)
		}
	}
	return nil
}
