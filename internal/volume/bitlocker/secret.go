package bitlocker

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	saltBytes     = 16
	stretchRounds = 1 << 20
	// maxTextBytes is ample for the file in which Windows saves a recovery password.
	maxTextBytes = 64 << 10
)

// asText returns a secret without the marks that Windows' editors and shells give
// a text file, or false if it is not text.
func asText(secret []byte) (string, bool) {
	if len(secret) > maxTextBytes {
		return "", false
	}
	if wide, marked := bytes.CutPrefix(secret, []byte("\xff\xfe")); marked {
		return strings.TrimSuffix(utf16text.Decode(wide, le), "\r\n"), true
	}
	return string(bytes.TrimPrefix(secret, []byte("\uFEFF"))), utf8.Valid(secret)
}

// passwordHash returns what is stretched for a password, or nil if secret cannot be one.
func passwordHash(secret []byte) []byte {
	password, ok := asText(secret)
	if !ok {
		return nil
	}
	wide, _ := binary.Append(nil, le, utf16.Encode([]rune(password))) // it fails only for other types
	once := sha256.Sum256(wide)
	twice := sha256.Sum256(once[:])
	return twice[:]
}

var recoveryPassword = regexp.MustCompile(`\b(\d{6})` + strings.Repeat(`[- ]?(\d{6})`, 7) + `\b`)

// recoveryHash returns what is stretched for the recovery password in secret, or
// nil if it has none. Each of the eight groups is eleven times 16 bits of a key.
func recoveryHash(secret []byte) []byte {
	text, _ := asText(secret)
	groups := recoveryPassword.FindStringSubmatch(text)
	if groups == nil {
		return nil
	}
	var key []byte
	for _, group := range groups[1:] {
		n, _ := strconv.Atoi(group) // it is six digits
		if n%11 != 0 || n/11 > math.MaxUint16 {
			return nil
		}
		key = le.AppendUint16(key, uint16(n/11))
	}
	hash := sha256.Sum256(key)
	return hash[:]
}

// stretch hashes, over and over: the last hash, the first, the salt and a counter.
func stretch(hash, salt []byte) []byte {
	state := slices.Concat(make([]byte, sha256.Size), hash, salt, make([]byte, 8))
	for round := range uint64(stretchRounds) {
		le.PutUint64(state[len(state)-8:], round)
		*(*[sha256.Size]byte)(state) = sha256.Sum256(state)
	}
	return state[:sha256.Size]
}

// startupKey returns the key in a .bek file, or nil if secret is none.
func startupKey(secret []byte) []byte {
	const propertiesAt = 24
	file, err := parseDataset(secret)
	value := file.entries.value(typeStartupKey, valueExternalKey, propertiesAt)
	if err != nil || value == nil {
		return nil
	}
	properties, _ := parseEntries(value[propertiesAt:]) // then it has no key
	return properties.key()
}
