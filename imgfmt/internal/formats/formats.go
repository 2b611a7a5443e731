// Package formats is the table of image formats, and the only package that
// imports theirs. [Detect] tells a file's format, and [Named] gives the
// [layer.Driver] that opens, describes or makes it.
//
// A new format is a package that exports a Driver, and a line in [All].
package formats

import (
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/ewf"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/ova"
	"github.com/diskfuse/diskfuse/imgfmt/internal/qcow2"
	"github.com/diskfuse/diskfuse/imgfmt/internal/split"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vdi"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhdx"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
)

// All lists the formats in the order that messages give them. Of two with equal
// evidence for a file, the earlier wins.
var All = []*layer.Driver{
	&vmdk.Driver,
	&vhd.Driver,
	&vhdx.Driver,
	&qcow2.Driver,
	&vdi.Driver,
	&ewf.Driver,
	&ova.Driver,
	&split.Driver,
	&rawDriver,
}

// Named returns the format that has a name, or nil.
func Named(name string) *layer.Driver {
	return first(func(d *layer.Driver) bool { return d.Name == name })
}

// ByExtension returns the format that a file's name promises, or nil.
func ByExtension(name string) *layer.Driver {
	return first(func(d *layer.Driver) bool {
		return layer.HasExtension(name, d.Extensions...) || layer.HasExtension(name, d.SnapshotExtensions...)
	})
}

func first(wanted func(*layer.Driver) bool) *layer.Driver {
	if i := slices.IndexFunc(All, wanted); i >= 0 {
		return All[i]
	}
	return nil
}

// OverlayFor returns the format of a new overlay at path: its base's own if
// that can have one, and otherwise the one that can record a foreign base.
func OverlayFor(base *layer.Driver, path string) *layer.Driver {
	if base.CreateChild != nil && (!base.ChildByName || ByExtension(path) == base) {
		return base
	}
	return ForeignOverlay
}

// ForeignOverlay is the format whose overlays can lie on a base of any other.
var ForeignOverlay = &vmdk.Driver

// Join returns the whole of a file that some format has cut into pieces, of
// which f is the first, or else f.
func Join(f hostfs.File, env layer.Env) (hostfs.File, error) {
	for _, d := range All {
		if d.Join == nil {
			continue
		}
		if joined, err := d.Join(f, env); err != nil || joined != f {
			return joined, err
		}
	}
	return f, nil
}

// PartByName says whether some format gives this name to a part of an image.
func PartByName(name string) layer.Part {
	for _, d := range All {
		if d.PartByName == nil {
			continue
		}
		if part := d.PartByName(name); part.Kind != layer.NotPart {
			return part
		}
	}
	return layer.Part{}
}

// NamedLikeDisk reports whether a name is that of a disk's image, and not of an
// archive or of a part.
func NamedLikeDisk(name string) bool {
	d := ByExtension(name)
	return d != nil && d.OpenArchive == nil && PartByName(name).Kind == layer.NotPart
}

// NamedLikeLink reports whether a name is that of an image that may have a
// parent. People name an image of any format .img.
func NamedLikeLink(name string) bool {
	d := ByExtension(name)
	return d != nil && d.HasChains && NamedLikeDisk(name) || layer.HasExtension(name, ".img")
}

// List words a choice, such as "a, b or c", from each format that word has one for.
func List(word func(*layer.Driver) string) string {
	var words []string
	for _, d := range All {
		if w := word(d); w != "" {
			words = append(words, w)
		}
	}
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " or " + words[last]
}
