package lzx

import (
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/lztest"
)

func TestSample(t *testing.T) { lztest.Sample(t, Decompress) }

// uncompressed returns a block of the type that Windows writes and wimlib does not.
func uncompressed(text string) []byte {
	header := blockUncompressed<<29 | len(text)<<12
	words := []byte{byte(header >> 16), byte(header >> 24), byte(header), byte(header >> 8)}
	return slices.Concat(words, slices.Repeat([]byte{1, 0, 0, 0}, recentSlots), []byte(text), make([]byte, len(text)%2))
}

func TestUncompressedBlocks(t *testing.T) {
	in := slices.Concat(uncompressed("odd"), uncompressed("even"), uncompressed("!"))
	got := make([]byte, 8)
	if err := Decompress(got, in); err != nil || string(got) != "oddeven!" {
		t.Errorf("got %q (%v)", got, err)
	}
	if Decompress(got, in[:len(in)-2]) == nil || Decompress(got[:6], in) == nil {
		t.Error("a block is accepted that overruns its input or its output")
	}
}

func FuzzDecompress(f *testing.F) {
	f.Add(slices.Concat(uncompressed("odd"), uncompressed("even")), uint16(7))
	lztest.Fuzz(f, Decompress)
}
