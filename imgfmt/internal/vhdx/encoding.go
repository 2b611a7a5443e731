package vhdx

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// decode returns the structure at the start of b, which must be long enough.
func decode[T any](b []byte) (v T) {
	if _, err := binary.Decode(b, le, &v); err != nil {
		panic(err)
	}
	return v
}

// encode returns a structure as stored, padded with zeros to at least size bytes.
func encode[T any](v T, size int) []byte {
	b := make([]byte, max(size, binary.Size(v)))
	if _, err := binary.Encode(b, le, v); err != nil {
		panic(err)
	}
	return b
}

// sealed fills in the checksum of a header, a region table or a log entry.
func sealed(b []byte) []byte {
	le.PutUint32(b[4:], checksum(b))
	return b
}

// checksum returns the CRC-32C of a header, a region table or the start of a
// log entry. Each keeps its own in bytes 4 to 7, which count as zeros.
func checksum(b []byte) uint32 {
	sum := crc32.Update(0, castagnoli, b[:4])
	sum = crc32.Update(sum, castagnoli, make([]byte, 4))
	return crc32.Update(sum, castagnoli, b[8:])
}

// guid is a GUID as stored: its first three fields are little-endian.
type guid [16]byte

// newGUID returns a random GUID, of version 4.
func newGUID() (g guid) {
	_, _ = rand.Read(g[:]) // never fails
	g[7], g[8] = g[7]&0x0f|0x40, g[8]&0x3f|0x80
	return g
}

func (g guid) swapped() guid {
	slices.Reverse(g[:4])
	slices.Reverse(g[4:6])
	slices.Reverse(g[6:8])
	return g
}

func (g guid) String() string {
	g = g.swapped()
	return fmt.Sprintf("%x-%x-%x-%x-%x", g[:4], g[4:6], g[6:8], g[8:10], g[10:])
}

// parseGUID accepts either letter case, with or without braces.
func parseGUID(text string) (guid, bool) {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Trim(text, "{} "), "-", ""))
	if err != nil || len(b) != len(guid{}) {
		return guid{}, false
	}
	return guid(b).swapped(), true
}

func mustGUID(text string) guid {
	g, ok := parseGUID(text)
	if !ok {
		panic("vhdx: bad GUID " + text)
	}
	return g
}
