// Package report describes a disk for scripts, as JSON, and for people. The
// JSON field names are promised: fields may be added, never changed.
package report

import (
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Info is a disk's provenance and content. Sizes and offsets are in bytes.
type Info struct {
	Name      string `json:"name"`
	Format    string `json:"format"`
	Type      string `json:"type"`
	Size      int64  `json:"size"`
	Allocated int64  `json:"allocated"`

	Layers   []Layer    `json:"layers"`
	Database []Property `json:"database"`

	PartitionTable *Table      `json:"partition_table"`
	Partitions     []Partition `json:"partitions"`
	// FileSystem is that of a disk with no partitions.
	FileSystem     *FileSystem     `json:"filesystem"`
	LogicalVolumes []LogicalVolume `json:"logical_volumes"`
	// Volumes holds all the others, and those that could not be opened.
	Volumes []Volume `json:"volumes,omitempty"`

	// Unreadable and Lost are the ranges that fail, and those salvaged as zeros.
	Unreadable []Damage `json:"unreadable"`
	Lost       []Damage `json:"lost"`
	Warnings   []string `json:"warnings"`
}

// Layer is one image of the chain.
type Layer struct {
	Path       string `json:"path"`
	Member     string `json:"member,omitempty"`
	Format     string `json:"format"`
	Type       string `json:"type"`
	Size       int64  `json:"size"`
	SectorSize int64  `json:"sector_size,omitempty"`
	UnitSize   int64  `json:"unit_size,omitempty"`
	// Provides is how much of the disk this layer decides, as data or as zeros.
	Provides    int64      `json:"provides"`
	IDs         []Property `json:"ids"`
	ParentIDs   []Property `json:"parent_ids"`
	ParentHints []string   `json:"parent_hints"`
	Creator     string     `json:"creator,omitempty"`
	Created     time.Time  `json:"created,omitzero"`
	Unclean     bool       `json:"unclean"`
	Properties  []Property `json:"properties"`
	Files       []File     `json:"files"`
}

// Property is a named value.
type Property struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// File is a host file of a layer.
type File struct {
	Path     string    `json:"path"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
}

// Damage is a range with no source.
type Damage struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	Cause  string `json:"cause"`
}

// maxDamage bounds the lists of damage; map has them whole.
const maxDamage = 100000

// convert maps a list, to an empty one and not to null.
func convert[From, To any](list []From, one func(From) To) []To {
	out := make([]To, len(list))
	for i, item := range list {
		out[i] = one(item)
	}
	return out
}

func properties(list []imgfmt.Property) []Property {
	return convert(list, func(p imgfmt.Property) Property { return Property(p) })
}

// Describe reads all of a disk's tables.
func Describe(l *volume.Layout) *Info {
	d := l.Disk
	info := &Info{
		Name: d.Name(), Size: d.Size(), Allocated: l.Whole.Allocated(), Database: properties(d.Database()),
		Unreadable: []Damage{}, Lost: []Damage{},
	}
	info.Layers = convert(d.Layers(), func(l imgfmt.Layer) Layer {
		return Layer{
			Path: l.Path, Member: l.Member, Format: string(l.Format), Type: l.Type, Size: l.Size, SectorSize: l.SectorSize, UnitSize: l.UnitSize,
			IDs: properties(l.IDs), ParentIDs: properties(l.ParentIDs), ParentHints: append([]string{}, l.ParentHints...),
			Creator: l.Creator, Created: l.Created, Unclean: l.Unclean, Properties: properties(l.Properties),
			Files: convert(l.Files, func(f imgfmt.File) File { return File(f) }),
		}
	})
	info.Format, info.Type = info.Layers[0].Format, info.Layers[0].Type
	for e := range d.Extents(0, d.Size()) {
		switch {
		case e.Kind == imgfmt.Unreadable && len(info.Unreadable) < maxDamage:
			info.Unreadable = append(info.Unreadable, Damage{e.Offset, e.Length, e.Err.Error()})
		case e.Kind == imgfmt.Lost && len(info.Lost) < maxDamage:
			info.Lost = append(info.Lost, Damage{e.Offset, e.Length, e.Err.Error()})
		case e.Err == nil && e.Layer >= 0:
			info.Layers[e.Layer].Provides += e.Length
		}
	}

	info.describeVolumes(l)
	info.Warnings = append(append([]string{}, d.Warnings()...), l.Warnings...)
	return info
}

// JSON returns what info --json prints.
func (info *Info) JSON() ([]byte, error) { return printable.JSON(info, "  ") }
