package bitlocker

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	contentBytes = 512 << 10
	recovery     = "000011-720885-123453-000000-654324-011000-222222-555555"
)

func scan(stored []byte, keys ...string) *volume.Result {
	return volumetest.Scan([]*volume.Kind{Kind}, volume.Options{Keyring: volume.NewKeyring(volumetest.Keys(keys))}, stored)
}

func unlocked(t *testing.T, result *volume.Result, warnings ...string) *volume.Volume {
	t.Helper()
	volumetest.WantWarnings(t, result.Warnings, warnings...)
	if found := result.FileSystems(); len(found) != 1 || found[0].Path() != "unlocked/disk" || found[0].Fault != nil {
		t.Fatalf("found %v, with the warnings %q", found, result.Warnings)
	}
	return result.FileSystems()[0]
}

func read(t *testing.T, v *volume.Volume, off, size int) []byte {
	t.Helper()
	data := make([]byte, size)
	if err := rangemap.ReadFull(v, data, int64(off)); err != nil {
		t.Fatal(err)
	}
	return data
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

func writeFile(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, data, 0o644))
	return path
}

func corpusVolume(t *testing.T, name string) rangemap.Source {
	t.Helper()
	disk, err := imgfmt.Open(testenv.Unpack(t, name)[0], imgfmt.Options{Format: imgfmt.Raw})
	check(t, err)
	t.Cleanup(func() { _ = disk.Close() })
	return disk
}

// content has the start of an NTFS boot sector, which Vista's header is made from.
func content() []byte {
	data := testimg.Content(7, contentBytes)
	clear(data[:512])
	copy(data, "\xeb\x52\x90NTFS    \x00\x02\x08")
	le.PutUint64(data[ntfsSectorsAt:], (contentBytes+testimg.BitLockerExtraBytes)/512)
	le.PutUint64(data[mftMirrorAt:], 77)
	return data
}

func someChunks(off int) bool { return off>>12*2654435761>>7&1 != 0 }

func TestWeAndDislockerReadEveryMethod(t *testing.T) {
	testenv.Tools(t, "dislocker-file")
	volumes := map[string]testimg.BitLocker{
		"To Go": {ToGo: true, Method: testimg.BitLockerCBC},
		// dislocker 0.7 takes its size from the watermark, which Vista clears once it is done.
		"Vista, paused":  {Vista: true, Method: testimg.BitLockerElephant, State: statePaused, NextState: stateEncrypted, Watermark: contentBytes},
		"half encrypted": {State: stateInterrupted, NextState: stateEncrypted, Watermark: 301 * 512},
		"half decrypted": {State: stateInterrupted, NextState: stateDecrypted, Watermark: 301 * 512},
	}
	for m := range uint16(6) {
		for _, sectorBytes := range []int{512, 4096} {
			volumes[fmt.Sprint(method(0x8000+m), " ", sectorBytes)] = testimg.BitLocker{Method: 0x8000 + m, SectorBytes: sectorBytes}
		}
	}
	for name, b := range volumes {
		t.Run(name, func(t *testing.T) {
			stored := b.Encrypt(content())
			testimg.WantSame(t, "our content", read(t, unlocked(t, scan(stored)), 0, contentBytes), content())
			out := filepath.Join(t.TempDir(), "out")
			testenv.Run(t, "dislocker-file", "-V", writeFile(t, stored), "--clearkey", "--", out)
			size := cmp.Or(b.Watermark, contentBytes) // dislocker stops there
			theirs := readFile(t, out)[:size]
			// It leaves the cluster of the metadata where libbde and dissect restore the mirror's.
			if b.Vista && le.Uint64(theirs[mftMirrorAt:]) == contentBytes/4096 {
				copy(theirs[mftMirrorAt:][:8], content()[mftMirrorAt:])
			}
			testimg.WantSame(t, "dislocker's content", theirs, content()[:size])
		})
	}
}

