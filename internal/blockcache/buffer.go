package blockcache

import (
	"bytes"
	"math/bits"
	"sync"
)

// Buffer is recycled memory. Its content starts out arbitrary.
type Buffer struct {
	B []byte
	// kept says that readers may hold on to B, so that only the collector frees it.
	kept bool
}

const minBufferBytes = 512

var bufferPools [32]sync.Pool

func sizeClass(size int) int { return bits.Len(uint(max(size, minBufferBytes) - 1)) }

// NewBuffer returns a buffer of size bytes.
func NewBuffer(size int) *Buffer {
	class := sizeClass(size)
	b, ok := bufferPools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{B: make([]byte, 1<<class)}
	}
	b.B = b.B[:size]
	return b
}

// Free ends the use of b.
func (b *Buffer) Free() {
	if !b.kept {
		bufferPools[sizeClass(cap(b.B))].Put(b)
	}
}

var zeroPage [4096]byte

// AllZero reports whether p holds nothing but zeros.
func AllZero(p []byte) bool {
	for len(p) > 0 {
		n := min(len(p), len(zeroPage))
		if !bytes.Equal(p[:n], zeroPage[:n]) {
			return false
		}
		p = p[n:]
	}
	return true
}
