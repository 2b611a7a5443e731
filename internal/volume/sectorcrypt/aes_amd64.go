//go:build !purego

package sectorcrypt

import (
	"math/bits"

	"golang.org/x/sys/cpu"
)

type roundKey [4]uint32

// hardwareDecrypter returns nil on a processor without AES-NI. It beats crypto/aes,
// which takes one block at a time and so leaves the processor's pipeline empty.
func hardwareDecrypter(key []byte) blockDecrypter {
	if !cpu.X86.HasAES {
		return nil
	}
	keys := decryptionKeys(key)
	return func(blocks, before, after []byte) {
		decryptBlocks(keys, blocks, before[:len(blocks)], after[:len(blocks)])
	}
}

// wideXTS is [blockDecrypter.xts] for processors that hold 512 bytes and all their
// tweaks in registers. It returns nil on others.
func wideXTS(key []byte) func(sector, tweaks []byte) {
	if x := cpu.X86; !x.HasAES || !x.HasAVX512BW || !x.HasAVX512VAES || !x.HasAVX512VPCLMULQDQ {
		return nil
	}
	keys := decryptionKeys(key)
	return func(sector, tweaks []byte) { decryptWideXTS(keys, sector, (*[blockBytes]byte)(tweaks)) }
}

// decryptionKeys returns the round keys of FIPS 197's equivalent inverse cipher,
// in the order of their use.
func decryptionKeys(key []byte) []roundKey {
	keyWords := len(key) / 4
	rounds := keyWords + 6
	words, roundConstant := make([]uint32, 4*(rounds+1)), uint32(1)
	for i := range words {
		switch {
		case i < keyWords:
			words[i] = le.Uint32(key[4*i:])
		case i%keyWords == 0:
			words[i] = words[i-keyWords] ^ bits.RotateLeft32(subWord(words[i-1]), -8) ^ roundConstant
			roundConstant = roundConstant<<1 ^ roundConstant>>7*0x11b // twice itself in GF(2^8)
		case keyWords > 6 && i%keyWords == 4:
			words[i] = words[i-keyWords] ^ subWord(words[i-1])
		default:
			words[i] = words[i-keyWords] ^ words[i-1]
		}
	}
	keys := make([]roundKey, rounds+1)
	for round := range keys {
		if keys[round] = roundKey(words[4*(rounds-round):]); round > 0 && round < rounds {
			invMixColumns(&keys[round])
		}
	}
	return keys
}

func subWord(word uint32) uint32

//go:noescape
func invMixColumns(key *roundKey)

// decryptBlocks is a blockDecrypter for a multiple of eight blocks.
//
//go:noescape
func decryptBlocks(keys []roundKey, blocks, before, after []byte)

// decryptWideXTS decrypts one sector, a multiple of 512 bytes.
//
//go:noescape
func decryptWideXTS(keys []roundKey, sector []byte, firstTweak *[blockBytes]byte)
