// Package lz holds what the decompressors of NTFS share: matches, which repeat
// earlier output, and canonical Huffman codes.
package lz

import (
	"encoding/binary"
	"errors"
)

// ErrCorrupt is the error for all input that breaks its format's rules.
var ErrCorrupt = errors.New("the compressed data is corrupt")

const wordBytes = 8

// Match repeats, at out[at:], the length bytes that start distance bytes earlier,
// and reports whether they all lie in out. It may scribble on the rest of out.
func Match(out []byte, at, distance, length int) bool {
	room := len(out) - at
	if distance <= 0 || distance > at || length > room {
		return false
	}
	from, end := at-distance, at+length
	if distance >= wordBytes && length <= 4*wordBytes && length+wordBytes <= room {
		// Most matches are too short to be worth a call to copy.
		for ; at < end; at, from = at+wordBytes, from+wordBytes {
			binary.LittleEndian.PutUint64(out[at:], binary.LittleEndian.Uint64(out[from:]))
		}
		return true
	}
	for at < end { // a match that overlaps itself doubles each time
		at += copy(out[at:end], out[from:at])
	}
	return true
}

// Word returns the 16 bits at in[at:], or zeros past the end. Decoders read ahead,
// and check afterwards that they used only bits that exist.
func Word(in []byte, at int) uint64 {
	if at+1 >= len(in) {
		return 0
	}
	return uint64(binary.LittleEndian.Uint16(in[at:]))
}
