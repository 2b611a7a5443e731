package lzx

import (
	"bytes"
	"encoding/binary"
)

const (
	callOpcode = 0xe8
	callBytes  = 5
	// translationSize is the size that every file is taken to have.
	translationSize = 12_000_000
	// untranslatedTail is the end of a chunk, where no call is translated.
	untranslatedTail = 10
)

// restoreCalls makes the targets of x86 calls relative again. The compressor made
// them absolute, so that calls to one function look alike.
func restoreCalls(chunk []byte) {
	end := len(chunk) - untranslatedTail
	for at := 0; at < end; at += callBytes {
		skip := bytes.IndexByte(chunk[at:end], callOpcode)
		if skip < 0 {
			return
		}
		at += skip
		switch target := int(int32(binary.LittleEndian.Uint32(chunk[at+1:]))); {
		case target >= 0 && target < translationSize:
			binary.LittleEndian.PutUint32(chunk[at+1:], uint32(target-at))
		case target < 0 && target >= -at:
			binary.LittleEndian.PutUint32(chunk[at+1:], uint32(target+translationSize))
		}
	}
}
