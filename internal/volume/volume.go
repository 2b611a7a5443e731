// Package volume is the contract of what lies between a disk and a file system.
//
//	result := scan.Disks(volume.Options{}, disks...)
//	for _, v := range result.FileSystems() {
//		fmt.Println(v.BrowseName, v.Probe().Type, v.Fault)
//	}
//
// A volume only says where its ranges lie on other volumes, so kinds nest freely:
//
//	logical volume     |  root  | home |
//	unlocked         | physical volume   |
//	array          | LUKS                  |
//	partitions   | member |        | member |
//	disks      |  web_0     |    |  web_1     |
//
// A [Kind] is one package, and one line in the table of package scan.
package volume

import (
	"path"
	"slices"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/fsprobe"
)

const defaultSectorBytes = 512

// Volume is a whole disk, or bytes that lie on other volumes. It does not change
// once its scan has ended.
type Volume struct {
	*rangemap.View
	// Kind is nil for a whole disk.
	Kind *Kind
	// Folder and Name place the volume in a mount. Name is safe as a file name.
	Folder, Name string
	// BrowseName is its place among the guest's file systems, such as "part1" or
	// "vg0-root". With several disks, a partition's is like "web_1/part1".
	BrowseName string
	// Key is the same for volumes of two scans that stand for the same bytes.
	Key string
	// On holds the volumes that it lies on.
	On         []*Volume
	SectorSize int // in bytes

	UUID      string       // the kind's own identifier, if it has one
	Partition *Partition   // nil unless it is one
	Logical   *LogicalName // nil unless it is a logical volume
	Details   []Detail
	// Past and Devices are as in [Spec]. What lies on a past volume is past too.
	Past    bool
	Devices []string
	// ReadOnly says that the volume's own metadata forbids writes.
	ReadOnly bool
	// Salvaged says that a disk below it may have lost ranges, which read as zeros.
	Salvaged bool

	// Table is the partition table on it, if any, and Parts are its partitions.
	Table *Table
	Parts []*Volume
	// ConsumedBy says what the volume is a part or the container of, such as
	// `LVM group "vg0"`. Such a volume holds no file system of its own.
	ConsumedBy string
	// Fault says why the volume could not be opened. Every read then fails.
	Fault error

	mapper     rangemap.Mapper
	disk       *imgfmt.Disk // of a whole disk that is an image
	diskName   string       // of the disk within which alone Name is unique
	wholes     []*Volume    // the whole disks at the bottom, each once
	unwritable bool
	computed   bool
	unexamined bool
	depth      int
	routes     int // how many ways lead from here down to a disk
	probe      func() fsprobe.Result
}

// Detail is a fact about a volume for info, such as its cipher or its RAID level.
// Name is in lower case, and is promised like a JSON field. It may come more than once.
type Detail struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// LogicalName is what a guest calls a volume in /dev/GROUP/VOLUME.
type LogicalName struct{ Group, Volume string }

// Table is a partition table.
type Table struct {
	Scheme     string // "mbr" or "gpt"
	SectorSize int    // the bytes in one of the table's sectors
	ID         string // the disk signature or GUID, as blkid prints PTUUID
}

// Partition is an entry of a partition table.
type Partition struct {
	Number       int
	Offset, Size int64  // bytes; never empty, and always inside the disk
	Type         string // such as "0x83", or a GUID in lower case
	TypeName     string // "" for a type that is not well known
	Label        string // valid UTF-8 from the disk, which may hold control codes
	UUID         string // as blkid prints PARTUUID
	Bootable     bool
	// CutShort says that the entry runs on past the end of the disk.
	CutShort bool
}

// Whole returns the volume that is all of d.
func Whole(d *imgfmt.Disk) *Volume {
	var source rangemap.Source = d
	if d.Salvaged() {
		source = salvagedDisk{d}
	}
	v := WholeSource(d.Name(), source)
	v.disk, v.unwritable, v.Salvaged = d, !d.Writable(), d.Salvaged()
	// A VHD says 512 whatever its guest used, so only a larger size is evidence.
	for _, image := range d.Layers() {
		if image.SectorSize > defaultSectorBytes {
			v.SectorSize = int(image.SectorSize)
		}
	}
	return v
}

// salvagedDisk is a [rangemap.Lossy] disk.
type salvagedDisk struct{ *imgfmt.Disk }

func (d salvagedDisk) Lost(off, length int64) (lost bool, same int64) {
	// An extent is followed to its end, which the caller may not need.
	const lookAheadBytes = 64 << 20
	for e := range d.Extents(off, min(length, lookAheadBytes)) {
		return e.Kind == imgfmt.Lost, e.Length
	}
	return false, length
}

// LastModified returns the newest time among the files of the disks' top layers,
// which is the date of whatever a mount makes up for them.
func LastModified(disks ...*imgfmt.Disk) (modified time.Time) {
	for _, d := range disks {
		for _, f := range d.Layers()[0].Files {
			if f.Modified.After(modified) {
				modified = f.Modified
			}
		}
	}
	return modified
}

// WholeSource returns a read-only whole disk that is no image, such as one in memory.
func WholeSource(name string, source rangemap.Source) *Volume {
	v := &Volume{
		View: rangemap.Slice(source, 0, source.Size()), Name: "disk", BrowseName: "disk",
		SectorSize: defaultSectorBytes, diskName: name, unwritable: true, routes: 1,
	}
	v.wholes, v.probe = []*Volume{v}, probeOnce(v)
	return v
}

// String names the volume in a message: "web part2" or "vg0-root".
func (v *Volume) String() string {
	if v.diskName == "" {
		return v.Name
	}
	return v.diskName + " " + v.Name
}

// Path returns the volume's place in its disk's folder of a mount, without ".raw".
func (v *Volume) Path() string { return path.Join(v.Folder, v.Name) }

// Probe names the file system, or other content, of the volume.
func (v *Volume) Probe() fsprobe.Result { return v.probe() }

// Disks returns the images that hold the volume, each once.
func (v *Volume) Disks() (disks []*imgfmt.Disk) {
	for _, whole := range v.wholes {
		if whole.disk != nil {
			disks = append(disks, whole.disk)
		}
	}
	return disks
}

// WholeDisks returns the whole disks that hold the volume, each once.
func (v *Volume) WholeDisks() []*Volume { return slices.Clone(v.wholes) }

// Allocated returns how many of the volume's bytes are not holes.
func (v *Volume) Allocated() (bytes int64) {
	for _, length := range v.DataRanges(0, v.Size()) {
		bytes += length
	}
	return bytes
}
