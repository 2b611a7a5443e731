package qcow2

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// compression is the method of all of an image's compressed clusters.
type compression uint8

const (
	deflate compression = iota // which QEMU calls zlib, although it has no zlib header
	zstandard
)

func (c compression) name() string {
	if c == zstandard {
		return "zstd"
	}
	return "zlib"
}

// Inflate implements [layer.Inflater].
func (im *image) Inflate(dst []byte, g layer.Grain, off int64) error {
	packed := blockcache.NewBuffer(int(min(int64(g.Packed), im.file.Size()-off)))
	defer packed.Free()
	if err := layer.Read(im.file, packed.B, off); err != nil {
		return err
	}
	unpack := inflate.Raw
	if im.compression == zstandard {
		unpack = unpackZstd
	}
	n, err := unpack(dst, packed.B)
	if err == nil && n < len(dst) {
		err = fmt.Errorf("it holds only %d bytes", n)
	}
	if err != nil {
		return layer.Damaged(im.file, off, "the compressed cluster here is damaged or cut off (%v)", err)
	}
	return nil
}

// zstdDecoder serves all cores at once, and never decodes more than there is room for.
var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true))
})

// unpackZstd decodes frames until dst is full. The decoder is given one at a time
// because it would go on into whatever follows in the cluster's last sector.
func unpackZstd(dst, src []byte) (n int, err error) {
	decoder, err := zstdDecoder()
	if err != nil {
		return 0, err
	}
	// With a block's worth of room to spare, the decoder takes its faster loop.
	const spareBytes = 128<<10 + 64
	scratch := blockcache.NewBuffer(len(dst) + spareBytes)
	defer scratch.Free()
	for n < len(dst) {
		length, err := zstdFrameBytes(src)
		if err != nil {
			return 0, err
		}
		out, err := decoder.DecodeAll(src[:length], scratch.B[:0])
		if err != nil {
			return 0, err
		}
		if len(out) > len(dst)-n {
			return 0, errors.New("it holds more than a cluster")
		}
		n += copy(dst[n:], out)
		src = src[length:]
	}
	return n, nil
}

// zstdFrameBytes measures the frame that starts src, by its blocks' headers (RFC 8878).
func zstdFrameBytes(src []byte) (int, error) {
	const blockHeaderBytes, checksumBytes, runLengthBlock = 3, 4, 1
	var frame zstd.Header
	if err := frame.Decode(src); err != nil {
		return 0, err
	}
	end := frame.HeaderSize + int(frame.SkippableSize)
	for last := frame.Skippable; !last; {
		if end+blockHeaderBytes > len(src) {
			return 0, io.ErrUnexpectedEOF
		}
		block := int(src[end]) | int(src[end+1])<<8 | int(src[end+2])<<16
		size := block >> 3
		if block>>1&3 == runLengthBlock {
			size = 1
		}
		end, last = end+blockHeaderBytes+size, block&1 != 0
	}
	if frame.HasCheckSum {
		end += checksumBytes
	}
	if end > len(src) {
		return 0, io.ErrUnexpectedEOF
	}
	return end, nil
}