func TestVistaRestoresTheBackupBootSector(t *testing.T) {
	guest := content()
	le.PutUint64(guest[ntfsSectorsAt:], contentBytes/512-1)
	copy(guest[contentBytes-512:], guest[:512])
	stored := testimg.BitLocker{Vista: true}.Encrypt(guest)
	testimg.WantSame(t, "an encrypted backup", read(t, unlocked(t, scan(stored)), 0, contentBytes), guest)
	copy(stored[contentBytes-512:], stored[:512])
	testimg.WantSame(t, "a backup of the header", read(t, unlocked(t, scan(stored)), 0, contentBytes), guest)
}

// The first part of this volume of Windows 10 was decrypted again, and most of its data was wiped.
func TestWindowsOwnBitmaps(t *testing.T) {
	if testing.Short() {
		t.Skip("the image is large")
	}
	keyring := volume.NewKeyring(volumetest.Keys{"password12!@"})
	stored := corpusVolume(t, "fox-it+dissect.fve/bde-eow_partial.img")
	v := unlocked(t, volume.Find([]*volume.Kind{Kind}, volume.Options{Keyring: keyring}, volume.WholeSource("d", stored)), "cut short")
	if got := read(t, v, 0, 8197); string(got[3:7]) != "NTFS" || string(got[8192:]) != "FILE0" {
		t.Errorf("the boot sector starts %q, and the MFT's mirror %q", got[:11], got[8192:])
	}
	// The log says that the chunk at 0xba02000 was the last to be decrypted.
	// Zeros stay zeros only as plaintext.
	const boundary = 0xba02000 + 8<<20
	around, zeros := read(t, v, boundary-512, 1024), make([]byte, 512)
	if !bytes.Equal(around[:512], zeros) || bytes.Equal(around[512:], zeros) {
		t.Error("ciphertext does not start where the newer record says")
	}

	// Without its last record, this log says that the first sectors are being converted.
	unfinished := rangemap.Patch(stored, 512, map[int64]rangemap.Run{0x155ff600 / 512: rangemap.Hole(512)})
	again := unlocked(t, volume.Find([]*volume.Kind{Kind}, volume.Options{Keyring: keyring}, volume.WholeSource("d", unfinished)), "cut short", "converting the sectors from byte 35651584 on")
	testimg.WantSame(t, "the first sectors", read(t, again, 0, 8192), read(t, v, 0, 8192))
	log, err := readLog(unfinished, 0x155bf000)
	check(t, err)
	if got := fmt.Sprintf("%x", log.ciphertextStart(stored, 35651584+512)); got != "fd046a1d89fbea2b729a682493f90d6e" {
		t.Errorf("the second sector's ciphertext starts with %s", got)
	}
}

func TestDoubtfulSectorsAreRightOrFail(t *testing.T) {
	const start, size = 8<<10 + 64<<10, 64 << 10
	inBlock := func(off int) bool { return off >= start && off < start+size }
	halfDone := func(off int) bool { return off < start || inBlock(off) && off/512%3 == 0 }
	before := func(off int) bool { return off < start }
	eow := testimg.BitLocker{ChunkBytes: size, EncryptedChunk: someChunks}
	const firstRegion = contentBytes + testimg.BitLockerEOW + 8192
	for name, c := range map[string]struct {
		testimg.BitLocker
		damage   []int
		warning  string
		doubtful func(off int) bool // nil if the log settles all
	}{
		"a block at the watermark": {
			testimg.BitLocker{State: stateConverting, NextState: stateEncrypted, Watermark: start, ConvertingBytes: size, IsEncrypted: halfDone},
			nil, "was converting", inBlock,
		},
		"a log ahead of the metadata": {
			testimg.BitLocker{State: stateConverting, NextState: stateEncrypted, Watermark: 16 << 10, ConvertingBytes: size, LoggedOffset: start, IsEncrypted: halfDone},
			nil, "was converting", func(off int) bool { return off >= 16<<10 && off < start },
		},
		"a logged chunk": {
			testimg.BitLocker{ChunkBytes: size, EncryptedChunk: before, LoggedOffset: start, IsEncrypted: halfDone},
			nil, "was converting", nil,
		},
		"a damaged record": {eow, []int{firstRegion + 4096 + 36}, "lost for 1 of 3 regions", func(off int) bool { return off >= 8<<10 && off < 340<<10 }},
		"no information":   {eow, []int{firstRegion - 8192 + 20, firstRegion - 4096 + 20}, "is lost, as", func(int) bool { return true }},
	} {
		t.Run(name, func(t *testing.T) {
			want := content()
			stored := c.Encrypt(want)
			for _, off := range c.damage {
				stored[off] ^= 1
			}
			v, failed := unlocked(t, scan(stored), c.warning), 0
			for off, got := 0, make([]byte, 512); off < contentBytes; off += 512 {
				if err := rangemap.ReadFull(v, got, int64(off)); err == nil {
					testimg.WantSame(t, fmt.Sprint("the sector at ", off), got, want[off:][:512])
				} else if failed++; c.doubtful == nil || !c.doubtful(off) || !isNoise(want[off:][:512]) {
					t.Fatal(err)
				}
			}
			if failed == 0 && c.doubtful != nil {
				t.Error("even noise was read")
			}
		})
	}
}

