package testimg

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
)

// BitLocker's methods. One more than each is the same with a key of 256 bits.
const (
	BitLockerElephant = 0x8000
	BitLockerCBC      = 0x8002
	BitLockerXTS      = 0x8004
)

// What BitLocker.Encrypt adds after the content, by offsets from the content's end.
const (
	BitLockerAreaBytes = 64 << 10 // of each of the three copies of the metadata, which come first
	bitLockerDisplaced = 3 * BitLockerAreaBytes
	BitLockerEOW       = 4 * BitLockerAreaBytes // two copies of 4 KiB, then the regions
	// Each region has a bitmap header, two records and a conversion log, of 4 KiB each.
	BitLockerRegionBytes = 16 << 10
	BitLockerLog         = 7 * BitLockerAreaBytes
	BitLockerExtraBytes  = 8 * BitLockerAreaBytes

	bitLockerBootBytes = 8 << 10
)

// BitLocker describes a volume. With only a Password it is what Windows 10 makes by default.
type BitLocker struct {
	// With neither of these, the volume has a clear key.
	Password, RecoveryPassword string
	// Protectors are the types of further protectors, which hold no key.
	Protectors  []uint16
	Method      uint16
	SectorBytes int
	// Vista needs content that starts with an NTFS boot sector.
	Vista, ToGo bool

	// With a State, only what is before the Watermark is encrypted.
	State, NextState           uint16
	Watermark, ConvertingBytes int
	// With ChunkBytes the volume is encrypt-on-write, in three regions.
	ChunkBytes     int
	EncryptedChunk func(off int) bool
	// LoggedOffset, unless 0, is where the newest record of a conversion log says that work had begun,
	// on at most 64 KiB.
	LoggedOffset int
	// IsEncrypted, if set, decides for each sector, whatever the metadata says.
	IsEncrypted func(off int) bool
}

// pack lays out values as Windows does.
func pack(values ...any) (b []byte) {
	for _, value := range values {
		if text, ok := value.(string); ok {
			value = []byte(text)
		}
		b = orPanic(binary.Append(b, binary.LittleEndian, value))
	}
	return b
}

