// Package lztest holds what the tests of NTFS's decompressors share.
package lztest

import (
	"bytes"
	"fmt"
	"os"
	"testing"
)

// Decompress fills out from in.
type Decompress func(out, in []byte) error

// Check fails the test if a decompressor lets anything show through that was in
// its buffer before, since buffers are recycled between files.
func Check(t *testing.T, decompress Decompress, in []byte, size int) {
	t.Helper()
	clean, used := make([]byte, size), bytes.Repeat([]byte{0xa5}, size)
	cleanErr, usedErr := decompress(clean, in), decompress(used, in)
	if (cleanErr == nil) != (usedErr == nil) || cleanErr == nil && !bytes.Equal(clean, used) {
		t.Errorf("the result depends on the buffer (%v, %v)", cleanErr, usedErr)
	}
}

// sample returns what wimlib made of some bytes, and those bytes. See samples.py.
func sample(t testing.TB) (compressed, plain []byte) {
	t.Helper()
	compressed, err := os.ReadFile("testdata/sample")
	if err != nil {
		t.Fatal(err)
	}
	for i := range 300 {
		plain = fmt.Appendf(plain, "%d\xe8%c\x00\x00\x00 squared is %d. ", i, i%100, i*i)
	}
	return compressed, append(plain, bytes.Repeat([]byte("z"), 1000)...)
}

// Sample tests a decompressor on its package's sample, whole and cut short.
func Sample(t *testing.T, decompress Decompress) {
	t.Helper()
	in, want := sample(t)
	got := make([]byte, len(want))
	if err := decompress(got, in); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %.60q (%v)", got, err)
	}
	for size := 0; size < len(in); size += 1 + (len(in)-size)/16 {
		if decompress(got, in[:size]) == nil && !bytes.Equal(got, want) {
			t.Errorf("the first %d of %d bytes give wrong bytes and no error", size, len(in))
		}
	}
}

// Fuzz starts from the package's sample, and asks for up to 32 KiB.
func Fuzz(f *testing.F, decompress Decompress) {
	in, plain := sample(f)
	f.Add(in, uint16(len(plain)))
	f.Fuzz(func(t *testing.T, in []byte, size uint16) { Check(t, decompress, in, min(int(size), 32<<10)) })
}
