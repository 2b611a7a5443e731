package vhdx

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	formatName        = "vhdx"
	extension         = ".vhdx"
	snapshotExtension = ".avhdx"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: formatName, Title: "VHDX", Extensions: []string{extension}, SnapshotExtensions: []string{snapshotExtension}, HasChains: true,
	Detect: func(f hostfs.File, head []byte) (layer.Evidence, error) {
		return layer.HeaderEvidence(Detect(head), f, extension, snapshotExtension), nil
	},
	Identify: Identify, Open: Open,
}
