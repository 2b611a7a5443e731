package luks

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"hash"
	"io"
	"strings"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	maxKeyBytes = 64 // AES-256 in XTS
	// maxStripes is the one number that cryptsetup and QEMU write and accept.
	maxStripes = 4000
	// A shorter digest could take a wrong key for the right one.
	minDigestBytes, maxDigestBytes = 20, 64

	// cryptsetup makes a slot take two seconds, which is some millions of steps.
	maxSlotSteps   = 1 << 27
	maxHeaderSteps = 1 << 29
)

// keySlot holds the volume key for one passphrase.
type keySlot struct {
	number   int
	keyBytes int // of the volume key
	kdf      kdf
	area     area
	split    splitter
	digest   digest
}

// area is where a slot's stripes lie, and how they are encrypted.
type area struct {
	Offset     int64 `json:",string"`
	Encryption string
	KeyBytes   int `json:"key_size"`
}

// splitter is the anti-forensic splitter, which makes a key depend on every one of many stripes.
type splitter struct {
	Stripes int
	Hash    string
}

// digest is what its kdf derives from the right volume key.
type digest struct {
	kdf   kdf
	value []byte
}

func (s keySlot) String() string { return fmt.Sprintf("key slot %d (%.20s)", s.number, s.kdf.Type) }

// loadedSlot is a slot that has been checked, with what its area holds.
type loadedSlot struct {
	keySlot
	steps     int64
	material  []byte
	newCipher cipherMaker
	newHash   func() hash.Hash
}

// slotSet is the slots that can be tried.
type slotSet struct {
	usable []*loadedSlot
	// names has one for every slot, with the reason if it cannot be tried.
	names []string
}

func loadSlots(r io.ReaderAt, slots []keySlot) (*slotSet, error) {
	set, total := &slotSet{}, int64(0)
	for _, slot := range slots {
		loaded, err := slot.load(r)
		if err == nil && total+loaded.steps > maxHeaderSteps {
			err = fmt.Errorf("with those before it, it takes more than the limit of %d steps", maxHeaderSteps)
		}
		if err != nil {
			set.names = append(set.names, fmt.Sprintf("key slot %d (not tried: %v)", slot.number, err))
			continue
		}
		total += loaded.steps
		set.usable, set.names = append(set.usable, loaded), append(set.names, slot.String())
	}
	if len(set.usable) == 0 {
		return nil, fmt.Errorf("no key slot can be used: it has %s", cmp.Or(strings.Join(set.names, ", "), "none"))
	}
	return set, nil
}

func (s keySlot) load(r io.ReaderAt) (*loadedSlot, error) {
	switch {
	case min(s.keyBytes, s.area.KeyBytes) < 1 || max(s.keyBytes, s.area.KeyBytes) > maxKeyBytes:
		return nil, fmt.Errorf("its key is empty, or longer than the limit of %d bytes", maxKeyBytes)
	case s.split.Stripes < 1 || s.split.Stripes > maxStripes:
		return nil, fmt.Errorf("it has %d stripes, and the limit is %d", s.split.Stripes, maxStripes)
	case s.digest.kdf.Type != pbkdf2Type || len(s.digest.value) < minDigestBytes || len(s.digest.value) > maxDigestBytes:
		return nil, errors.New("its digest is not valid")
	}
	newCipher, cipherErr := parseEncryption(s.area.Encryption)
	newHash, hashErr := hashNamed(s.split.Hash)
	keySteps, keyErr := s.kdf.steps(s.area.KeyBytes)
	digestSteps, digestErr := s.digest.kdf.steps(len(s.digest.value))
	if err := cmp.Or(cipherErr, hashErr, keyErr, digestErr); err != nil {
		return nil, err
	}
	steps := keySteps + digestSteps
	if steps > maxSlotSteps {
		return nil, fmt.Errorf("it takes %d steps, past the limit of %d", steps, maxSlotSteps)
	}
	if _, err := newCipher(make([]byte, s.area.KeyBytes), unitBytes, 0); err != nil {
		return nil, fmt.Errorf("its key does not suit %.70s: %w", s.area.Encryption, err)
	}
	material := make([]byte, (s.keyBytes*s.split.Stripes+unitBytes-1)/unitBytes*unitBytes)
	return &loadedSlot{s, steps, material, newCipher, newHash}, rangemap.ReadFull(r, material, s.area.Offset)
}

// identity covers all that decides what a passphrase opens.
func (set *slotSet) identity() []byte {
	hash := sha256.New()
	for _, slot := range set.usable {
		fmt.Fprintf(hash, "%#v", slot.keySlot)
		hash.Write(slot.material)
	}
	return hash.Sum(nil)
}

// unlock returns the volume key from the first slot that a passphrase opens.
func (set *slotSet) unlock(passphrase []byte) ([]byte, error) {
	failure := volume.ErrWrongKey
	for _, slot := range set.usable {
		key, err := slot.unlock(passphrase)
		if err == nil {
			return key, nil
		} else if !errors.Is(err, volume.ErrWrongKey) {
			failure = fmt.Errorf("%w, but key slot %d could not be tried: %w", volume.ErrWrongKey, slot.number, err)
		}
	}
	return nil, failure
}

func (s *loadedSlot) unlock(passphrase []byte) ([]byte, error) {
	areaKey, err := s.kdf.derive(passphrase, s.area.KeyBytes)
	if err != nil {
		return nil, err
	}
	cipher, err := s.newCipher(areaKey, unitBytes, 0)
	if err != nil {
		return nil, err
	}
	stripes := bytes.Clone(s.material)
	cipher.Decrypt(stripes, 0)
	key := merge(stripes[:s.keyBytes*s.split.Stripes], s.keyBytes, s.newHash())
	sum, err := s.digest.kdf.derive(key, len(s.digest.value))
	if err == nil && !bytes.Equal(sum, s.digest.value) {
		return nil, volume.ErrWrongKey
	}
	return key, err
}

// merge undoes the splitter: it adds up the stripes, and diffuses the sum after all but the last.
func merge(stripes []byte, keyBytes int, h hash.Hash) []byte {
	key := make([]byte, keyBytes)
	var buffer []byte
	for ; len(stripes) > keyBytes; stripes = stripes[keyBytes:] {
		subtle.XORBytes(key, key, stripes)
		for at := 0; at < keyBytes; at += h.Size() {
			piece := key[at:min(at+h.Size(), keyBytes)]
			buffer = append(be.AppendUint32(buffer[:0], uint32(at/h.Size())), piece...)
			h.Reset()
			h.Write(buffer)
			copy(piece, h.Sum(buffer[:0]))
		}
	}
	subtle.XORBytes(key, key, stripes)
	return key
}
