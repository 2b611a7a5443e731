package imgfmt

import (
	"slices"
	"strings"
	"time"
)

// Layer describes one image of a chain, as it was when it was opened.
type Layer struct {
	// Path is the image's file, and Member its name there if that is an OVA.
	Path, Member string
	Format       Format
	// Type is the format's own word, such as "monolithicSparse" or "differencing".
	Type string
	// Size is that of the virtual disk. SectorSize is 0 where the format does not
	// say, and UnitSize, that of a grain or block, is 0 for a flat layer.
	Size, SectorSize, UnitSize int64
	// IDs identify the layer, and ParentIDs the parent that it was made from.
	IDs, ParentIDs []Property
	// ParentHints are the parent's paths as the image records them.
	ParentHints []string
	Creator     string
	Created     time.Time // zero if the format does not record it
	Unclean     bool      // it was not closed properly, or is in use
	// Properties holds what else the image records, such as a VMDK's disk database.
	Properties []Property
	Files      []File
}

// Property is a named value.
type Property struct{ Name, Value string }

// File is a host file that a layer is made of.
type File struct {
	Path     string
	Size     int64
	Modified time.Time
}

// Layers describes the chain, from the top to the base.
func (d *Disk) Layers() []Layer {
	layers := make([]Layer, len(d.chain.Links()))
	for i, l := range d.chain.Links() {
		info := l.Info()
		out := Layer{
			Path: l.Source.Path, Member: l.Source.Member, Format: Format(info.Format), Type: info.Type,
			Size: info.Size, SectorSize: int64(info.SectorSize), UnitSize: info.UnitSize,
			Creator: info.Creator, Created: info.Created, Unclean: info.Unclean,
		}
		for _, id := range info.IDs {
			out.IDs = append(out.IDs, Property{id.Kind, id.Value})
		}
		if info.Parent != nil {
			out.ParentHints = slices.Clone(info.Parent.Hints)
			for _, id := range info.Parent.IDs {
				out.ParentIDs = append(out.ParentIDs, Property{id.Kind, id.Value})
			}
		}
		for _, p := range info.Properties {
			out.Properties = append(out.Properties, Property(p))
		}
		for _, f := range l.Files {
			out.Files = append(out.Files, File{f.Name(), f.Size(), f.Info.ModTime().UTC()})
		}
		layers[i] = out
	}
	return layers
}

// Database returns a VMDK's disk database: the top link's entries, then those
// that it inherits from its ancestors.
func (d *Disk) Database() []Property {
	var entries []Property
	seen := make(map[string]bool)
	for i, l := range d.chain.Links() {
		if l.Driver.Inherits == nil {
			break
		}
		for _, p := range l.Info().Properties {
			if name := strings.ToLower(p.Name); !seen[name] && (i == 0 || l.Driver.Inherits(name)) {
				seen[name] = true
				entries = append(entries, Property(p))
			}
		}
	}
	return entries
}
