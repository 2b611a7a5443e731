package luks

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func jsonOf(stored []byte) string { return text(stored[binaryHeaderBytes:minHeaderBytes]) }

// withJSON gives the first header other metadata, under the right checksum.
func withJSON(stored []byte, metadata string) []byte {
	stored = bytes.Clone(stored)
	clear(stored[checksumOffset:minHeaderBytes])
	copy(stored[binaryHeaderBytes:minHeaderBytes], metadata)
	sum := sha256.Sum256(stored[:minHeaderBytes])
	copy(stored[checksumOffset:], sum[:])
	return stored
}

func TestWhatIsRefused(t *testing.T) {
	stored := encrypted(t, cheap+"--sector-size 512")
	for _, c := range []struct{ pattern, replacement, want string }{
		{`aes-xts-plain64","sector`, `serpent-xts-plain64","sector`, `the cipher "serpent-xts-plain64" is not supported`},
		{`aes-xts-plain64","sector`, `aes-cbc-benbi","sector`, `the cipher "aes-cbc-benbi" is not supported`},
		{`aes-xts-plain64","sector`, `aes-cbc-plain","sector`, `its key does not suit aes-cbc-plain`},
		{`aes-xts-plain64","key`, `twofish-xts-plain64","key`, `key slot 0 (not tried: the cipher "twofish-xts-plain64"`},
		{`"sha256"`, `"whirlpool"`, `the hash "whirlpool" is not supported`},
		{`"kdf":{"type":"pbkdf2"`, `"kdf":{"type":"scrypt"`, `the key derivation "scrypt" is not supported`},
		{`"sector_size":512`, `"sector_size":512,"integrity":{"type":"hmac(sha256)"}`, `integrity "hmac(sha256)"`},
		{`"sector_size":512`, `"sector_size":8192`, "a sector cannot have 8192 bytes"},
		{`"config":{`, `"config":{"requirements":{"mandatory":["opal"]},`, `the feature "opal"`},
		{`"crypt","offset":"\d+"`, `"crypt","offset":"0"`, "a detached header"},
		{`"crypt","offset":"\d+"`, `"crypt","offset":"9223372036854775807"`, "ends before its data starts"},
		{`"keyslots":{"0"`, `"keyslots":{"32"`, "the limit of 32"},
		{`"keyslots":\["0"\]`, `"keyslots":[]`, "no key slot can be used: it has none"},
		{`"digest":"[^"]*"`, `"digest":""`, "its digest is not valid"},
		{`"stripes":4000`, `"stripes":4001`, "the limit is 4000"},
		{`"key_size":64`, `"key_size":65`, "the limit of 64 bytes"},
		{`"iterations":1000`, `"iterations":4294967295`, "past the limit of 134217728"},
	} {
		changed := regexp.MustCompile(c.pattern).ReplaceAllLiteralString(jsonOf(stored), c.replacement)
		volumetest.WantWarnings(t, scan(withJSON(stored, changed), passphrase).Warnings, c.want)
	}
}

func TestSegmentWithASizeAndATweak(t *testing.T) {
	stored := encrypted(t, cheap+"--sector-size 4096")
	whole := wantContent(t, scan(stored, passphrase))
	offset := int64(len(stored)) - whole.Size()
	changed := strings.NewReplacer(fmt.Sprintf(`"crypt","offset":"%d"`, offset), fmt.Sprintf(`"crypt","offset":"%d"`, offset+8192),
		`"dynamic"`, `"65536"`, `"iv_tweak":"0"`, `"iv_tweak":"16"`, `"aes-xts-`, `"capi:xts(aes)-`).Replace(jsonOf(stored))
	part := scan(withJSON(stored, changed), passphrase).FileSystems()[0]
	if volumetest.SHA256(t, part) != volumetest.SHA256(t, rangemap.Slice(whole, 8192, 65536)) {
		t.Error("the segment is not that part of the data")
	}
}

func TestPlainVectorWrapsAt2TiB(t *testing.T) {
	for encryption, wraps := range map[string]bool{"aes-cbc-plain": true, "aes-cbc-plain64": false} {
		newCipher, _ := parseEncryption(encryption)
		cipher, err := newCipher(content[:32], 512, 0)
		if err != nil {
			t.Fatal(err)
		}
		low, high := make([]byte, 512), make([]byte, 512)
		cipher.Decrypt(low, 512)
		cipher.Decrypt(high, 2<<40+512)
		if bytes.Equal(low, high) != wraps {
			t.Errorf("%s: wrapping should be %t", encryption, wraps)
		}
	}
}

