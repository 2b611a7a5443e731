package vhd

import (
	"regexp"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const extension = ".vhd"

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: Format, Title: "VHD", Extensions: []string{extension}, SnapshotExtensions: []string{".avhd"}, HasChains: true,
	Detect: weigh, Identify: Identify, Open: Open, Join: Join, PartByName: partByName,

	// A VHD has no mark for an unclean close that would explain a leak.
	Writes: true, TrimsLeaks: true,

	Types: []string{Dynamic, Fixed}, Create: Create,
	CreateChild: func(path string, base layer.Base) error {
		return CreateChild(path, base.Info, base.Modified, base.Relative, base.Path, base.Files)
	},
	ChildNoun: "a differencing VHD; other tools expect it to end in .vhd",
}

// weigh ranks a file's footers against the signs of other formats.
func weigh(f hostfs.File, _ []byte) (layer.Evidence, error) {
	evidence, err := Detect(f)
	switch {
	case evidence == Certain:
		return layer.ByExactFooter, err
	case evidence == Likely:
		return layer.ByFooter, err
	case evidence == Weak && layer.HasExtension(f.Name(), extension):
		return layer.ByName, err
	}
	return layer.NoEvidence, err
}

// pieceName matches the second and later files of a split image.
var pieceName = regexp.MustCompile(`(?i)\.v\d\d$`)

func partByName(name string) layer.Part {
	if !pieceName.MatchString(name) {
		return layer.Part{}
	}
	return layer.Part{Kind: layer.PiecePart, Image: pieceName.ReplaceAllString(name, extension)}
}
