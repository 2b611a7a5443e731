package btrfs

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/anchore/go-lzo"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// maxCompressedExtentBytes bounds a compressed extent, both as stored and as decoded.
const maxCompressedExtentBytes = 128 << 10

type compression uint8

const (
	uncompressed compression = iota
	compressionZlib
	compressionLZO
	compressionZstd
)

var errCutOff = errors.New("it is cut off")

// decode fills dst from src, which may be padded. A sound stream need not have
// the extent's length: that is rounded up to a sector, or cut by a truncation.
func (c compression) decode(dst, src []byte, sectorBytes int) error {
	var n int
	var err error
	switch c {
	case compressionZlib:
		n, err = decodeZlib(dst, src)
	case compressionLZO:
		n, err = decodeLZO(dst, src, sectorBytes)
	case compressionZstd:
		n, err = decodeZstd(dst, src)
	default:
		return filesystem.Unsupported("the Btrfs compression type %d is not supported", c)
	}
	if err != nil {
		return filesystem.Damaged("a compressed extent cannot be decoded: %v", err)
	}
	clear(dst[n:])
	return nil
}

type zlibReader interface {
	io.Reader
	zlib.Resetter
}

var zlibReaders sync.Pool

func decodeZlib(dst, src []byte) (n int, err error) {
	r, pooled := zlibReaders.Get().(zlibReader)
	if pooled {
		err = r.Reset(bytes.NewReader(src), nil)
	} else if fresh, err := zlib.NewReader(bytes.NewReader(src)); err != nil {
		return 0, err
	} else {
		r = fresh.(zlibReader)
	}
	defer zlibReaders.Put(r)
	// io.ReadFull would not tell a stream that ends early from one that is cut off.
	for got := 0; err == nil && n < len(dst); n += got {
		got, err = r.Read(dst[n:])
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, err
}

// decodeLZO reads Btrfs's own framing: the length of the whole, and then for each
// sector of the file a length and an LZO1X block. No length straddles a sector.
func decodeLZO(dst, src []byte, sectorBytes int) (n int, err error) {
	const lengthBytes = 4
	if len(src) < lengthBytes || le.Uint32(src) <= lengthBytes || int(le.Uint32(src)) > len(src) {
		return 0, errCutOff
	}
	src = src[:le.Uint32(src)]
	sector := blockcache.NewBuffer(sectorBytes)
	defer sector.Free()
	for at := lengthBytes; at < len(src) && n < len(dst); {
		if len(src)-at < lengthBytes || int(le.Uint32(src[at:])) > len(src)-at-lengthBytes {
			return 0, errCutOff
		}
		block := src[at+lengthBytes:][:le.Uint32(src[at:])]
		got, err := lzo.Decompress(block, sector.B)
		if err != nil {
			return 0, err
		}
		n += copy(dst[n:], sector.B[:got])
		at += lengthBytes + len(block)
		if left := sectorBytes - at%sectorBytes; left < lengthBytes {
			at += left
		}
	}
	return n, nil
}

var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(maxCompressedExtentBytes))
})

func decodeZstd(dst, src []byte) (int, error) {
	decoder, err := zstdDecoder()
	if err != nil {
		return 0, err
	}
	frame, err := firstZstdFrame(src)
	if err != nil {
		return 0, err
	}
	decoded, err := decoder.DecodeAll(frame, dst[:0:len(dst)])
	return copy(dst, decoded), err
}

// firstZstdFrame drops the padding, which the decoder would take for another frame.
func firstZstdFrame(src []byte) ([]byte, error) {
	const (
		blockHeaderBytes = 3
		repeatedByte     = 1
		checksumBytes    = 4
	)
	var header zstd.Header
	if err := header.Decode(src); err != nil {
		return nil, err
	}
	end := header.HeaderSize
	for last := false; !last; {
		if end+blockHeaderBytes > len(src) {
			return nil, errCutOff
		}
		block := int(le.Uint16(src[end:])) | int(src[end+2])<<16
		kind, size := block>>1&3, block>>3
		if kind == repeatedByte {
			size = 1
		}
		end, last = end+blockHeaderBytes+size, block&1 != 0
	}
	if header.HasCheckSum {
		end += checksumBytes
	}
	if end > len(src) {
		return nil, errCutOff
	}
	return src[:end], nil
}
