package ova

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: "ova", Title: "OVA", Extensions: []string{".ova"},
	Detect: func(_ hostfs.File, head []byte) (layer.Evidence, error) {
		if Detect(head) {
			return layer.ByInnerMagic, nil
		}
		return layer.NoEvidence, nil
	},
	OpenArchive: func(f hostfs.File, namedLikeDisk func(string) bool) (layer.Archive, error) {
		a, err := Open(f, namedLikeDisk)
		if err != nil {
			return nil, err
		}
		return a, nil
	},
}
