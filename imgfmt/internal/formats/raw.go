package formats

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Raw names the absence of a format. Any file can be read that way.
const Raw = layer.RawFormat

var rawDriver = layer.Driver{
	Name: Raw, Title: "raw", Extensions: layer.RawExtensions, Writes: true, ChangesUnmarked: true,
	Detect: func(f hostfs.File, _ []byte) (layer.Evidence, error) {
		if layer.HasExtension(f.Name(), layer.RawExtensions...) {
			return layer.ByName, nil
		}
		return layer.NoEvidence, nil
	},
	Open: func(f hostfs.File, _ layer.Env) (layer.Layer, error) { return layer.OpenRaw(f) },
}
