package testimg

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"hash/crc32"
	"math/bits"

	"golang.org/x/crypto/xts"
)

// sectorCipher returns the FVEK, and a function that encrypts a sector with it.
func (b BitLocker) sectorCipher() (key []byte, encrypt func(sector []byte, off uint64)) {
	key = Content(3, 512)[:64]
	keyBytes := 16 << (b.Method & 1)
	if b.Method&^1 == BitLockerXTS {
		c := orPanic(xts.NewCipher(aes.NewCipher, key[:2*keyBytes]))
		return key[:2*keyBytes], func(sector []byte, off uint64) { c.Encrypt(sector, sector, off/uint64(len(sector))) }
	}
	data, tweak := orPanic(aes.NewCipher(key[:keyBytes])), orPanic(aes.NewCipher(key[32:][:keyBytes]))
	encrypted := func(block cipher.Block, low, high uint64) []byte {
		value := pack(low, high)
		block.Encrypt(value, value)
		return value
	}
	cbc := func(sector []byte, off uint64) {
		cipher.NewCBCEncrypter(data, encrypted(data, off, 0)).CryptBlocks(sector, sector)
	}
	if b.Method&^1 != BitLockerElephant {
		return key[:keyBytes], cbc
	}
	return key, func(sector []byte, off uint64) {
		sectorKey := append(encrypted(tweak, off, 0), encrypted(tweak, off, 1<<63)...)
		words := make([]uint32, len(sector)/4)
		for i := range words {
			words[i] = binary.LittleEndian.Uint32(sector[4*i:]) ^ binary.LittleEndian.Uint32(sectorKey[4*i%32:])
		}
		diffuse(words, 5, -2, -5, [4]int{9, 0, 13, 0})
		diffuse(words, 3, 2, 5, [4]int{0, 10, 0, 25})
		copy(sector, pack(words))
		cbc(sector, off)
	}
}

func diffuse(words []uint32, cycles, near, far int, rotations [4]int) {
	mask := len(words) - 1
	for i := cycles*len(words) - 1; i >= 0; i-- {
		words[i&mask] -= words[(i+near)&mask] ^ bits.RotateLeft32(words[(i+far)&mask], rotations[i%4])
	}
}

// regionStarts divides a volume unevenly, as Windows does, and ends with its size.
func regionStarts(volumeBytes int) []int {
	return []int{bitLockerBootBytes, volumeBytes / 3 &^ 4095, volumeBytes / 2 &^ 4095, volumeBytes}
}

// withChecksum pads a structure to size, and sets the CRC-32 that is at an offset in it.
func withChecksum(b []byte, size, at int) []byte {
	b = append(b, make([]byte, size-len(b))...)
	binary.LittleEndian.PutUint32(b[at:], crc32.ChecksumIEEE(b))
	return b
}

func (b BitLocker) writeBitmaps(volume []byte, at int, logBody []byte) {
	const page = 4096
	starts := regionStarts(len(volume))
	var offsets []int64
	for i, start := range starts[:3] {
		off, size := at+2*page+i*BitLockerRegionBytes, starts[i+1]-start
		chunks := (size + b.ChunkBytes - 1) / b.ChunkBytes
		bitmap := make([]byte, (chunks+7)/8)
		for chunk := range chunks {
			if b.EncryptedChunk(start + chunk*b.ChunkBytes) {
				bitmap[chunk/8] |= 1 << (chunk % 8)
			}
		}
		record := func(sequence uint64, bitmap []byte) []byte {
			return withChecksum(pack("FVE-EOWBR\x00", uint16(36), uint32(page), uint32(chunks), sequence, uint32(2), uint32(0), bitmap), page, 32)
		}
		records := [][]byte{record(7, bitmap), record(6, nil)}
		logged := 0
		if b.LoggedOffset >= start && b.LoggedOffset < start+size {
			logged = b.LoggedOffset
		}
		header := pack("FVE-EOWBM\x00", uint16(60), uint32(3*page), uint32(i), int64(start), int64(size), int64(off+3*page), uint32(page), uint32(2*page), uint32(page), uint32(0))
		copy(volume[off:], pack(withChecksum(header, page, 56), records[i%2], records[1-i%2], conversionLog(b.ChunkBytes, logged, logBody)))
		offsets = append(offsets, int64(off))
	}
	info := pack("FVE-EOW\x00", uint16(56), uint16(80), uint32(b.SectorBytes), uint32(page), uint32(b.ChunkBytes), uint32(page), uint32(1024), uint32(3), uint32(0), int64(at), int64(at+page), offsets)
	info = withChecksum(info, len(info), 36)
	copy(volume[at:], info)
	copy(volume[at+page:], info)
}

// conversionLog has an older record of some other block, and then one of watermark.
func conversionLog(blockBytes, watermark int, body []byte) []byte {
	log := make([]byte, 4096)
	copy(log, pack("OLRDHEVF", uint16(50), uint16(1), uint16(2), uint32(512), int64(0), uint32(blockBytes), uint32(1024), uint32(32), uint32(2), int64(0)))
	for i, watermark := range []int{bitLockerBootBytes, watermark} {
		record := pack(uint16(32), uint16(1), uint64(i+1), int64(watermark), uint32(len(body)), crc32.ChecksumIEEE(body))
		copy(log[512+1024*i:], pack(record, crc32.ChecksumIEEE(record)))
	}
	copy(log[2048:], body)
	return log
}
