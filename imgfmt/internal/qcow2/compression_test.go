package qcow2

import (
	"bytes"
	"compress/flate"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// The specification allows streams that QEMU does not write itself.
func TestStreamsOfOtherWriters(t *testing.T) {
	cluster := slices.Concat(testimg.Content(1, 128<<10), make([]byte, 128<<10))
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	if err != nil {
		t.Fatal(err)
	}
	frame := func(data []byte) []byte { return encoder.EncodeAll(data, nil) }
	var flushed bytes.Buffer
	w, _ := flate.NewWriter(&flushed, flate.BestSpeed) // the level is valid
	if _, err := w.Write(cluster); err != nil || w.Flush() != nil {
		t.Fatal("the cluster does not deflate")
	}
	for name, c := range map[string]struct {
		unpack func(dst, src []byte) (int, error)
		packed []byte
	}{
		"zstd frames with checksums": {unpackZstd, slices.Concat(frame(cluster[:1000]), frame(cluster[1000:]))},
		"a skippable zstd frame":     {unpackZstd, append([]byte("\x50\x2a\x4d\x18\x02\x00\x00\x00ab"), frame(cluster)...)},
		"no final deflate block":     {inflate.Raw, flushed.Bytes()},
	} {
		got := make([]byte, len(cluster))
		if n, err := c.unpack(got, slices.Concat(c.packed, []byte("the next cluster"))); err != nil || !bytes.Equal(got[:n], cluster) {
			t.Errorf("%s: got %d bytes and %v", name, n, err)
		}
		if _, err := c.unpack(got, c.packed[:len(c.packed)/2]); err == nil {
			t.Errorf("%s: half of the stream is accepted", name)
		}
		if _, err := c.unpack(got[:len(got)-1], c.packed); err == nil {
			t.Errorf("%s: a stream that is longer than its cluster is accepted", name)
		}
	}
}
