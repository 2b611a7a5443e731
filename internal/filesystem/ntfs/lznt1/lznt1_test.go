package lznt1

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/lztest"
)

// chunk puts a header before a body.
func chunk(flags int, body string) []byte {
	header := flags | signature | (len(body) - 1)
	return append([]byte{byte(header), byte(header >> 8)}, body...)
}

// sample is "abc", a match of 20 bytes from 3 back, and one of 4 from 22 back,
// whose distance takes a fifth bit.
var sample = chunk(headerCompressed, "\x18abc\x11\x20\x01\xa8")

func TestShortChunksArePaddedWithZeros(t *testing.T) {
	want := make([]byte, 3*ChunkBytes)
	copy(want, strings.Repeat("abc", 8)[:23]+"bcab")
	copy(want[ChunkBytes:], "plain")
	got := bytes.Repeat([]byte{0xff}, len(want))
	if err := Decompress(got, slices.Concat(sample, chunk(0, "plain"), []byte("\x00\x00stale"))); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %.40q (%v)", got, err)
	}
}

func TestCorruptInput(t *testing.T) {
	for name, in := range map[string][]byte{
		"no chunk":                 make([]byte, 512),
		"no signature":             {0x00, 0x80, 0},
		"a chunk cut short":        sample[:len(sample)-1],
		"half a match":             chunk(headerCompressed, "\x02a\x00"),
		"a match first":            chunk(headerCompressed, "\x01\x00\x00"),
		"a match before the start": chunk(headerCompressed, "\x02a\x00\x10"),
		"a match past the end":     chunk(headerCompressed, "\x02a\xfd\x0f"),
		"a literal past the end":   chunk(headerCompressed, "\x02a\xfc\x0fb"),
	} {
		if Decompress(make([]byte, 2*ChunkBytes), in) == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}

func FuzzDecompress(f *testing.F) {
	f.Add(slices.Concat(sample, chunk(0, "plain"), sample))
	f.Fuzz(func(t *testing.T, in []byte) { lztest.Check(t, Decompress, in, 3*ChunkBytes) })
}
