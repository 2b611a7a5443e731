package volume

import (
	"errors"
	"testing"
)

// person gives one key, and types the others.
type person struct{ answers []string }

func (*person) Given() [][]byte { return [][]byte{[]byte("given")} }

func (p *person) Ask(string) (key []byte, ok bool) {
	if ok = len(p.answers) > 0; ok {
		key, p.answers = []byte(p.answers[0]), p.answers[1:]
	}
	return key, ok
}

func TestKeyringDoesNoWorkTwice(t *testing.T) {
	keyring := NewKeyring(&person{[]string{"typo", "typed", "1", "2", "3", "late"}})
	for _, c := range []struct {
		header, key string
		tries       int
		err         error
	}{
		{"a", "given", 1, nil},
		{"b", "typed", 3, nil},
		{"b", "typed", 0, nil},
		{"c", "typed", 2, nil},
		{"d", "late", 5, ErrWrongKey},
		{"d", "late", 0, ErrWrongKey},
	} {
		tries := 0
		volumeKey, err := keyring.Unlock("it", []byte(c.header), func(key []byte) ([]byte, error) {
			if tries++; string(key) != c.key {
				return nil, ErrWrongKey
			}
			return []byte(c.header), nil
		})
		if tries != c.tries || !errors.Is(err, c.err) || err == nil && string(volumeKey) != c.header {
			t.Errorf("%+v: %d tries gave %q, %v", c, tries, volumeKey, err)
		}
	}
}
