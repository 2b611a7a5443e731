package inflate

import (
	"bytes"
	"compress/zlib"
	"testing"
)

func TestRealFiles(t *testing.T) {
	for _, c := range corpora(t, 6) {
		for level := zlib.HuffmanOnly; level <= zlib.BestCompression; level++ {
			for i, want := range c.grains {
				got := make([]byte, len(want))
				n, err := Zlib(got, deflate(t, level, want))
				if err != nil || !bytes.Equal(got[:n], want) {
					t.Fatalf("%s grain %d at level %d: %d bytes, %v", c.name, i, level, n, err)
				}
			}
		}
	}
}