// Only the log says which block was half done, so without it any block may be.
func TestALogThatCannotBeReadGivesNoWrongSector(t *testing.T) {
	const start, size = 8<<10 + 64<<10, 64 << 10
	before := func(off int) bool { return off < start }
	halfDone := func(off int) bool { return off < start || off < start+size && off/512%3 == 0 }
	for name, b := range map[string]testimg.BitLocker{
		"a log ahead of the metadata": {State: stateConverting, NextState: stateEncrypted, Watermark: 16 << 10, ConvertingBytes: size, LoggedOffset: start, IsEncrypted: halfDone},
		"a logged chunk":              {ChunkBytes: size, EncryptedChunk: before, LoggedOffset: start, IsEncrypted: halfDone},
	} {
		want := content()
		stored := b.Encrypt(want)
		logAt := bytes.Index(stored, []byte(logSignature))
		for loss, disk := range map[string]*volume.Volume{
			"an unreadable header": volumetest.Unreadable(stored, int64(logAt), 512, syscall.EIO),
			"unreadable records":   volumetest.Unreadable(stored, int64(logAt)+512, 4096-512, syscall.EIO),
			"a salvaged disk":      volumetest.Salvaged(t, stored, logAt, 4096),
		} {
			t.Run(name+", "+loss, func(t *testing.T) {
				result := volume.Find([]*volume.Kind{Kind}, volume.Options{}, disk)
				v := result.FileSystems()[0]
				for off, got := 0, make([]byte, 512); off < contentBytes; off += 512 {
					if err := rangemap.ReadFull(v, got, int64(off)); err == nil {
						testimg.WantSame(t, fmt.Sprint("the sector at ", off), got, want[off:][:512])
					} else if !isNoise(want[off:][:512]) {
						t.Fatal(err)
					}
				}
				volumetest.WantWarnings(t, result.Warnings, doubtConsequence)
			})
		}
	}
}

func TestSlackAfterTheVolumeIsAsItLies(t *testing.T) {
	slack := testimg.Content(9, 64<<10)
	for _, b := range []testimg.BitLocker{{}, {ChunkBytes: 4096, EncryptedChunk: someChunks}} {
		stored := b.Encrypt(content())
		testimg.WantSame(t, "the slack", read(t, unlocked(t, scan(slices.Concat(stored, slack))), len(stored), len(slack)), slack)
	}
}

func TestDamagedCopiesGiveWay(t *testing.T) {
	stored := testimg.BitLocker{ChunkBytes: 4096, EncryptedChunk: someChunks}.Encrypt(content())
	stored[contentBytes+testimg.BitLockerEOW+20]++
	stored[contentBytes+100]++
	stored[contentBytes+testimg.BitLockerAreaBytes]++
	testimg.WantSame(t, "the volume", read(t, unlocked(t, scan(stored), "copy 3"), 0, contentBytes), content())
	stored[contentBytes+2*testimg.BitLockerAreaBytes+100]++
	volumetest.WantWarnings(t, scan(stored).Warnings, "no sound copy: its checksum is wrong")
}

