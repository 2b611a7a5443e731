package ewf

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const format = "e01"

var extensions = []string{".e01", ".s01"}

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: format, Title: "E01", Extensions: extensions,
	Detect: func(f hostfs.File, head []byte) (layer.Evidence, error) {
		return layer.HeaderEvidence(bytes.HasPrefix(head, []byte(signature)), f, extensions...), nil
	},
	Identify: identify, Open: open, ListParts: listParts,
}

func identify(f hostfs.File) (layer.Identity, error) {
	number, err := readSegmentNumber(f)
	if err != nil {
		return layer.Identity{}, err
	}
	if number > 1 {
		return layer.Identity{}, layer.Errorf(f.Name(), "this is segment %d of an E01 image", number).Advise("give the first").Wrap(layer.ErrOnlyPart)
	}
	first, err := readSegment(f)
	if err != nil {
		return layer.Identity{}, err
	}
	v, err := findVolume(f, []*segment{first})
	if err != nil {
		return layer.Identity{}, err
	}
	return v.identity(), nil
}

// listParts gives every name that a later segment could have, since the first does not say how many there are.
func listParts(f hostfs.File) (parts layer.Parts, err error) {
	if number, err := readSegmentNumber(f); err != nil || number > 1 {
		return parts, err
	}
	names := namesBeside(f, 1)
	for number := 2; number <= maxSegments; number++ {
		parts.Others = append(parts.Others, names.of(number))
	}
	return parts, nil
}
