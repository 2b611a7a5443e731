package report

import (
	"strings"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Table is a partition table.
type Table struct {
	Scheme     string `json:"scheme"`
	SectorSize int    `json:"sector_size"`
	ID         string `json:"id"`
}

// Partition is an entry of the table.
type Partition struct {
	Number     int         `json:"number"`
	Offset     int64       `json:"offset"`
	Size       int64       `json:"size"`
	Type       string      `json:"type"`
	TypeName   string      `json:"type_name"`
	Label      string      `json:"label"`
	UUID       string      `json:"uuid"`
	Bootable   bool        `json:"bootable"`
	FileSystem *FileSystem `json:"filesystem"`
}

// LogicalVolume is an LVM volume. Its file in a mount is lvm/Name.raw.
type LogicalVolume struct {
	Name       string          `json:"name"`
	Group      string          `json:"group"`
	Volume     string          `json:"volume"`
	UUID       string          `json:"uuid"`
	Size       int64           `json:"size"`
	FileSystem *FileSystem     `json:"filesystem"`
	Details    []volume.Detail `json:"details,omitempty"`
}

// Volume is a volume of any other kind.
type Volume struct {
	Name string `json:"name"`
	Kind string `json:"kind"`
	// File is its path in the disk's folder of a mount, unless Error says why it has none.
	File       string          `json:"file,omitempty"`
	Error      string          `json:"error,omitempty"`
	UUID       string          `json:"uuid"`
	Size       int64           `json:"size"`
	SectorSize int             `json:"sector_size"`
	On         []string        `json:"on"`
	FileSystem *FileSystem     `json:"filesystem"`
	Details    []volume.Detail `json:"details"`
}

// FileSystem is what a volume holds, named as blkid names it.
type FileSystem struct {
	Type  string `json:"type"`
	Label string `json:"label"`
	UUID  string `json:"uuid"`
}

func fileSystem(v *volume.Volume) *FileSystem {
	if found := v.Probe(); found.Type != "" {
		return &FileSystem{found.Type, found.Label, found.UUID}
	}
	return nil
}

func (info *Info) describeVolumes(l *volume.Layout) {
	if t := l.Whole.Table; t != nil {
		info.PartitionTable = new(Table(*t))
	}
	if len(l.Whole.Parts) == 0 {
		info.FileSystem = fileSystem(l.Whole)
	}
	info.Partitions, info.LogicalVolumes = []Partition{}, []LogicalVolume{}
	for _, v := range l.Volumes {
		switch p := v.Partition; {
		case p != nil && v.On[0] == l.Whole:
			info.Partitions = append(info.Partitions, Partition{p.Number, p.Offset, p.Size, p.Type, p.TypeName, p.Label, p.UUID, p.Bootable, fileSystem(v)})
		case v.Logical != nil && v.Fault == nil:
			info.LogicalVolumes = append(info.LogicalVolumes, LogicalVolume{v.Name, v.Logical.Group, v.Logical.Volume, v.UUID, v.Size(), fileSystem(v), v.Details})
		default:
			info.Volumes = append(info.Volumes, describeVolume(v))
		}
	}
}

func describeVolume(v *volume.Volume) Volume {
	out := Volume{
		Name: v.Name, Kind: v.Kind.Name, UUID: v.UUID, Size: v.Size(), SectorSize: v.SectorSize,
		On: convert(v.On, (*volume.Volume).String), FileSystem: fileSystem(v), Details: append([]volume.Detail{}, v.Details...),
	}
	if v.Fault != nil {
		out.Error = v.Fault.Error()
	} else {
		out.File = v.Path() + ".raw"
	}
	return out
}

func (v Volume) fields(c *Columns) {
	c.Field("kind", v.Kind)
	if v.Size > 0 {
		c.Field("size", exactSize(v.Size))
	}
	c.Field("on", strings.Join(v.On, ", "))
	c.Field("UUID", v.UUID)
	for _, d := range v.Details {
		c.Field(d.Name, d.Value)
	}
	c.Field("file system", v.FileSystem.String())
	c.Field("not opened", v.Error)
}
