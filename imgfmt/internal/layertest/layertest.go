// Package layertest holds the formats' fuzz targets to the contract of package layer.
package layertest

import (
	"io/fs"
	"runtime/metrics"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	// A layer may have this many runs and allocate this many bytes, and then more
	// only for each byte of its files.
	baseRuns, runsPerByte   = 1 << 16, 8
	baseBytes, bytesPerByte = 256 << 20, 4096
	// maxInflated spares time on files whose many grains are all large.
	maxInflated = 64 << 20
)

func allocated() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// Exercise opens image, maps all of it, inflates its grains and checks it. Any
// file that the image names holds other, or is missing if that is nil.
func Exercise(t *testing.T, open func(hostfs.File, layer.Env) (layer.Layer, error), image, other []byte, salvage bool) {
	before, fileBytes := allocated(), int64(len(image)+len(other))
	named := hostfs.NewMemory("other", other)
	l, err := open(hostfs.NewMemory("image", image), layer.Env{
		Cache: blockcache.New(1 << 20), Salvage: salvage, Warn: func(error) {},
		OpenFile: func(bool, ...string) (hostfs.File, error) {
			if other == nil {
				return nil, fs.ErrNotExist
			}
			return named, nil
		},
	})
	if err == nil {
		mapAll(t, l, baseRuns+runsPerByte*fileBytes)
		l.Check(layer.NewChecker(t.Context()))
	}
	if used := allocated() - before; used > baseBytes+bytesPerByte*fileBytes {
		t.Fatalf("%d bytes of files made the layer allocate %d", fileBytes, used)
	}
}

func mapAll(t *testing.T, l layer.Layer, maxRuns int64) {
	size := l.Info().Size
	if size < 0 || size > layer.MaxDiskBytes {
		t.Fatalf("the layer has %d bytes", size)
	}
	var inflated int64
	for off, runs := int64(0), int64(0); off < size; runs++ {
		run := l.Map(off, size-off)
		switch g := run.Grain; {
		case runs > maxRuns:
			t.Fatalf("more than %d runs before byte %d", maxRuns, off)
		case run.Length < 1 || run.Length > size-off,
			run.Kind == layer.Bad && run.Err == nil,
			run.Kind == layer.Stored && !hostfs.Contains(run.File, run.Offset, run.Length),
			run.Kind == layer.Compressed && (g.Skip < 0 || int64(g.Skip)+run.Length > int64(g.Size)):
			t.Fatalf("byte %d of %d maps to %+v", off, size, run)
		case run.Kind == layer.Compressed && inflated < maxInflated:
			grain := blockcache.NewBuffer(int(g.Size))
			_ = g.Source.Inflate(grain.B, g, run.Offset) // it may fail, but not panic
			grain.Free()
			inflated += int64(g.Size)
		}
		off += run.Length
	}
}
