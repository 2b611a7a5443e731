package qcow2

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	formatName = "qcow2"
	extension  = ".qcow2"
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: formatName, Title: "qcow2", Extensions: []string{extension}, HasChains: true,
	Detect: detect, Identify: identify, Open: open, ListParts: listParts,
	ChangesUnmarked: true, TakesGivenParts: true,
	UncleanWarning: "it is marked dirty: it is in use or was not closed cleanly, so its last writes may be missing",
}

// detect leaves out version 1, which is another format with the same magic.
func detect(f hostfs.File, head []byte) (layer.Evidence, error) {
	found := bytes.HasPrefix(head, []byte(magic)) && !bytes.HasPrefix(head, []byte(magic+"\x00\x00\x00\x01"))
	return layer.HeaderEvidence(found, f, extension), nil
}

func identify(f hostfs.File) (layer.Identity, error) {
	h, err := readHeader(f)
	if err != nil {
		return layer.Identity{}, err
	}
	return h.identity(), nil
}

func listParts(f hostfs.File) (layer.Parts, error) {
	h, err := readHeader(f)
	if err != nil || !h.has(externalDataFile) {
		return layer.Parts{}, err
	}
	return layer.Parts{Others: []string{h.dataFileName}}, nil
}
