package luks

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	passphrase = "open sesame"
	cheap      = "--pbkdf pbkdf2 --pbkdf-force-iterations 1000 "
)

var content = testimg.Content(1, 256<<10)

func scan(stored []byte, keys ...string) *volume.Result {
	return volumetest.Scan([]*volume.Kind{Kind}, volume.Options{Keyring: volume.NewKeyring(volumetest.Keys(keys))}, stored)
}

func wantContent(t *testing.T, result *volume.Result, warnings ...string) *volume.Volume {
	t.Helper()
	volumetest.WantWarnings(t, result.Warnings, warnings...)
	v, got := result.FileSystems()[0], make([]byte, len(content))
	if err := rangemap.ReadFull(v, got, 0); err != nil || v.Path() != "unlocked/disk" {
		t.Fatalf("%s: %v", v.Path(), err)
	}
	testimg.WantSame(t, "the data", got, content)
	return v
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func writeFile(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func cryptsetup(t testing.TB, action, options string, paths ...string) {
	t.Helper()
	testimg.Cryptsetup(t, passphrase, slices.Concat([]string{action}, strings.Fields(options), paths)...)
}

func encrypted(t testing.TB, options string) []byte {
	t.Helper()
	return testimg.LUKS2(t, content, passphrase, strings.Fields(options)...)
}

func TestVolumesOfCryptsetup(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs cryptsetup many times")
	}
	for _, options := range []string{
		cheap + "--sector-size 512",
		cheap + "--sector-size 4096 --key-size 256 --hash sha512 --key-slot 31",
		cheap + "--sector-size 1024 --cipher aes-xts-plain --hash sha1",
		cheap + "--sector-size 2048 --cipher aes-cbc-essiv:sha256 --key-size 128 --hash ripemd160",
		cheap + "--sector-size 4096 --cipher aes-cbc-plain --key-size 192 --hash sha384",
		cheap + "--cipher aes-cbc-plain64 --key-size 256 --hash sha3-256 --keyslot-cipher aes-xts-plain64 --keyslot-key-size 256",
		cheap + "--cipher aes-xts-essiv:sha256 --luks2-metadata-size 64k",
		cheap + "--cipher aes-ecb --key-size 256",
		"--pbkdf argon2i --pbkdf-force-iterations 4 --pbkdf-memory 1000 --pbkdf-parallel 1",
		"--pbkdf argon2id --pbkdf-force-iterations 5 --pbkdf-memory 32 --pbkdf-parallel 2",
	} {
		t.Run(strings.TrimPrefix(options, cheap), func(t *testing.T) {
			v := wantContent(t, scan(encrypted(t, options), "wrong", passphrase))
			if strings.Contains(options, "4096") && v.SectorSize != 4096 {
				t.Errorf("its sectors have %d bytes", v.SectorSize)
			}
		})
	}
}

// cryptsetup writes LUKS1's data only through the kernel, so QEMU does that.
func TestVersion1OfCryptsetupAndQemu(t *testing.T) {
	if testing.Short() {
		t.Skip("QEMU times its hash for seconds before it makes a header")
	}
	secret := "--object secret,id=s,file=" + writeFile(t, []byte(passphrase))
	for _, options := range []string{
		"", "--cipher aes-cbc-essiv:sha256 --key-size 256 --hash sha1 --key-slot 7", "--cipher aes-cbc-plain --key-size 128 --hash ripemd160",
		"--cipher aes-xts-plain --key-size 256 --hash sha512 --align-payload 8",
	} {
		t.Run(options, func(t *testing.T) {
			path := writeFile(t, make([]byte, 3<<20))
			cryptsetup(t, "luksFormat", "--type luks1 "+cheap+options, path)
			testenv.Run(t, "qemu-img", strings.Fields("convert -n -f raw --target-image-opts "+secret+" "+writeFile(t, content)+" driver=luks,key-secret=s,file.filename="+path)...)
			wantContent(t, scan(readFile(t, path), passphrase))
		})
	}
	for _, options := range []string{"", ",cipher-alg=aes-128,cipher-mode=cbc,ivgen-alg=essiv,ivgen-hash-alg=sha256,hash-alg=sha224"} {
		if v := wantContent(t, scan(encryptedByQemu(t, secret+" -o key-secret=s,iter-time=1"+options), passphrase)); v.Size() != int64(len(content)) {
			t.Errorf("it has %d bytes", v.Size())
		}
	}
}

// QEMU times its hash first, and gives up if that ends within one tick of the
// kernel's clock. On a fast processor it often does, so it is asked again.
func encryptedByQemu(t *testing.T, options string) []byte {
	t.Helper()
	testenv.Tools(t, "qemu-img")
	const tries = 100
	path := filepath.Join(t.TempDir(), "luks")
	args := append(strings.Fields("convert -f raw -O luks "+options), writeFile(t, content), path)
	for try := 1; ; try++ {
		said, err := exec.Command("qemu-img", args...).CombinedOutput()
		if err == nil {
			return readFile(t, path)
		}
		if try == tries || !bytes.Contains(said, []byte("Unable to get accurate CPU usage")) {
			t.Fatalf("qemu-img: %v\n%s", err, said)
		}
	}
}

func TestEverySlotOpens(t *testing.T) {
	const binaryKey, unbound = "\x00\xff\nbinary\n", "for something else"
	path := writeFile(t, encrypted(t, cheap))
	cryptsetup(t, "luksAddKey", cheap+"--key-slot 9", path, writeFile(t, []byte(binaryKey)))
	cryptsetup(t, "config", "--key-slot 0 --priority ignore", path)
	testimg.Cryptsetup(t, unbound, strings.Fields("luksAddKey --unbound --key-size 256 "+cheap+path)...)
	cryptsetup(t, "token", "add --key-description k --key-slot 9", path)
	stored := readFile(t, path)
	wantContent(t, scan(stored, passphrase))
	wantContent(t, scan(stored, binaryKey))
	const protectors = "; give --key-file for one of its protectors: key slot 9 (pbkdf2), key slot 0 (pbkdf2), token 0 (luks2-keyring)"
	volumetest.WantWarnings(t, scan(stored).Warnings, "no key was given"+protectors)
	volumetest.WantWarnings(t, scan(stored, unbound).Warnings, "no key that was given opens it"+protectors)
}

func TestTheSoundAndNewerHeaderIsUsed(t *testing.T) {
	old := encrypted(t, cheap)
	for _, off := range []int{0, 9, 5000} {
		stored := bytes.Clone(old)
		stored[off]++
		wantContent(t, scan(stored, passphrase), "the second LUKS header is used")
	}
	path := writeFile(t, old)
	cryptsetup(t, "luksAddKey", cheap, path, writeFile(t, []byte("new")))
	stored := readFile(t, path)
	copy(stored, old[:minHeaderBytes])
	wantContent(t, scan(stored, "new"))
	stored[minHeaderBytes+5000]++
	wantContent(t, scan(stored, passphrase))
	stored[5000]++
	volumetest.WantWarnings(t, scan(stored, passphrase).Warnings, "has no sound copy: its checksum is wrong")
}

func TestReencryptionIsRefused(t *testing.T) {
	path := writeFile(t, encrypted(t, cheap))
	cryptsetup(t, "reencrypt", cheap+"--init-only --force-offline-reencrypt", path)
	volumetest.WantWarnings(t, scan(readFile(t, path), passphrase).Warnings, "a re-encryption is under way")
	volumetest.WantWarnings(t, scan(append([]byte(reencryptingMagic), make([]byte, 4090)...)).Warnings, "a re-encryption is under way")
}
