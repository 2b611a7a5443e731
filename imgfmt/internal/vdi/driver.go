// Package vdi reads VirtualBox's fixed, dynamic and differencing images.
// [Driver] opens one as a read-only layer.
//
// Numbers are little-endian:
//
//	0          a line of text that names the writer
//	64         signature, version and header
//	offBlocks  the block map: for each block of the disk, its number in the file,
//	           or that it is free (ask the parent) or zero
//	offData    blocks, usually of 1 MiB, in the order of their allocation
//
// A differencing image records its parent's UUID, and no path.
package vdi

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	formatName = "vdi"
	extension  = ".vdi"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: formatName, Title: "VDI", Extensions: []string{extension}, HasChains: true,
	Detect: detect, Identify: identify, Open: open,
	// VirtualBox changes the modification UUID when it writes, but QEMU does not.
	ChangesUnmarked: true,
}

func detect(f hostfs.File, head []byte) (layer.Evidence, error) {
	found := len(head) >= signatureAt+4 && le.Uint32(head[signatureAt:]) == signature
	return layer.HeaderEvidence(found, f, extension), nil
}

func identify(f hostfs.File) (layer.Identity, error) {
	h, err := readHeader(f)
	if err != nil {
		return layer.Identity{}, err
	}
	return h.identity(), nil
}
