package luks

import (
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"fmt"
	"hash"
	"strings"

	"golang.org/x/crypto/ripemd160" //nolint:staticcheck // old volumes use it

	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

var hashes = map[string]func() hash.Hash{
	"sha1": sha1.New, "sha224": sha256.New224, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
	"sha3-256":  func() hash.Hash { return sha3.New256() },
	"sha3-512":  func() hash.Hash { return sha3.New512() },
	"ripemd160": ripemd160.New,
}

func hashNamed(name string) (func() hash.Hash, error) {
	if newHash := hashes[strings.ToLower(name)]; newHash != nil {
		return newHash, nil
	}
	return nil, fmt.Errorf("the hash %.40q is not supported", name)
}

// cipherMaker keys a cipher whose first sector has the number firstIV.
type cipherMaker func(key []byte, sectorBytes int, firstIV uint64) (*sectorcrypt.Cipher, error)

// kernelSpellings turns the kernel's own names for the modes into the usual ones.
var kernelSpellings = strings.NewReplacer("capi:xts(aes)", "aes-xts", "capi:cbc(aes)", "aes-cbc")

// parseEncryption reads dm-crypt's CIPHER-MODE-IV[:HASH], such as aes-cbc-essiv:sha256.
func parseEncryption(name string) (cipherMaker, error) {
	unsupported := fmt.Errorf("the cipher %.70q is not supported, only AES in ECB, or in XTS or CBC with a plain, plain64 or ESSIV vector", name)
	parts := strings.SplitN(kernelSpellings.Replace(strings.ToLower(name)), "-", 3)
	if len(parts) >= 2 && parts[0] == "aes" && parts[1] == "ecb" {
		return func(key []byte, sectorBytes int, _ uint64) (*sectorcrypt.Cipher, error) {
			return sectorcrypt.NewECB(key, sectorBytes)
		}, nil
	}
	if len(parts) != 3 || parts[0] != "aes" || parts[1] != "xts" && parts[1] != "cbc" {
		return nil, unsupported
	}
	newCipher := sectorcrypt.NewCBC
	if parts[1] == "xts" {
		newCipher = sectorcrypt.NewXTS
	}
	// QEMU names a hash even for the vectors that use none.
	vector, hashName, _ := strings.Cut(parts[2], ":")
	newHash, err := hashNamed(hashName)
	if vector != "plain" && vector != "plain64" && (vector != "essiv" || err != nil) {
		return nil, unsupported
	}
	return func(key []byte, sectorBytes int, firstIV uint64) (_ *sectorcrypt.Cipher, err error) {
		plain64 := sectorcrypt.Counting(unitBytes, firstIV)
		iv := plain64
		switch vector {
		case "plain": // it wraps at 32 bits
			iv = func(iv []byte, off int64) {
				plain64(iv, off)
				clear(iv[4:])
			}
		case "essiv":
			hash := newHash()
			hash.Write(key)
			if iv, err = plain64.Encrypted(hash.Sum(nil)); err != nil {
				return nil, err
			}
		}
		return newCipher(key, sectorBytes, iv)
	}, nil
}
