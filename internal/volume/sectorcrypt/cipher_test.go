package sectorcrypt

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"golang.org/x/crypto/xts"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestModesAgreeWithTheLibraries(t *testing.T) {
	const firstSector = 1<<32 - 3
	for _, keyBytes := range []int{16, 24, 32} {
		for sectorBytes := 512; sectorBytes <= 4096; sectorBytes *= 2 {
			key, stored := noise(byte(keyBytes), 2*keyBytes), noise(1, 8*sectorBytes)
			wantXTS, wantCBC := bytes.Clone(stored), bytes.Clone(stored)
			for i := range 8 {
				sector, number := wantXTS[i*sectorBytes:][:sectorBytes], firstSector+uint64(i)
				must(xts.NewCipher(aes.NewCipher, key)).Decrypt(sector, sector, number)
				sector = wantCBC[i*sectorBytes:][:sectorBytes]
				iv := le.AppendUint64(le.AppendUint64(nil, number), 0)
				cipher.NewCBCDecrypter(must(aes.NewCipher(key[:keyBytes])), iv).CryptBlocks(sector, sector)
			}
			iv, what := Counting(int64(sectorBytes), firstSector-1), fmt.Sprintf(" with a key of %d and sectors of %d", keyBytes, sectorBytes)
			gotXTS, gotCBC := bytes.Clone(stored), bytes.Clone(stored)
			must(NewXTS(key, sectorBytes, iv)).Decrypt(gotXTS, int64(sectorBytes))
			must(NewCBC(key[:keyBytes], sectorBytes, iv)).Decrypt(gotCBC, int64(sectorBytes))
			testimg.WantSame(t, "XTS"+what, gotXTS, wantXTS)
			testimg.WantSame(t, "CBC"+what, gotCBC, wantCBC)
		}
	}
}

func TestPortableBlocksAgreeWithThisMachines(t *testing.T) {
	for seed := range byte(60) {
		key, size := noise(seed, 16+8*int(seed%3)), 512*(1+int(seed%8))
		// The odd start shows that nothing needs alignment, and the last byte that nothing more is written.
		got, before, after := noise(seed+1, size+2), noise(seed+2, size+1)[1:], noise(seed+3, size+1)[1:]
		want := bytes.Clone(got)
		must(newBlockDecrypter(key))(got[1:][:size], before, after)
		portableDecrypter(must(aes.NewCipher(key)))(want[1:][:size], before, after)
		testimg.WantSame(t, "blocks", got, want)
	}
}

func TestNarrowXTSAgreesWithTheLibrary(t *testing.T) {
	key, stored := noise(1, 64), noise(2, 4096)
	want := make([]byte, len(stored))
	must(xts.NewCipher(aes.NewCipher, key)).Decrypt(want, stored, 7)
	for _, decrypt := range []blockDecrypter{must(newBlockDecrypter(key[:32])), portableDecrypter(must(aes.NewCipher(key[:32])))} {
		got, tweaks := bytes.Clone(stored), make([]byte, len(stored))
		must(Counting(512, 7).Encrypted(key[32:]))(tweaks[:blockBytes], 0)
		decrypt.xts(got, tweaks)
		testimg.WantSame(t, "the sector", got, want)
	}
}

func TestBadKeysAndSectorsAreRefused(t *testing.T) {
	for _, c := range []struct{ keyBytes, sectorBytes int }{{0, 512}, {31, 512}, {33, 512}, {128, 512}, {32, 0}, {32, 256}, {32, 1536}, {32, 8192}} {
		_, xtsErr := NewXTS(make([]byte, c.keyBytes), c.sectorBytes, Counting(512, 0))
		_, cbcErr := NewCBC(make([]byte, c.keyBytes), c.sectorBytes, Counting(512, 0))
		if xtsErr == nil || cbcErr == nil {
			t.Errorf("%+v: %v, %v", c, xtsErr, cbcErr)
		}
	}
}

func TestReaderReadsAnyRange(t *testing.T) {
	const size = 5*minShareBytes + 4096
	c, stored := must(NewXTS(noise(1, 32), 4096, Counting(512, 0))), noise(2, size+100)
	want := bytes.Clone(stored[:size])
	c.Decrypt(want, 0)
	r, rng := c.Reader(bytes.NewReader(stored)), rand.New(rand.NewPCG(1, 2))
	for range 200 {
		off, p := rng.IntN(size), make([]byte, 1+rng.IntN(1<<rng.IntN(21)))
		n, err := r.ReadAt(p, int64(off))
		testimg.WantSame(t, fmt.Sprint(len(p), " bytes at ", off), p[:n], want[off:min(size, off+len(p))])
		if (n < len(p)) != errors.Is(err, io.EOF) {
			t.Fatalf("%d of %d bytes at %d: %v", n, len(p), off, err)
		}
	}
}

func BenchmarkDecrypt(b *testing.B) {
	key, data := noise(1, 32), noise(2, 128<<10)
	cbc := must(NewCBC(key[:16], 512, must(Counting(1, 0).Encrypted(key[:16]))))
	for name, c := range map[string]*Cipher{
		"XTS-128": must(NewXTS(key, 512, Counting(512, 0))), "XTS-256": must(NewXTS(noise(1, 64), 512, Counting(512, 0))),
		"CBC-128": cbc, "Elephant-128": must(cbc.WithElephant(key[16:])),
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				c.Decrypt(data, 0)
			}
		})
	}
}