func orPanic[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Encrypt returns a volume that reads as content, a multiple of 4 KiB, followed
// by BitLockerExtraBytes that hold the metadata.
func (b BitLocker) Encrypt(content []byte) []byte {
	b.Method, b.SectorBytes = cmp.Or(b.Method, BitLockerXTS), cmp.Or(b.SectorBytes, 512)
	end := len(content)
	volume := slices.Concat(content, make([]byte, BitLockerExtraBytes))
	if b.State == 0 {
		b.State, b.NextState, b.Watermark = 4, 4, len(volume)
	}
	if !b.Vista {
		copy(volume[end+bitLockerDisplaced:], content[:bitLockerBootBytes])
	}
	key, encrypt := b.sectorCipher()
	var logBody []byte
	for off := b.LoggedOffset; b.LoggedOffset > 0 && off < b.LoggedOffset+max(b.ChunkBytes, b.ConvertingBytes); off += b.SectorBytes {
		sector := slices.Clone(volume[off:][:b.SectorBytes])
		encrypt(sector, uint64(off))
		logBody = append(logBody, sector[:b.SectorBytes/32]...)
	}
	for off := bitLockerBootBytes; off < len(volume); off += b.SectorBytes {
		if b.encrypts(off, len(volume)) {
			encrypt(volume[off:][:b.SectorBytes], uint64(off))
		}
	}
	offsets := []int64{int64(end), int64(end + BitLockerAreaBytes), int64(end + 2*BitLockerAreaBytes)}
	block := b.metadata(content, offsets, key)
	for _, off := range offsets {
		copy(volume[off:], block)
	}
	if b.ChunkBytes > 0 {
		b.writeBitmaps(volume, end+BitLockerEOW, logBody)
	} else if b.LoggedOffset > 0 {
		copy(volume[end+BitLockerLog:], conversionLog(b.ConvertingBytes, b.LoggedOffset, logBody))
	}
	b.writeHeader(volume, offsets)
	return volume
}

func (b BitLocker) encrypts(off, volumeBytes int) bool {
	switch {
	case b.IsEncrypted != nil:
		return b.IsEncrypted(off)
	case b.ChunkBytes > 0:
		start := regionStarts(volumeBytes)[0]
		for _, next := range regionStarts(volumeBytes) {
			if next <= off {
				start = next
			}
		}
		return b.EncryptedChunk(off - (off-start)%b.ChunkBytes)
	}
	return off < b.Watermark
}

func (b BitLocker) writeHeader(volume []byte, offsets []int64) {
	if b.Vista {
		copy(volume[3:], "-FVE-FS-")
		copy(volume[56:], pack(offsets[0]/int64(b.SectorBytes)/int64(volume[13])))
		return
	}
	clear(volume[:bitLockerBootBytes])
	name, at, id := "-FVE-FS-", 160, "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"
	if b.ToGo {
		name, at = "MSWIN4.1", 424
	}
	if b.ChunkBytes > 0 {
		id = "\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"
		offsets = append(offsets, offsets[0]+BitLockerEOW, offsets[0]+BitLockerEOW+4096)
	}
	copy(volume, pack("\xeb\x58\x90", name, uint16(b.SectorBytes), uint8(4096/b.SectorBytes)))
	copy(volume[32:], pack(uint32(len(volume)/b.SectorBytes)))
	copy(volume[at:], pack(id, offsets))
	copy(volume[510:], "\x55\xaa")
}

func fveEntry(entryType, valueType uint16, value ...any) []byte {
	body := pack(value...)
	return pack(uint16(8+len(body)), entryType, valueType, uint16(1), body)
}

func (b BitLocker) metadata(content []byte, offsets []int64, key []byte) []byte {
	master, displacedTo := Content(1, 512)[:32], offsets[0]+bitLockerDisplaced
	entries := pack(fveEntry(7, 2, utf16.Encode([]rune("TEST C: 1/1/2020\x00"))), b.protectors(master),
		wrappedKey(3, master, b.Method, key))
	if !b.Vista {
		entries = pack(entries, fveEntry(15, 15, displacedTo, int64(bitLockerBootBytes),
			uint16(3), uint16(36), make([]byte, 12), offsets[0]+BitLockerLog, uint32(4096), uint32(b.SectorBytes), uint32(b.SectorBytes)))
	}
	datasetBytes := uint32(48 + len(entries))
	dataset := pack(datasetBytes, uint32(1), uint32(48), datasetBytes, "a test's volume.", uint32(9), b.Method, b.Method, int64(132223104000000000), entries)
	dataset = append(dataset, make([]byte, -len(dataset)&15)...)
	size, version, displacedSectors := uint16((64+len(dataset))/16), uint16(2), uint32(bitLockerBootBytes/b.SectorBytes)
	if b.Vista {
		size, version, displacedSectors, displacedTo = 16*size, 1, 0, int64(binary.LittleEndian.Uint64(content[56:]))
		if b.State == 4 {
			b.Watermark = 0
		}
	}
	block := pack("-FVE-FS-", size, version, b.State, b.NextState, int64(b.Watermark), uint32(b.ConvertingBytes), displacedSectors, offsets, displacedTo, dataset)
	hash := sha256.Sum256(block)
	return pack(block, uint16(BitLockerAreaBytes-len(block)), version, crc32.ChecksumIEEE(block), wrappedKey(0, master, 0x2005, hash[:]))
}

func (b BitLocker) protectors(master []byte) (list []byte) {
	add := func(protection uint16, properties ...any) {
		list = pack(list, fveEntry(2, 8, "a protector's id", int64(132223104000000000), uint16(0), protection, pack(properties...)))
	}
	addStretched := func(protection uint16, secret []byte) {
		const salt = "sixteen of salt."
		add(protection, fveEntry(0, 3, uint32(0x1000), salt, wrappedKey(0, master, 0x1000, secret)), wrappedKey(0, stretchKey(secret, salt), 0x2003, master))
	}
	for _, protection := range b.Protectors {
		add(protection)
	}
	if b.Password != "" {
		hash := sha256.Sum256(pack(utf16.Encode([]rune(b.Password))))
		addStretched(0x2000, hash[:])
	}
	if b.RecoveryPassword != "" {
		var secret []byte
		for group := range strings.SplitSeq(b.RecoveryPassword, "-") {
			secret = pack(secret, uint16(orPanic(strconv.Atoi(group))/11))
		}
		addStretched(0x0800, secret)
	}
	if b.Password == "" && b.RecoveryPassword == "" {
		clearKey := Content(2, 512)[:32]
		add(0, fveEntry(0, 1, uint32(0x2000), clearKey), wrappedKey(0, clearKey, 0x2003, master))
	}
	return list
}

func stretchKey(secret []byte, salt string) []byte {
	var last [32]byte
	state := pack(last, sha256.Sum256(secret), salt, uint64(0))
	for count := range uint64(1 << 20) {
		copy(state, last[:])
		binary.LittleEndian.PutUint64(state[80:], count)
		last = sha256.Sum256(state)
	}
	return last[:]
}

// wrappedKey returns an entry with a key that is encrypted in AES-CCM.
func wrappedKey(entryType uint16, wrappingKey []byte, method uint16, key []byte) []byte {
	const nonce = "twelve bytes"
	block, message := orPanic(aes.NewCipher(wrappingKey)), fveEntry(0, 1, uint32(method), key)
	signed := pack(uint8(0x3a), nonce, uint16(0), uint8(len(message)), message, make([]byte, -len(message)&15))
	cipher.NewCBCEncrypter(block, make([]byte, 16)).CryptBlocks(signed, signed)
	sealed := pack(signed[len(signed)-16:], message)
	cipher.NewCTR(block, pack(uint8(2), nonce, make([]byte, 3))).XORKeyStream(sealed, sealed)
	return fveEntry(entryType, 5, nonce, sealed)
}
