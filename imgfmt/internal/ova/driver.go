package ova

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: "ova", Title: "OVA", Extensions: []string{".ova", descriptorExtension, ".box"},
	Detect: func(f hostfs.File, head []byte) (layer.Evidence, error) {
		if Detect(head) || isGzippedTar(head) || isDescriptor(f.Name(), head) {
			return layer.ByInnerMagic, nil
		}
		return layer.NoEvidence, nil
	},
	OpenArchive: func(f hostfs.File, env layer.ArchiveEnv) (layer.Archive, error) {
		a, err := Open(f, env)
		if err != nil {
			return nil, err
		}
		return a, nil
	},
}
