package bitlocker

import (
	"bytes"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	eowAt    = contentBytes + testimg.BitLockerEOW
	regionAt = eowAt + 8192
)

// structures are the offsets and sizes of all that is parsed.
var structures = [][2]int{
	{0, 64}, {160, 56}, {contentBytes, 64}, {contentBytes + 64, 400}, {eowAt, 80}, {regionAt, 60}, {regionAt + 4096, 40},
	{regionAt + 12288, 50}, {regionAt + 12288 + 1536, 28}, {contentBytes + testimg.BitLockerLog, 50}, {contentBytes + testimg.BitLockerLog + 1536, 28},
}

func samples() [][]byte {
	return [][]byte{
		testimg.BitLocker{ChunkBytes: 64 << 10, EncryptedChunk: someChunks}.Encrypt(content()),
		testimg.BitLocker{State: stateConverting, NextState: stateDecrypted, Watermark: 64 << 10, ConvertingBytes: 4096, LoggedOffset: 32 << 10}.Encrypt(content()),
		testimg.BitLocker{Vista: true, Method: testimg.BitLockerCBC}.Encrypt(content()),
	}
}

// reseal makes the checksums right, so that changes reach the code behind them.
func reseal(stored []byte) {
	block := stored[contentBytes:]
	size := int(le.Uint16(block[8:]))
	if block[10] == version7 {
		size = size * 16 % metadataAreaBytes
	}
	le.PutUint32(block[size+4:], crc32.ChecksumIEEE(block[:size]))
	for _, s := range [][3]int{{eowAt, 80, eowChecksumAt}, {regionAt, 4096, bitmapChecksumAt}, {regionAt + 4096, 4096, recordChecksumAt}} {
		b := stored[s[0]:][:s[1]]
		le.PutUint32(b[s[2]:], 0)
		le.PutUint32(b[s[2]:], crc32.ChecksumIEEE(b))
	}
	for _, off := range []int{regionAt + 12288 + 1536, contentBytes + testimg.BitLockerLog + 1536} {
		le.PutUint32(stored[off+28:], crc32.ChecksumIEEE(stored[off:][:28]))
	}
}

// walkChanged takes each three bytes of changes as a structure, a place in it and a value.
func walkChanged(t *testing.T, sample, changes []byte) (noticed bool) {
	stored := bytes.Clone(sample)
	for ; len(changes) >= 3; changes = changes[3:] {
		s := structures[int(changes[0])%len(structures)]
		stored[s[0]+(int(changes[0])/128*256+int(changes[1]))%s[1]] = changes[2]
	}
	reseal(stored)
	return volumetest.Walk(t, scan(stored))
}

func TestMutatedMetadata(t *testing.T) {
	rng, noticed, rounds := rand.New(rand.NewPCG(1, 2)), 0, 150
	for _, sample := range samples() {
		for range rounds {
			var changes []byte
			for range 1 + rng.IntN(4) {
				changes = append(changes, byte(rng.Int()), byte(rng.Int()), []byte{0, 0xff, 0x7f, 0x80, byte(rng.Int())}[rng.IntN(5)])
			}
			if walkChanged(t, sample, changes) {
				noticed++
			}
		}
	}
	if noticed < rounds/2 || noticed == 3*rounds {
		t.Errorf("%d of %d changes were noticed", noticed, 3*rounds)
	}
}

func FuzzVolume(f *testing.F) {
	samples := samples()
	for i := range samples {
		f.Add(uint8(i), []byte{2, 16, 1, 5, 20, 0xff})
	}
	f.Fuzz(func(t *testing.T, sample uint8, changes []byte) {
		walkChanged(t, samples[int(sample)%len(samples)], changes)
	})
}

func FuzzSecret(f *testing.F) {
	f.Add([]byte(recovery))
	f.Add(slices.Concat(make([]byte, 8), []byte{48, 0, 0, 0, 124}, make([]byte, 35), []byte{76, 0, 6, 0, 9}, make([]byte, 27), []byte{44, 0, 0, 0, 1}, make([]byte, 39)))
	f.Fuzz(func(t *testing.T, secret []byte) {
		recoveryHash(secret)
		passwordHash(secret)
		if key := startupKey(secret); !bytes.Contains(secret, key) {
			t.Errorf("the key %x is not in the file", key)
		}
	})
}

func TestWhatIsRefused(t *testing.T) {
	for want, change := range map[string]func(header, block []byte){
		"a sector cannot have 8192 bytes":     func(header, _ []byte) { header[12] = 32 },
		"its state 6 is not supported":        func(_, block []byte) { block[12] = 6 },
		"cannot end at byte 1048577":          func(_, block []byte) { block[16] = 1 },
		"first sectors cannot lie at byte 0":  func(_, block []byte) { clear(block[56:64]) },
		"no password or key file can open it": func(_, block []byte) { block[bytes.Index(block, []byte("a protector's id"))+27] = 1 },
		"opens, but gives no key":             func(_, block []byte) { block[bytes.Index(block, []byte("\x03\x00\x05\x00"))+40]++ },
	} {
		stored := testimg.BitLocker{}.Encrypt(content())
		change(stored, stored[contentBytes:])
		reseal(stored)
		volumetest.WantWarnings(t, scan(stored).Warnings, want)
	}
	volumetest.WantWarnings(t, scan(testimg.BitLocker{Method: 0x8006}.Encrypt(content())).Warnings, "method 0x8006 is not supported")
}

func TestLimitOfProtectors(t *testing.T) {
	withTPMs := func(n int) []byte {
		return testimg.BitLocker{Protectors: slices.Repeat([]uint16{0x0100}, n)}.Encrypt(content())
	}
	unlocked(t, scan(withTPMs(maxProtectors-1)))
	volumetest.WantWarnings(t, scan(withTPMs(maxProtectors)).Warnings, "limit of 256 protectors")
}

func TestLimitOfBitmaps(t *testing.T) {
	l := &layout{sectorBytes: 512, stored: rangemap.Bytes(samples()[0])}
	info, offsets, err := l.readInformation(eowAt)
	check(t, err)
	room := int64(2*12288 - 1)
	check(t, l.readRegion(info, offsets[0], &room))
	if l.readRegion(info, offsets[1], &room) == nil {
		t.Error("a bitmap past the limit was read")
	}
	room++
	check(t, l.readRegion(info, offsets[1], &room))
}