func TestKeys(t *testing.T) {
	if testing.Short() {
		t.Skip("keys are slow to stretch")
	}
	const password = "pässword 🔑"
	stored := testimg.BitLocker{Password: password, RecoveryPassword: recovery, Protectors: []uint16{0x0500}}.Encrypt(content())
	for _, key := range []string{password, recovery} {
		testimg.WantSame(t, key, read(t, unlocked(t, scan(stored, key)), 0, contentBytes), content())
	}
	const protectors = "; give --key-file for one of its protectors: TPM and PIN, password, recovery password 72702061-746F-6365-746F-722773206964"
	volumetest.WantWarnings(t, scan(stored).Warnings, "no key was given"+protectors)
	volumetest.WantWarnings(t, scan(stored, "password").Warnings, "no key that was given opens it"+protectors)
	testenv.Run(t, "dislocker-file", "-V", writeFile(t, stored), "--recovery-password="+recovery, "--", filepath.Join(t.TempDir(), "out"))
}

func TestSpellingsOfSecrets(t *testing.T) {
	wide := func(text string) []byte {
		b := []byte("\xff\xfe")
		for _, unit := range utf16.Encode([]rune(text)) {
			b = le.AppendUint16(b, unit)
		}
		return b
	}
	want := recoveryHash([]byte(recovery))
	for _, secret := range [][]byte{
		[]byte(strings.ReplaceAll(recovery, "-", "")), []byte(" " + strings.ReplaceAll(recovery, "-", " ")),
		wide("Identifier:\r\n\r\n\t72702061-746F-6365-746F-722773206964\r\n\r\nRecovery Key:\r\n\r\n\t" + recovery + "\r\n"),
	} {
		if got := recoveryHash(secret); got == nil || !bytes.Equal(got, want) {
			t.Errorf("%q is not the recovery password", secret)
		}
	}
	for _, secret := range []string{"", recovery[1:], "000012" + recovery[6:], "720896" + recovery[6:]} {
		if recoveryHash([]byte(secret)) != nil {
			t.Errorf("%q is a recovery password", secret)
		}
	}
	for _, secret := range [][]byte{[]byte("\uFEFFsecret"), wide("secret\r\n")} {
		if !bytes.Equal(passwordHash(secret), passwordHash([]byte("secret"))) {
			t.Errorf("%q is not the password", secret)
		}
	}
}

func TestWindowsStartupKeys(t *testing.T) {
	if testing.Short() {
		t.Skip("the images are large")
	}
	files := testenv.Unpack(t, "mbroz+cryptsetup/4381F759-C4F8-4DE0-BB61-FC33A831BDA5.BEK", "mbroz+cryptsetup/AA80A52B-9B66-47AE-B097-33F536FFBB07.BEK")
	rows := testenv.CorpusTable(t, "volumes.tsv")
	for i, name := range []string{"mbroz+cryptsetup/bitlk-aes-xts-128-startup-key.img", "mbroz+cryptsetup/bitlk-aes-xts-128-startup-key-win11.img"} {
		stored := corpusVolume(t, name)
		with := func(file string) *volume.Result {
			keyring := volume.NewKeyring(volumetest.Keys{string(readFile(t, file))})
			return volume.Find([]*volume.Kind{Kind}, volume.Options{Keyring: keyring}, volume.WholeSource("d", stored))
		}
		row := rows[slices.IndexFunc(rows, func(row []string) bool { return row[0] == name })]
		if got := volumetest.SHA256(t, unlocked(t, with(files[i]))); got != row[3] {
			t.Errorf("%s has the SHA-256 %s", name, got)
		}
		volumetest.WantWarnings(t, with(files[1-i]).Warnings, "startup key "+filepath.Base(files[i]))
	}
}