func TestLimitsOfWork(t *testing.T) {
	slot := func(k kdf) keySlot {
		return keySlot{
			keyBytes: 32, kdf: k, area: area{0, "aes-xts-plain64", 32}, split: splitter{1, "sha256"},
			digest: digest{kdf{Type: pbkdf2Type, Hash: "sha256", Iterations: 1}, make([]byte, 32)},
		}
	}
	pbkdf2 := func(iterations uint32) keySlot {
		return slot(kdf{Type: pbkdf2Type, Hash: "sha256", Iterations: iterations})
	}
	argon2 := func(passes, memoryKiB, lanes uint32) keySlot {
		return slot(kdf{Type: argon2idType, Passes: passes, MemoryKiB: memoryKiB, Lanes: lanes})
	}
	for i, c := range []struct {
		slots  []keySlot
		usable int
	}{
		{[]keySlot{pbkdf2(0), pbkdf2(1), pbkdf2(maxSlotSteps - 1), pbkdf2(maxSlotSteps)}, 2},
		{slices.Repeat([]keySlot{pbkdf2(maxSlotSteps - 1)}, 5), 4},
		{[]keySlot{argon2(4, maxArgon2KiB, 4), argon2(4, maxArgon2KiB+1, 4)}, 1},
		{[]keySlot{argon2(127, 1<<20, 4), argon2(128, 1<<20, 4), argon2(1<<32-1, maxArgon2KiB, 4)}, 1},
		{[]keySlot{argon2(1, 4096, 255), argon2(1, 4096, 256), argon2(1, 4096, 0), argon2(0, 4096, 1), argon2(1, 7, 1)}, 1},
		{slices.Repeat([]keySlot{argon2(12, 1<<20, 4)}, maxObjects), maxObjects},
	} {
		if set, err := loadSlots(bytes.NewReader(content), c.slots); err != nil || len(set.usable) != c.usable {
			t.Errorf("case %d: %v, %v", i, set, err)
		}
	}
}

// walkIfCheap scans a volume, with its passphrase unless it rightly asks for much work.
func walkIfCheap(t *testing.T, stored []byte) (noticed bool) {
	keys := []string{passphrase}
	for _, read := range []func(io.ReaderAt) (*header, error){readVersion1, readVersion2} {
		if h, err := read(bytes.NewReader(stored)); err == nil {
			if set, err := loadSlots(bytes.NewReader(stored), h.slots); err == nil && slices.ContainsFunc(set.usable, func(s *loadedSlot) bool { return s.steps > 10_000 }) {
				keys = nil
			}
		}
	}
	return volumetest.Walk(t, scan(stored, keys...))
}

func version1(t testing.TB) []byte {
	path := writeFile(t, make([]byte, 2<<20))
	cryptsetup(t, "luksFormat", cheap+"--type luks1 --key-size 256 --align-payload 8", path)
	return readFile(t, path)[:1100<<10]
}

func TestMutatedMetadata(t *testing.T) {
	if testing.Short() {
		t.Skip("each round derives a key")
	}
	first, second := version1(t), encrypted(t, "--key-size 256 --pbkdf argon2id --pbkdf-force-iterations 4 --pbkdf-memory 32")
	rng, metadata := rand.New(rand.NewPCG(1, 2)), jsonOf(second)
	values, noticed, rounds := regexp.MustCompile(`\d+|[a-z][\w-]*"[,}]`).FindAllStringIndex(metadata, -1), 0, 100
	for range rounds {
		changed := bytes.Clone(first)
		changed[rng.IntN(256)] = []byte{0, 1, 0x80, 0xff}[rng.IntN(4)]
		at := values[rng.IntN(len(values))]
		value := []string{"0", "-1", "1", "33", "4294967295", "9223372036854775807", `",`}[rng.IntN(7)]
		for _, stored := range [][]byte{changed, withJSON(second, metadata[:at[0]]+value+metadata[at[1]:])} {
			if walkIfCheap(t, stored) {
				noticed++
			}
		}
	}
	if noticed < rounds/2 || noticed == 2*rounds {
		t.Errorf("%d of %d changes were noticed", noticed, 2*rounds)
	}
}

func FuzzBinaryHeader(f *testing.F) {
	stored := version1(f)
	f.Add(stored[:592])
	f.Add(encrypted(f, cheap)[:512])
	f.Fuzz(func(t *testing.T, header []byte) {
		walkIfCheap(t, slices.Concat(header, stored[min(len(header), 4096):]))
	})
}

func FuzzJSON(f *testing.F) {
	stored := encrypted(f, cheap+"--key-size 256")
	f.Add(jsonOf(stored))
	f.Fuzz(func(t *testing.T, metadata string) { walkIfCheap(t, withJSON(stored, metadata)) })
}
