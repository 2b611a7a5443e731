package xpress

import (
	"bytes"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/lztest"
)

func TestSample(t *testing.T) { lztest.Sample(t, Decompress) }

func TestUnsoundCodes(t *testing.T) {
	for name, lengths := range map[string]byte{"empty": 0x00, "overfull": 0x88, "incomplete": 0xaa} {
		if Decompress(make([]byte, 100), append(bytes.Repeat([]byte{lengths}, tableBytes), make([]byte, 200)...)) == nil {
			t.Errorf("an %s code is accepted", name)
		}
	}
}

func FuzzDecompress(f *testing.F) { lztest.Fuzz(f, Decompress) }
