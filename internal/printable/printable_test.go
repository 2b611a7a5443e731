package printable

import (
	"encoding/json"
	"math"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestLineEscapesWhatATerminalObeys(t *testing.T) {
	for text, want := range map[string]string{
		`C:\données 磁盘`:      `C:\données 磁盘`,
		"a\nb\tc\x1b[2J\x7f": `a\x0ab\x09c\x1b[2J\x7f`,
		"\u009b\u202e\u2028": `\u009b\u202e\u2028`,
		"cut\xe7\xa3":        `cut\xe7\xa3`,
	} {
		if got := Line(text); got != want {
			t.Errorf("Line(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestFileNameStaysInItsFolder(t *testing.T) {
	for name, want := range map[string]string{
		"": "_", ".": "_.", "..": "_..", "../a/b": ".._a_b", "a\x00\n\xff\u202e": "a____", "web 1.é": "web 1.é",
		"a" + strings.Repeat("磁", 100): "a" + strings.Repeat("磁", 79),
	} {
		if got := FileName(name); got != want {
			t.Errorf("FileName(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestSize(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1<<20 - 1: "1 MiB", 3 << 29: "1.5 GiB", math.MaxInt64: "8 EiB",
	} {
		if got := Size(bytes); got != want {
			t.Errorf("Size(%d) = %q, want %q", bytes, got, want)
		}
	}
}

func FuzzOutputIsHarmless(f *testing.F) {
	f.Add("<a>\"\\\n\x1b\x7f\u009b\u202e\u2029😀")
	f.Add("\xff/..")
	f.Fuzz(func(t *testing.T, text string) {
		encoded, err := JSON(text, "")
		if err != nil {
			t.Fatal(err)
		}
		for _, out := range []string{Line(text), FileName(text), strings.TrimSuffix(string(encoded), "\n")} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, harmful) {
				t.Errorf("%q became %q", text, out)
			}
		}
		var back string
		if err := json.Unmarshal(encoded, &back); err != nil || utf8.ValidString(text) && back != text {
			t.Errorf("%q came back as %q: %v", text, back, err)
		}
	})
}
