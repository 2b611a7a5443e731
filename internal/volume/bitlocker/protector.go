package bitlocker

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// maxProtectors bounds the time of trying one key, as each stretches it anew.
const maxProtectors = 256

// protection is the high byte of a protector's type.
type protection uint8

const (
	byClearKey         protection = 0x00
	byStartupKey       protection = 0x02
	byRecoveryPassword protection = 0x08
	byPassword         protection = 0x20
)

var protectionNames = map[protection]string{
	byClearKey: "clear key", byStartupKey: "startup key", byRecoveryPassword: "recovery password", byPassword: "password",
	0x01: "TPM", 0x03: "TPM and startup key", 0x05: "TPM and PIN", 0x07: "TPM, PIN and startup key", 0x10: "smart card",
}

// protector is a VMK entry: the volume master key, encrypted for one way to unlock.
type protector struct {
	id         guid
	protection protection
	properties entries
}

func parseProtectors(list entries) (protectors []protector, err error) {
	const protectionAt, propertiesAt = 27, 28
	for _, value := range list.values(typeVMK, valueVMK, propertiesAt) {
		// One of a kind that we cannot parse must not keep the others from being used.
		properties, _ := parseEntries(value[propertiesAt:])
		protectors = append(protectors, protector{guid(value), protection(value[protectionAt]), properties})
	}
	if len(protectors) > maxProtectors {
		return nil, fmt.Errorf("it has more than the limit of %d protectors", maxProtectors)
	}
	return protectors, nil
}

// String has the identifier where a person needs it to find the key.
func (p protector) String() string {
	name, known := protectionNames[p.protection]
	switch {
	case p.protection == byRecoveryPassword:
		return fmt.Sprint(name, " ", p.id)
	case p.protection == byStartupKey:
		return fmt.Sprint(name, " ", p.id, ".BEK")
	case !known:
		return fmt.Sprintf("type %#02x00", uint8(p.protection))
	}
	return name
}

// masterKey returns the VMK, or nil if the secret does not open this protector.
func (p protector) masterKey(secret []byte) []byte {
	var wrappingKey []byte
	switch p.protection {
	case byClearKey:
		wrappingKey = p.properties.key()
	case byStartupKey:
		wrappingKey = startupKey(secret)
	case byRecoveryPassword:
		wrappingKey = p.stretched(recoveryHash(secret))
	case byPassword:
		wrappingKey = p.stretched(passwordHash(secret))
	}
	if key := unwrapAny(wrappingKey, p.properties.values(typeProperty, valueEncryptedKey, 0)); key != nil {
		return key[methodBytes:]
	}
	return nil
}

func (p protector) stretched(hash []byte) []byte {
	value := p.properties.value(typeProperty, valueStretchKey, methodBytes+saltBytes)
	if hash == nil || value == nil {
		return nil
	}
	return stretch(hash, value[methodBytes:][:saltBytes])
}

// key returns the bytes of a property that is a key in the clear, or nil.
func (list entries) key() []byte {
	if value := list.value(typeProperty, valueKey, methodBytes); value != nil {
		return value[methodBytes:]
	}
	return nil
}

// unlock returns the FVEK. A suspended volume has a clear key, and needs no keyring.
func (m *metadata) unlock(keyring *volume.Keyring, what string) (volumeKey, error) {
	key, err := m.tryProtectors(nil, byClearKey)
	if !errors.Is(err, volume.ErrWrongKey) {
		return key, err
	}
	var names []string
	usable := false
	for _, p := range m.protectors {
		names = append(names, p.String())
		usable = usable || p.protection == byStartupKey || p.protection == byRecoveryPassword || p.protection == byPassword
	}
	if !usable {
		return nil, fmt.Errorf("it is locked, and no password or key file can open it; its protectors are: %s", cmp.Or(strings.Join(names, ", "), "none"))
	}
	key, err = keyring.Unlock(what, m.raw, func(secret []byte) ([]byte, error) {
		// Passwords come last, as only they take time whatever the secret looks like.
		return m.tryProtectors(secret, byStartupKey, byRecoveryPassword, byPassword)
	})
	if errors.Is(err, volume.ErrNoKey) || errors.Is(err, volume.ErrWrongKey) {
		return nil, volume.Locked(err, names)
	}
	return key, err
}

func (m *metadata) tryProtectors(secret []byte, protections ...protection) (volumeKey, error) {
	for _, protection := range protections {
		for _, p := range m.protectors {
			if p.protection != protection {
				continue
			}
			master := p.masterKey(secret)
			if master == nil {
				continue
			}
			if key := unwrapAny(master, m.entries.values(typeFVEK, valueEncryptedKey, 0)); key != nil {
				return key, nil
			}
			return nil, fmt.Errorf("its metadata is damaged: the %s opens, but gives no key for the data", p)
		}
	}
	return nil, volume.ErrWrongKey
}
