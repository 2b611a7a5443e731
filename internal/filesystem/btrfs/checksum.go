package btrfs

import (
	"bytes"
	"crypto/sha256"
	"hash/crc32"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/crypto/blake2b"
)

// checksumFieldBytes is the room for a checksum at the start of a superblock or node.
const checksumFieldBytes = 32

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksumKind is the algorithm that a file system uses for metadata and data alike.
type checksumKind struct {
	size int
	sum  func([]byte) [checksumFieldBytes]byte
}

// checksumKinds is in the order of the superblock's numbers.
var checksumKinds = []checksumKind{
	{crc32.Size, func(b []byte) (sum [checksumFieldBytes]byte) {
		le.PutUint32(sum[:], crc32.Checksum(b, castagnoli))
		return sum
	}},
	{8, func(b []byte) (sum [checksumFieldBytes]byte) {
		le.PutUint64(sum[:], xxhash.Sum64(b))
		return sum
	}},
	{sha256.Size, sha256.Sum256},
	{blake2b.Size256, blake2b.Sum256},
}

// matches reports whether stored begins with the checksum of data.
func (c checksumKind) matches(data, stored []byte) bool {
	sum := c.sum(data)
	return bytes.Equal(sum[:c.size], stored[:c.size])
}

// seals reports whether a superblock or node begins with the checksum of its rest.
func (c checksumKind) seals(block []byte) bool { return c.matches(block[checksumFieldBytes:], block) }

// nameHash is CRC-32C from a seed of ^1, without the inversions that package
// crc32 applies before and after.
func nameHash(name string) uint64 { return uint64(^crc32.Update(1, castagnoli, []byte(name))) }
