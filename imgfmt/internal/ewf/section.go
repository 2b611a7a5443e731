package ewf

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"io"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

var le = binary.LittleEndian

// The layout of the descriptor that starts every section.
const (
	typeBytes       = 16
	descriptorNext  = 16
	descriptorSize  = 24
	descriptorBytes = 76

	checksumBytes = 4
	// maxTextBytes bounds the case data or the hashes of one section, once inflated.
	maxTextBytes = 4 << 20
)

// section is a part of a segment. It starts with its descriptor.
type section struct {
	file       hostfs.File
	kind       string
	start, end int64
}

func (s section) bodyStart() int64 { return s.start + descriptorBytes }
func (s section) bodyBytes() int64 { return s.end - s.bodyStart() }

// sealed reports whether b ends with the Adler-32 of the rest of it.
func sealed(b []byte) bool {
	end := len(b) - checksumBytes
	return inflate.Adler32(b[:end]) == le.Uint32(b[end:])
}

func (s section) damaged(what string) error {
	return layer.Malformed(s.file, s.start, "the %s section %s", s.kind, what)
}

// readSealed returns size bytes from off in the body, whose last four are their checksum.
func (s section) readSealed(off, size int64) ([]byte, error) {
	if off+size > s.bodyBytes() {
		return nil, s.damaged("is too short")
	}
	if !hostfs.Contains(s.file, s.bodyStart()+off, size) {
		return nil, layer.CutOff(s.file)
	}
	b := make([]byte, size)
	if err := layer.Read(s.file, b, s.bodyStart()+off); err != nil {
		return nil, err
	}
	if !sealed(b) {
		return nil, s.damaged("fails its checksum")
	}
	return b, nil
}

// readText inflates the body.
func (s section) readText() ([]byte, error) {
	packed := make([]byte, min(s.bodyBytes(), maxPackedBytes(maxTextBytes), s.file.Size()-s.bodyStart()))
	if err := layer.Read(s.file, packed, s.bodyStart()); err != nil {
		return nil, err
	}
	var text []byte
	r, err := zlib.NewReader(bytes.NewReader(packed))
	if err == nil {
		text, err = io.ReadAll(io.LimitReader(r, maxTextBytes+1))
	}
	if err != nil {
		return nil, s.damaged("cannot be inflated")
	}
	if len(text) > maxTextBytes {
		return nil, layer.ErrorAt(s.file, s.start, "the %s section is past the limit of %d MiB, and is not used", s.kind, maxTextBytes>>20)
	}
	return text, nil
}

// maxPackedBytes is more than any writer needs for a zlib stream of size bytes.
func maxPackedBytes(size int64) int64 { return size + size/4 + 1024 }
