package vmdk

import (
	"os"
	"regexp"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const extension = ".vmdk"

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: Format, Title: "VMDK", Extensions: []string{extension}, HasChains: true,
	Detect: func(f hostfs.File, head []byte) (layer.Evidence, error) {
		return layer.HeaderEvidence(Detect(head), f, extension), nil
	},
	Identify: identify, Open: Open, ListParts: listParts, PartByName: partByName,

	Writes: true, InUse: inUse, Inherits: Inheritable,
	UncleanWarning: "it is in use or was not closed cleanly, so its last writes may be missing",

	Types:        []string{MonolithicSparse, MonolithicFlat, SplitSparse, SplitFlat, StreamOptimized},
	LargeSectors: true, Create: Create, CreateChild: createOverlay, ChildNoun: "a sparse VMDK",
}

func identify(f hostfs.File) (layer.Identity, error) {
	s, err := readSource(f)
	if err != nil {
		return layer.Identity{}, err
	}
	return s.identity(), nil
}

// extentName matches the names that VMware gives to extents.
var extentName = regexp.MustCompile(`(?i)-(flat|delta|sesparse|rdmp?|[sf]\d{3,})\.vmdk$`)

func partByName(name string) layer.Part {
	match := extentName.FindStringSubmatch(name)
	if match == nil {
		return layer.Part{}
	}
	part := layer.Part{Kind: layer.StructuredPart, Image: strings.TrimSuffix(name, match[0]) + extension}
	if suffix := strings.ToLower(match[1]); suffix == "flat" {
		part.Kind = layer.WholeDiskPart
	} else if suffix[0] == 'f' {
		part.Kind = layer.PiecePart
	}
	return part
}

// inUse looks for the lock folder that VMware makes beside a file.
func inUse(path string) string {
	lock := path + ".lck"
	if _, err := os.Lstat(lock); err != nil {
		return ""
	}
	return "VMware may be using it (" + lock + " exists)"
}

func createOverlay(path string, base layer.Base) (err error) {
	parent := &layer.Parent{IDs: base.Info.IDs, Revision: base.Info.Revision, Hints: []string{base.Relative}, Foreign: base.Foreign, Member: base.Member}
	if parent.Fingerprint, err = base.Fingerprint(); err != nil {
		return err
	}
	return CreateChild(path, base.Size, parent, base.Files)
}
