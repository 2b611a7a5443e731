package bitlocker

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

const doubtConsequence = "a sector there is an error unless its content or the log shows whether it is encrypted"

// judge reads sectors that may or may not be encrypted.
type judge struct {
	stored      io.ReaderAt
	cipher      *sectorcrypt.Cipher
	sectorBytes int
	logs        []conversionLog
}

func (j *judge) readSectors(sectors []byte, off int64) (int, error) {
	n, err := j.stored.ReadAt(sectors, off)
	n -= n % j.sectorBytes
	for at := 0; at < n; at += j.sectorBytes {
		if !j.settle(sectors[at:][:j.sectorBytes], off+int64(at)) {
			return at, fmt.Errorf("BitLocker's metadata does not say whether the sector at byte %d is encrypted, and its content does not show it", off+int64(at))
		}
	}
	return n, err
}

// settle turns a stored sector into its plaintext, and reports whether it is sure
// of that. Ciphertext is noise, and so is plaintext that was decrypted, so a form
// that is not noise is the right one. If both are, as with compressed data, only
// a log can tell.
func (j *judge) settle(sector []byte, off int64) bool {
	if !isNoise(sector) {
		return true
	}
	for _, log := range j.logs {
		logged := log.ciphertextStart(j.stored, off)
		if logged == nil {
			continue
		}
		if bytes.HasPrefix(sector, logged) {
			j.cipher.Decrypt(sector, off)
			return true
		}
		// Except with Elephant, a sector's first block can be decrypted alone.
		trial := slices.Concat(logged, sector[len(logged):])
		if j.cipher.Decrypt(trial, off); bytes.HasPrefix(sector, trial[:len(logged)]) {
			return true
		}
		break
	}
	j.cipher.Decrypt(sector, off)
	return !isNoise(sector)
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
