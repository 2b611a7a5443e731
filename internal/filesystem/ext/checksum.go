package ext

import (
	"hash/crc32"
	"math/bits"
)

// All of ext's CRCs start from a seed, and none is inverted at its end.
const (
	crcStart      = 0xffffffff
	checksumBytes = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func crc32c(seed uint32, b []byte) uint32 { return ^crc32.Update(^seed, castagnoli, b) }

// crc32cWord adds a little-endian word, which crc32c would move to the heap.
func crc32cWord(seed, word uint32) uint32 {
	crc := seed ^ word
	for range 4 {
		crc = castagnoli[byte(crc)] ^ crc>>8
	}
	return crc
}

// crc32cAround sums b as if the checksum that it holds at an offset were zero.
func crc32cAround(seed uint32, b []byte, at int) uint32 {
	return crc32c(crc32cWord(crc32c(seed, b[:at]), 0), b[at+checksumBytes:])
}

// crc16 is the checksum of gdt_csum.
func crc16(crc uint16, b []byte) uint16 {
	const polynomial = 0xa001
	for _, next := range b {
		crc ^= uint16(next)
		for range 8 {
			crc = crc>>1 ^ crc&1*polynomial
		}
	}
	return crc
}

// crc32BigEndian is the checksum of version 1 journals. It is the usual CRC-32
// with the order of all bits reversed.
func crc32BigEndian(seed uint32, b []byte) uint32 {
	crc := bits.Reverse32(seed)
	for _, next := range b {
		crc = crc32.IEEETable[byte(crc)^bits.Reverse8(next)] ^ crc>>8
	}
	return bits.Reverse32(crc)
}
