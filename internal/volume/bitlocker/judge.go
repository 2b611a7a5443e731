package bitlocker

import (
	"fmt"
	"io"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

const doubtConsequence = "a sector there can be read only if its content shows whether it is encrypted"

// judgingReader reads sectors that may or may not be encrypted. Ciphertext is
// noise, and so is plaintext that was decrypted. So a form of the sector that is
// not noise is the right one, and if both are, as with compressed data, it fails.
func judgingReader(stored io.ReaderAt, cipher *sectorcrypt.Cipher, sectorBytes int) io.ReaderAt {
	return sectorcrypt.BySector(sectorBytes, func(sectors []byte, off int64) (int, error) {
		n, err := stored.ReadAt(sectors, off)
		n -= n % sectorBytes
		for at := 0; at < n; at += sectorBytes {
			sector := sectors[at:][:sectorBytes]
			if !isNoise(sector) {
				continue
			}
			if cipher.Decrypt(sector, off+int64(at)); isNoise(sector) {
				return at, fmt.Errorf("BitLocker's metadata does not say whether the sector at byte %d is encrypted, and its content does not show it", off+int64(at))
			}
		}
		return n, err
	})
}

// isNoise errs only on the safe side. 512 random bytes have about 221 different
// values, and the chance of 160 or fewer is below 2^-100.
func isNoise(sector []byte) bool {
	const sampleBytes, fewValues = 512, 160
	for sample := range slices.Chunk(sector, sampleBytes) {
		var seen [256]uint8
		values := 0
		for _, b := range sample {
			values += int(1 - seen[b])
			seen[b] = 1
		}
		if values <= fewValues {
			return false
		}
	}
	return true
}
