// Package testimg builds images for tests, from the specifications and with
// none of the product's format code. Tests have an outside reader confirm a
// builder before they trust it.
package testimg

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Content returns a seeded disk of size bytes: stretches of noise, of text that
// compresses, and of zeros, which do not keep to grain boundaries.
func Content(seed uint64, size int) []byte {
	source := rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)})
	rng, data := rand.New(source), make([]byte, size)
	for off, turn := 0, 0; off < size; turn++ {
		stretch := data[off:min(size, off+512*(1+rng.IntN(1+min(size/4096, 600))))]
		if turn%3 != 1 {
			_, _ = source.Read(stretch) // never fails
		}
		if turn%3 == 2 {
			for i, b := range stretch {
				stretch[i] = 'a' + b%4
			}
		}
		off += len(stretch)
	}
	return data
}

// Convert has qemu-img write content as an image at path. format is qemu's name
// ("vmdk", "vpc", "vhdx") and options its -o list, which may be empty.
func Convert(t testing.TB, path string, content []byte, format, options string) {
	t.Helper()
	raw := filepath.Join(t.TempDir(), "source.raw")
	if err := os.WriteFile(raw, content, 0o644); err != nil {
		t.Fatal(err)
	}
	args := []string{"convert", "-f", "raw", "-O", format}
	if format == "vpc" {
		args = append(args, "-o", "force_size=on")
	}
	if options != "" {
		args = append(args, "-o", options)
	}
	testenv.Run(t, "qemu-img", append(args, raw, path)...)
}

// WantSame fails the test, naming the first difference, unless got equals want.
func WantSame(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if string(got) == string(want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%s: got %d bytes, want %d; they first differ at byte %d", what, len(got), len(want), at)
}
