package vhd

import (
	"io/fs"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layertest"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// A wrong checksum is only a warning, so mutations reach every field.
func FuzzVHD(f *testing.F) {
	data := make([]byte, 7*sector)
	data[0], data[6*sector] = 1, 2
	locators := []testimg.VHDLocator{{Code: "W2ku", Path: `C:\a.vhd`}, {Code: "MacX", Path: "file://localhost/a%20b.vhd"}}
	for _, v := range []testimg.VHD{{Fixed: true}, {BlockBytes: 512, ShortFooter: true}, {BlockBytes: 1024, Parent: "a.vhd", Locators: locators}} {
		v.Data = data
		f.Add(v.Build().Bytes, uint16(0))
		f.Add(v.Build().Bytes, uint16(2000))
	}
	f.Fuzz(func(t *testing.T, image []byte, split uint16) {
		first, rest := image, []byte(nil)
		if split > 0 && int(split) < len(image) {
			first, rest = image[:split], image[split:]
		}
		layertest.Exercise(t, openSplit, first, rest, split%2 == 1)
	})
}

func openSplit(f hostfs.File, env layer.Env) (layer.Layer, error) {
	openFile := env.OpenFile
	env.OpenFile = func(write bool, names ...string) (hostfs.File, error) {
		if names[0] != "image.v01" {
			return nil, fs.ErrNotExist
		}
		return openFile(write, names...)
	}
	f, err := Join(hostfs.Section("image.vhd", f, 0, f.Size()), env)
	if err != nil {
		return nil, err
	}
	if _, err := Detect(f); err != nil {
		return nil, err
	}
	return Open(f, env)
}
