package btrfs

import (
	"bytes"
	"compress/zlib"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"
)

const sampleText = "some text to compress"

// samples returns sampleText in each compression.
func samples(t testing.TB) map[compression][]byte {
	var deflated bytes.Buffer
	w := zlib.NewWriter(&deflated)
	_, _ = w.Write([]byte(sampleText))
	must(t, w.Close())
	encoder, err := zstd.NewWriter(nil)
	must(t, err)
	// This LZO block is one run of literals, and the mark of the end.
	block := slices.Concat([]byte{byte(17 + len(sampleText))}, []byte(sampleText), []byte{0x11, 0, 0})
	return map[compression][]byte{
		compressionZlib: deflated.Bytes(),
		compressionZstd: encoder.EncodeAll([]byte(sampleText), nil),
		compressionLZO:  append(le.AppendUint32(le.AppendUint32(nil, uint32(8+len(block))), uint32(len(block))), block...),
	}
}

func TestStreamsOfAnotherLength(t *testing.T) {
	for kind, stream := range samples(t) {
		for _, size := range []int{5, len(sampleText), 100} {
			got := bytes.Repeat([]byte{0xff}, size)
			err := kind.decode(got, slices.Concat(stream, make([]byte, 50)), 4096)
			if want := append([]byte(sampleText), make([]byte, 100)...)[:size]; err != nil || !bytes.Equal(got, want) {
				t.Errorf("compression %d into %d bytes: %q, %v", kind, size, got, err)
			}
		}
		for cut := range stream {
			if kind.decode(make([]byte, 100), stream[:cut], 4096) == nil {
				t.Errorf("compression %d: a stream cut to %d bytes was accepted", kind, cut)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for kind, stream := range samples(f) {
		f.Add(uint8(kind), stream, uint16(len(sampleText)))
	}
	f.Fuzz(func(t *testing.T, kind uint8, stream []byte, size uint16) {
		clean, dirty := make([]byte, size), bytes.Repeat([]byte{0xff}, int(size))
		if compression(kind).decode(clean, stream, 4096) != nil {
			return
		}
		if err := compression(kind).decode(dirty, stream, 4096); err != nil || !bytes.Equal(clean, dirty) {
			t.Errorf("the result depends on what the buffer held: %v", err)
		}
	})
}
