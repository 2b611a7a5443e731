// Package sectorcrypt decrypts a volume whose sectors were each encrypted alone.
//
//	c, err := sectorcrypt.NewXTS(key, 512, sectorcrypt.Counting(512, 0))
//	plaintext := c.Reader(ciphertext)
//
// The modes have one shape, in which no block waits for another:
//
//	plaintext[i] = AES⁻¹(ciphertext[i] ^ before[i]) ^ after[i]
//
//	       before       after
//	XTS    the tweak    the tweak
//	CBC    zeros        the block before, or the IV
//	ECB    zeros        zeros
//
// So the modes only make those masks, and one routine does the rest for many
// blocks at once. With AVX-512, XTS has a routine of its own.
package sectorcrypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"sync"
)

const (
	blockBytes     = aes.BlockSize
	minSectorBytes = 512
	maxSectorBytes = 4096
)

var le = binary.LittleEndian

// IV writes the 16 bytes of the initialization vector of the sector at byte off.
type IV func(iv []byte, off int64)

// Counting returns the IV that counts units of unitBytes from first, in little-endian.
func Counting(unitBytes int64, first uint64) IV {
	return func(iv []byte, off int64) {
		le.PutUint64(iv, first+uint64(off/unitBytes))
		clear(iv[8:])
	}
}

// Encrypted returns the IV that is plain's, encrypted with an AES key.
func (plain IV) Encrypted(key []byte) (IV, error) {
	block, err := aes.NewCipher(key)
	return func(iv []byte, off int64) {
		plain(iv, off)
		block.Encrypt(iv, iv)
	}, err
}

// Cipher is a key in a mode. It is safe for concurrent use.
type Cipher struct {
	sectorBytes int
	// decryptSector may use scratch, which is as long as the sector.
	decryptSector func(sector, scratch []byte, off int64)
}

// ValidSector reports whether a sector may be this many bytes long.
func ValidSector(bytes int) bool {
	return bytes >= minSectorBytes && bytes <= maxSectorBytes && bytes&(bytes-1) == 0
}

func newCipher(sectorBytes int, decryptSector func(sector, scratch []byte, off int64)) (*Cipher, error) {
	if !ValidSector(sectorBytes) {
		return nil, fmt.Errorf("a sector cannot have %d bytes", sectorBytes)
	}
	return &Cipher{sectorBytes, decryptSector}, nil
}

// NewXTS returns AES-XTS. key is the data key and then the tweak key.
func NewXTS(key []byte, sectorBytes int, iv IV) (*Cipher, error) {
	decrypt, err := newBlockDecrypter(key[:len(key)/2])
	if err != nil {
		return nil, err
	}
	firstTweak, err := iv.Encrypted(key[len(key)/2:])
	if err != nil {
		return nil, err
	}
	decryptXTS := wideXTS(key[:len(key)/2])
	if decryptXTS == nil {
		decryptXTS = decrypt.xts
	}
	return newCipher(sectorBytes, func(sector, tweaks []byte, off int64) {
		firstTweak(tweaks[:blockBytes], off)
		decryptXTS(sector, tweaks)
	})
}

// xts decrypts a sector. tweaks is as long, and starts with the first tweak.
func (decrypt blockDecrypter) xts(sector, tweaks []byte) {
	extendTweaks(tweaks)
	decrypt(sector, tweaks, tweaks)
}

// extendTweaks makes each block after the first twice the one before, in GF(2^128).
func extendTweaks(tweaks []byte) {
	const reduction = 0x87 // x^7 + x^2 + x + 1
	low, high := le.Uint64(tweaks), le.Uint64(tweaks[8:])
	for rest := tweaks[blockBytes:]; len(rest) >= blockBytes; rest = rest[blockBytes:] {
		low, high = low<<1^uint64(int64(high)>>63)&reduction, high<<1|low>>63
		le.PutUint64(rest, low)
		le.PutUint64(rest[8:], high)
	}
}

var zeros [maxSectorBytes]byte

// NewCBC returns AES-CBC.
func NewCBC(key []byte, sectorBytes int, iv IV) (*Cipher, error) {
	decrypt, err := newBlockDecrypter(key)
	if err != nil {
		return nil, err
	}
	return newCipher(sectorBytes, func(sector, chain []byte, off int64) {
		iv(chain[:blockBytes], off)
		copy(chain[blockBytes:], sector)
		decrypt(sector, zeros[:len(sector)], chain)
	})
}

// NewECB returns AES-ECB, which has no IV.
func NewECB(key []byte, sectorBytes int) (*Cipher, error) {
	decrypt, err := newBlockDecrypter(key)
	if err != nil {
		return nil, err
	}
	return newCipher(sectorBytes, func(sector, _ []byte, _ int64) { decrypt(sector, zeros[:len(sector)], zeros[:len(sector)]) })
}

var scratchSectors = sync.Pool{New: func() any { return new([maxSectorBytes]byte) }}

// Decrypt decrypts, in place, whole sectors that start at byte off.
func (c *Cipher) Decrypt(sectors []byte, off int64) {
	scratch := scratchSectors.Get().(*[maxSectorBytes]byte)
	defer scratchSectors.Put(scratch)
	for at := 0; at < len(sectors); at += c.sectorBytes {
		c.decryptSector(sectors[at:][:c.sectorBytes], scratch[:c.sectorBytes], off+int64(at))
	}
}

// blockDecrypter is the formula of the package's comment, in place. Its three
// slices have one length, a multiple of the smallest sector.
type blockDecrypter func(blocks, before, after []byte)

func newBlockDecrypter(key []byte) (blockDecrypter, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	if fast := hardwareDecrypter(key); fast != nil {
		return fast, nil
	}
	return portableDecrypter(block), nil
}

func portableDecrypter(block cipher.Block) blockDecrypter {
	return func(blocks, before, after []byte) {
		subtle.XORBytes(blocks, blocks, before)
		for rest := blocks; len(rest) > 0; rest = rest[blockBytes:] {
			block.Decrypt(rest, rest)
		}
		subtle.XORBytes(blocks, blocks, after)
	}
}
