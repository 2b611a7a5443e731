package sectorcrypt

import (
	"crypto/aes"
	"crypto/subtle"
	"math/bits"
)

// The Elephant diffuser is described in Ferguson's "AES-CBC + Elephant diffuser:
// A Disk Encryption Algorithm for Windows Vista".
const (
	diffuserACycles = 5
	diffuserBCycles = 3
	sectorKeyBytes  = 2 * blockBytes
	// wrapWords is how far a diffuser looks past either end of the sector.
	wrapWords = 5
)

// WithElephant returns a cipher that decrypts with c, and then undoes BitLocker's
// two diffusers and its sector key.
func (c *Cipher) WithElephant(tweakKey []byte) (*Cipher, error) {
	tweak, err := aes.NewCipher(tweakKey)
	if err != nil {
		return nil, err
	}
	byteOffset := Counting(1, 0)
	return newCipher(c.sectorBytes, func(sector, scratch []byte, off int64) {
		c.decryptSector(sector, scratch, off)
		undiffuse(sector)
		low, high := scratch[:blockBytes], scratch[blockBytes:sectorKeyBytes]
		byteOffset(low, off)
		byteOffset(high, off)
		high[blockBytes-1] = 0x80
		tweak.Encrypt(low, low)
		tweak.Encrypt(high, high)
		for filled := sectorKeyBytes; filled < len(scratch); filled *= 2 {
			copy(scratch[filled:], scratch[:filled])
		}
		subtle.XORBytes(sector, sector, scratch)
	})
}

func undiffuse(sector []byte) {
	var room [maxSectorBytes/4 + wrapWords]uint32
	words := room[:len(sector)/4]
	for i := range words {
		words[i] = le.Uint32(sector[4*i:])
	}
	for range diffuserBCycles {
		undoDiffuserB(words)
	}
	for range diffuserACycles {
		undoDiffuserA(words)
	}
	for i, word := range words {
		le.PutUint32(sector[4*i:], word)
	}
}

// undoDiffuserA does d[i] += d[i-2] ^ (d[i-5] <<< {9, 0, 13, 0}[i%4]) for each i, around the ring.
func undoDiffuserA(d []uint32) {
	last := d[len(d)-wrapWords:]
	back5, back4, back3, back2, back1 := last[0], last[1], last[2], last[3], last[4]
	for ; len(d) >= 4; d = d[4:] {
		w0 := d[0] + (back2 ^ bits.RotateLeft32(back5, 9))
		w1 := d[1] + (back1 ^ back4)
		w2 := d[2] + (w0 ^ bits.RotateLeft32(back3, 13))
		w3 := d[3] + (w1 ^ back2)
		d[0], d[1], d[2], d[3] = w0, w1, w2, w3
		back5, back4, back3, back2, back1 = back1, w0, w1, w2, w3
	}
}

// undoDiffuserB does d[i] += d[i+2] ^ (d[i+5] <<< {0, 10, 0, 25}[i%4]) for each i,
// around the ring. It continues the ring in the capacity of d.
func undoDiffuserB(d []uint32) {
	const firstWords = 8 // these are done first, as the last words need their new values
	undo := func(d []uint32) {
		for ; len(d) >= 4+wrapWords; d = d[4:] {
			d[0] += d[2] ^ d[5]
			d[1] += d[3] ^ bits.RotateLeft32(d[6], 10)
			d[2] += d[4] ^ d[7]
			d[3] += d[5] ^ bits.RotateLeft32(d[8], 25)
		}
	}
	undo(d[:firstWords+wrapWords])
	undo(append(d, d[:wrapWords]...)[firstWords:])
}
