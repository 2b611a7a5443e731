package vhdx

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	formatName        = "vhdx"
	extension         = ".vhdx"
	snapshotExtension = ".avhdx"

	typeFixed        = "fixed"
	typeDynamic      = "dynamic"
	typeDifferencing = "differencing"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: formatName, Title: "VHDX", Extensions: []string{extension}, SnapshotExtensions: []string{snapshotExtension}, HasChains: true,
	Detect: func(f hostfs.File, head []byte) (layer.Evidence, error) {
		return layer.HeaderEvidence(Detect(head), f, extension, snapshotExtension), nil
	},
	Identify: Identify, Open: Open,

	Writes: true,

	Types: []string{typeDynamic, typeFixed}, LargeSectors: true, Create: create,
	CreateChild: createChild, ChildNoun: "a differencing VHDX", ChildByName: true,
}
