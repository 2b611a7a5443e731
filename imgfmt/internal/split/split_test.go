package split

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// claimed is a file that only has a size.
type claimed struct {
	*hostfs.Memory
	size int64
}

func (c claimed) Size() int64 { return c.size }

// openSized opens disk.000 and on. A part with a negative size is missing.
func openSized(salvage bool, size func(number int) int64) (layer.Layer, error) {
	env := layer.Env{Salvage: salvage, Warn: func(error) {}, OpenFile: func(_ bool, names ...string) (hostfs.File, error) {
		var number int
		if _, err := fmt.Sscanf(names[0], "disk.%d", &number); err != nil || size(number) < 0 {
			return nil, fs.ErrNotExist
		}
		return claimed{hostfs.NewMemory(names[0], nil), size(number)}, nil
	}}
	return open(claimed{hostfs.NewMemory("disk.000", nil), max(size(0), 0)}, env)
}

func TestLimitsAtTheirEdges(t *testing.T) {
	sized := func(present bool, size int64) int64 {
		if present {
			return size
		}
		return -1
	}
	for past := range 2 {
		_, err := openSized(false, func(n int) int64 { return sized(n <= 65535+past, 512) })
		if refused := err != nil && strings.Contains(err.Error(), "limit of 65535"); refused != (past == 1) {
			t.Errorf("%d parts past the limit give %v", past, err)
		}
		_, err = openSized(false, func(n int) int64 { return sized(n == 0, 64<<40+int64(past)) })
		if refused := err != nil && strings.Contains(err.Error(), "limit of 64 TiB"); refused != (past == 1) {
			t.Errorf("%d bytes past the limit give %v", past, err)
		}
		_, err = openSized(false, func(n int) int64 { return sized(n == 0 || n == 1001+past, 512) })
		if noticed := err != nil; noticed != (past == 0) {
			t.Errorf("a gap of %d parts gives %v", 1000+past, err)
		}
	}
}

// FuzzSizes takes a byte for each part's size, of which 255 leaves the part out.
func FuzzSizes(f *testing.F) {
	f.Add([]byte{4, 4, 2}, false)
	f.Add([]byte{4, 255, 1, 0, 4}, true)
	f.Add([]byte{1, 9}, true)
	f.Fuzz(func(t *testing.T, sizes []byte, salvage bool) {
		l, err := openSized(salvage, func(n int) int64 {
			if n >= len(sizes) || sizes[n] == 255 {
				return -1
			}
			return int64(sizes[n]) * 64
		})
		if err != nil {
			return
		}
		for off, size := int64(0), l.Info().Size; off < size; {
			run := l.Map(off, size-off)
			if run.Length < 1 || run.Length > size-off || run.Kind == layer.Bad && !salvage ||
				run.Kind == layer.Stored && !hostfs.Contains(run.File, run.Offset, run.Length) {
				t.Fatalf("byte %d of %d maps to %+v", off, size, run)
			}
			off += run.Length
		}
	})
}
