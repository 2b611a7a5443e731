package volume

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/volume/lvm"
	"github.com/diskfuse/diskfuse/internal/volume/partition"
)

// Layout is how one disk is divided.
type Layout struct {
	Disk       *imgfmt.Disk
	Whole      *Volume
	Table      partition.Table
	Partitions []*Volume
	// Logical holds the logical volumes that lie on the disk, wholly or in part.
	Logical  []*Volume
	Warnings []string
}

// Scan reads the layout of each disk. It scans them together, since a volume
// group may span them. What is broken is a warning.
func Scan(disks ...*imgfmt.Disk) []*Layout {
	var layouts []*Layout
	var devices []*Volume
	var candidates []lvm.Device
	for _, d := range disks {
		l := scanPartitions(d)
		layouts = append(layouts, l)
		for _, v := range l.Leaves() {
			devices = append(devices, v)
			candidates = append(candidates, lvm.Device{Name: d.Name() + " " + v.Name, R: v, Size: v.Size})
		}
	}
	logical, warnings := lvm.Scan(candidates)
	names := Names{}
	for _, lv := range logical {
		v := &Volume{Name: names.Claim(lv.Group + "-" + lv.Name), Size: lv.Size, Logical: lv, devices: devices}
		v.Key = logicalKey(v)
		for _, l := range layouts {
			if slices.Contains(v.Disks(), l.Disk) {
				l.Logical = append(l.Logical, v)
			}
		}
	}
	for _, l := range layouts {
		for _, warning := range warnings {
			l.Warnings = append(l.Warnings, "LVM: "+warning)
		}
	}
	return layouts
}

func scanPartitions(d *imgfmt.Disk) *Layout {
	// A VHD says 512 whatever its guest used, so only a larger size is evidence.
	layers, hint := d.Layers(), 0
	for _, image := range layers {
		if image.SectorSize > 512 {
			hint = int(image.SectorSize)
		}
	}
	l := &Layout{Disk: d, Whole: Whole(d), Table: partition.Read(d, d.Size(), hint)}
	for _, warning := range l.Table.Warnings {
		l.Warnings = append(l.Warnings, layers[0].Path+": "+warning)
	}
	for i := range l.Table.Partitions {
		p := &l.Table.Partitions[i]
		v := &Volume{Name: fmt.Sprintf("part%d", p.Number), Size: p.Size, Partition: p, disk: d, offset: p.Offset}
		v.Key = fmt.Sprintf("%p %s %d %d", d, v.Name, p.Offset, p.Size)
		l.Partitions = append(l.Partitions, v)
	}
	return l
}

// Leaves returns the partitions, or the whole disk if it has none.
func (l *Layout) Leaves() []*Volume {
	if len(l.Partitions) == 0 {
		return []*Volume{l.Whole}
	}
	return l.Partitions
}

func logicalKey(v *Volume) string {
	hash := sha256.New()
	fmt.Fprintln(hash, v.Name, v.Logical.Mapping(), v.Logical.ReadOnly)
	for _, i := range v.Logical.Devices {
		fmt.Fprintf(hash, "%d %p %d\n", i, v.devices[i].disk, v.devices[i].offset)
	}
	return string(hash.Sum(nil))
}

// Names hands out the names in one folder.
type Names map[string]bool

// Claim returns a safe form of name that is free both as NAME and as NAME.raw.
// A second of one name becomes NAME-2.
func (n Names) Claim(name string) string {
	name = printable.FileName(name)
	claimed := name
	for i := 2; n[claimed] || n[claimed+".raw"]; i++ {
		claimed = fmt.Sprintf("%s-%d", name, i)
	}
	n[claimed], n[claimed+".raw"] = true, true
	return claimed
}
