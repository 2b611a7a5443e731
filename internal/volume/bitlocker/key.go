package bitlocker

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

// method is a cipher for sectors. Its lowest bit chooses a key of 256 bits over one of 128.
type method uint16

const (
	methodElephant method = 0x8000
	methodCBC      method = 0x8002
	methodXTS      method = 0x8004
)

var modeNames = map[method]string{methodElephant: "cbc-elephant", methodCBC: "cbc", methodXTS: "xts"}

func (m method) mode() method  { return m &^ 1 }
func (m method) keyBytes() int { return 16 << (m & 1) }

func (m method) String() string {
	if name, known := modeNames[m.mode()]; known {
		return fmt.Sprintf("aes-%s-%d", name, 8*m.keyBytes())
	}
	return fmt.Sprintf("%#04x", uint16(m))
}

// volumeKey is the value of the FVEK's entry: its method, then its bytes.
type volumeKey []byte

func (k volumeKey) cipher(sectorBytes int) (*sectorcrypt.Cipher, error) {
	// Elephant's tweak key is at the same place for both sizes.
	const tweakKeyAt = 32
	m, key := method(le.Uint16(k)), k[methodBytes:]
	size := m.keyBytes()
	switch needed, known := map[method]int{methodElephant: tweakKeyAt + size, methodCBC: size, methodXTS: 2 * size}[m.mode()]; {
	case !known:
		return nil, fmt.Errorf("the encryption method %s is not supported", m)
	case len(key) < needed:
		return nil, fmt.Errorf("its key is too short for %s", m)
	case m.mode() == methodXTS:
		return sectorcrypt.NewXTS(key[:needed], sectorBytes, sectorcrypt.Counting(int64(sectorBytes), 0))
	}
	iv, err := sectorcrypt.Counting(1, 0).Encrypted(key[:size])
	if err != nil {
		return nil, err
	}
	cbc, err := sectorcrypt.NewCBC(key[:size], sectorBytes, iv)
	if err != nil || m.mode() == methodCBC {
		return cbc, err
	}
	return cbc.WithElephant(key[tweakKeyAt:][:size])
}

// unwrapAny returns the value of the first encrypted key that wrappingKey opens,
// which has at least its method, or else nil.
func unwrapAny(wrappingKey []byte, encryptedKeys [][]byte) []byte {
	block, err := aes.NewCipher(wrappingKey)
	if err != nil {
		return nil
	}
	for _, encrypted := range encryptedKeys {
		if list, _ := parseEntries(openCCM(block, encrypted)); len(list) > 0 && list[0].valueType == valueKey && len(list[0].value) >= methodBytes {
			return list[0].value
		}
	}
	return nil
}

// openCCM decrypts a nonce, a tag and a message of AES-CCM (RFC 3610). It returns
// nil if the tag is wrong.
func openCCM(block cipher.Block, sealed []byte) []byte {
	const (
		nonceBytes, tagBytes = 12, 16
		// The flags say that a count has three bytes, and for the tag also its size.
		counterFlags = 3 - 1
		tagFlags     = (tagBytes-2)/2<<3 | counterFlags
	)
	if len(sealed) < nonceBytes+tagBytes {
		return nil
	}
	nonce, opened := sealed[:nonceBytes], slices.Clone(sealed[nonceBytes:])
	cipher.NewCTR(block, slices.Concat([]byte{counterFlags}, nonce, []byte{0, 0, 0})).XORKeyStream(opened, opened)
	tag, message := opened[:tagBytes], opened[tagBytes:]

	sum := slices.Concat([]byte{tagFlags}, nonce, []byte{0, byte(len(message) >> 8), byte(len(message))})
	block.Encrypt(sum, sum)
	for piece := range slices.Chunk(message, aes.BlockSize) {
		subtle.XORBytes(sum, sum[:len(piece)], piece)
		block.Encrypt(sum, sum)
	}
	if subtle.ConstantTimeCompare(sum, tag) != 1 {
		return nil
	}
	return message
}
