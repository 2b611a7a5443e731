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
	Identify: identify, Open: open, FirstPart: firstPart,
}

func identify(f hostfs.File) (layer.Identity, error) {
	s, err := readSegment(f)
	if err != nil {
		return layer.Identity{}, err
	}
	v, err := findVolume(f, []*segment{s})
	if err != nil {
		return layer.Identity{}, err
	}
	return v.identity(), nil
}

func firstPart(f hostfs.File) []string {
	if number, err := readSegmentNumber(f); err == nil && number > 1 {
		return []string{namesBeside(f, number).of(1)}
	}
	return nil
}
