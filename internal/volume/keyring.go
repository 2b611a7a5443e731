package volume

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
)

// maxPrompts is how often a person is asked for one volume's key.
const maxPrompts = 3

// The reasons why a volume stays locked.
var (
	ErrNoKey    = errors.New("no key was given")
	ErrWrongKey = errors.New("no key that was given opens it")
)

// Locked adds to an error of [Keyring.Unlock] what would open the volume, and how to give it.
func Locked(why error, protectors []string) error {
	return fmt.Errorf("it is locked, and %w; give --key-file for one of its protectors: %s", why, strings.Join(protectors, ", "))
}

// Keys is where passphrases, recovery passwords and key files come from.
type Keys interface {
	// Given returns the keys to try on every volume.
	Given() [][]byte
	// Ask prompts a person for the key of what is described. It returns false
	// if there is nobody to ask, or no answer.
	Ask(what string) (key []byte, ok bool)
}

// Keyring tries keys on volumes and remembers what came of it, since deriving
// a key is made to be slow. A nil Keyring has no keys.
type Keyring struct {
	keys Keys

	mu       sync.Mutex
	typed    [][]byte // answers that opened a volume, and so may open the next
	outcomes map[[sha256.Size]byte]outcome
}

type outcome struct {
	volumeKey []byte
	err       error
}

// NewKeyring returns a keyring that draws on keys, which may be nil.
func NewKeyring(keys Keys) *Keyring {
	return &Keyring{keys: keys, outcomes: map[[sha256.Size]byte]outcome{}}
}

// Unlock returns the volume key that try derives from the first key that fits.
// For another key try returns [ErrWrongKey]; any other error ends the search.
// header must hold all that the outcome depends on, as equal headers share one.
func (k *Keyring) Unlock(what string, header []byte, try func(key []byte) (volumeKey []byte, err error)) ([]byte, error) {
	if k == nil || k.keys == nil {
		return nil, ErrNoKey
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	id := sha256.Sum256(header)
	result, known := k.outcomes[id]
	if !known {
		result.volumeKey, result.err = k.search(what, try)
		k.outcomes[id] = result
	}
	return result.volumeKey, result.err
}

func (k *Keyring) search(what string, try func([]byte) ([]byte, error)) (volumeKey []byte, err error) {
	err = ErrNoKey
	for _, key := range slices.Concat(k.keys.Given(), k.typed) {
		if volumeKey, err = try(key); !errors.Is(err, ErrWrongKey) {
			return volumeKey, err
		}
	}
	for range maxPrompts {
		key, ok := k.keys.Ask(what)
		if !ok {
			break
		}
		if volumeKey, err = try(key); err == nil {
			k.typed = append(k.typed, key)
		}
		if !errors.Is(err, ErrWrongKey) {
			break
		}
	}
	return volumeKey, err
}
