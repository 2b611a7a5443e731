package luks

import (
	"crypto/pbkdf2"
	"fmt"
	"math"
	"runtime/debug"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sys/unix"
)

const (
	pbkdf2Type   = "pbkdf2"
	argon2iType  = "argon2i"
	argon2idType = "argon2id"

	// maxArgon2KiB is also the most that cryptsetup allows.
	maxArgon2KiB = 4 << 20
	maxSaltBytes = 256
)

// kdf is a key derivation function with its costs.
type kdf struct {
	Type string
	Salt []byte

	// These are PBKDF2's.
	Hash       string
	Iterations uint32

	// These are Argon2's.
	Passes    uint32 `json:"time"`
	MemoryKiB uint32 `json:"memory"`
	Lanes     uint32 `json:"cpus"`
}

// steps returns the work of deriving a key, or why that cannot be done. A step is
// one HMAC of PBKDF2, or one pass over one KiB of Argon2: each is about a microsecond at most.
func (k kdf) steps(keyBytes int) (int64, error) {
	switch {
	case len(k.Salt) > maxSaltBytes:
		return 0, fmt.Errorf("its salt is longer than the limit of %d bytes", maxSaltBytes)
	case k.Type == pbkdf2Type && k.Iterations > 0:
		newHash, err := hashNamed(k.Hash)
		if err != nil {
			return 0, err
		}
		hashBytes := newHash().Size()
		return int64(k.Iterations) * int64((keyBytes+hashBytes-1)/hashBytes), nil
	case k.Type != pbkdf2Type && k.Type != argon2iType && k.Type != argon2idType:
		return 0, fmt.Errorf("the key derivation %.40q is not supported", k.Type)
	case k.Type == pbkdf2Type || k.Passes == 0 || k.Lanes == 0 || k.Lanes > math.MaxUint8 || k.MemoryKiB < 8*k.Lanes:
		return 0, fmt.Errorf("its costs are not valid for %s", k.Type)
	case k.MemoryKiB > maxArgon2KiB:
		return 0, fmt.Errorf("it needs %d KiB of memory, past the limit of %d GiB", k.MemoryKiB, maxArgon2KiB>>20)
	}
	// Starting and joining the lanes takes time even where they have little to do.
	const minLaneKiB = 32
	return int64(k.Passes) * int64(max(k.MemoryKiB, k.Lanes*minLaneKiB)), nil
}

// derive is for a kdf whose steps are known.
func (k kdf) derive(secret []byte, keyBytes int) ([]byte, error) {
	if k.Type == pbkdf2Type {
		newHash, err := hashNamed(k.Hash)
		if err != nil {
			return nil, err
		}
		return pbkdf2.Key(newHash, string(secret), k.Salt, int(k.Iterations), keyBytes)
	}
	// Go ends the process when it is refused memory, so the kernel is asked first.
	trial, err := unix.Mmap(-1, 0, int(k.MemoryKiB)<<10, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("it needs %d MiB of memory: %w", k.MemoryKiB>>10, err)
	}
	_ = unix.Munmap(trial)
	// Otherwise the next slot's memory would come on top, and a mount would keep it all.
	defer debug.FreeOSMemory()
	argon := argon2.IDKey
	if k.Type == argon2iType {
		argon = argon2.Key
	}
	return argon(secret, k.Salt, k.Passes, k.MemoryKiB, uint8(k.Lanes), uint32(keyBytes)), nil
}
