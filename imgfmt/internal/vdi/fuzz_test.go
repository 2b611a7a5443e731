package vdi

import (
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layertest"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func FuzzVDI(f *testing.F) {
	data := testimg.Content(1, 4096)
	f.Add(testimg.VDI{Data: data, BlockBytes: 512, ID: 1}.Build().Bytes)
	f.Add(testimg.VDI{Data: testimg.Changed(2, data, 5120), Below: data, BlockBytes: 1024, ExtraBytes: 512, ID: 2, ParentID: 1, Shuffle: 1}.Build().Bytes)
	f.Fuzz(func(t *testing.T, image []byte) { layertest.Exercise(t, open, image, nil, false) })
}
