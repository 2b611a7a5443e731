// Package ldm assembles the volumes of Windows' dynamic disks, which the Logical
// Disk Manager keeps in groups.
//
// Each disk has a private header, and a copy of its group's database:
//
//	MBR   | table | PRIVHEAD | data, in partitions of type 0x42 | database |
//	GPT   | table | database, in a partition | ... | data, in partitions |
//
//	database   | TOCBLOCK | VMDB | VBLK | VBLK | ... | log | TOCBLOCK | PRIVHEAD |
//
// The VBLKs hold records. A volume has a component for each copy of its data, and
// a component has extents of disks, which are laid end to end in its columns.
// All numbers are big-endian. The database with the most commits is believed.
package ldm

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Kind is the dynamic disks' line in the table of kinds.
var Kind = &volume.Kind{Name: "ldm", Title: "dynamic", Folder: "ldm", Start: func(s *volume.Scan) volume.Finder {
	return &finder{scan: s}
}}

const maxScanDisks = 256

// The partition types of a dynamic disk.
const (
	mbrType         = "0x42"
	gptMetadataType = "5808c8aa-7e8f-42e0-85d2-e1e90434cfb3"
	gptDataType     = "af9b60a0-1431-4f62-bc68-3311714a69ad"
)

// disk is a dynamic disk that was given.
type disk struct {
	*volume.Volume
	header
	db *database // nil if its copy cannot be read
	// twins are the partitions that hold all of a volume, by the volume's GUID.
	twins map[string]*volume.Volume
}

type finder struct {
	scan    *volume.Scan
	disks   int       // found so far
	waiting [][]*disk // by group
}

func (f *finder) Examine(v *volume.Volume) {
	places := headerPlaces(v)
	if len(places) == 0 {
		return
	}
	if f.disks++; f.disks > maxScanDisks {
		f.scan.Warn("dynamic disks past the limit of %d are left out", maxScanDisks)
		return
	}
	h, err := readHeader(v, places)
	if err != nil {
		f.scan.WarnAbout(v, "it is marked as a dynamic disk, but %v, so only its partitions are shown", err)
		return
	}
	d := &disk{Volume: v, header: h, twins: map[string]*volume.Volume{}}
	if d.db, err = readDatabase(v, h); err != nil {
		f.scan.WarnAbout(v, "its copy of the dynamic disks' database cannot be read: %v", err)
	} else {
		f.claimPartitions(d)
	}
	i := slices.IndexFunc(f.waiting, func(group []*disk) bool { return group[0].groupGUID == h.groupGUID })
	if i < 0 {
		i, f.waiting = len(f.waiting), append(f.waiting, nil)
	}
	f.waiting[i] = append(f.waiting[i], d)
}

// claimPartitions consumes the partitions that only reserve the disk. One that
// holds all of a volume, as a system's does, stays readable under its own name.
func (f *finder) claimPartitions(d *disk) {
	for _, part := range d.Parts {
		if !slices.Contains([]string{mbrType, gptMetadataType, gptDataType}, part.Partition.Type) {
			continue
		}
		v, whole := d.db.startingAt(d.diskGUID, part.Partition.Offset-d.dataAt, part.Size())
		if whole {
			d.twins[v.guid] = part
		} else if v != nil || !part.Probe().IsFileSystem() {
			f.scan.Consume(part, fmt.Sprintf("dynamic disk group %q", d.db.groupName))
		}
	}
}

// Assemble takes a group once all its disks are there, and else at the last call.
func (f *finder) Assemble(lastCall bool) {
	f.waiting = slices.DeleteFunc(f.waiting, func(disks []*disk) bool {
		g := newGroup(disks)
		switch {
		case !lastCall && !g.complete():
			return false
		case len(g.byGUID) == len(disks):
			g.report(f.scan)
		default:
			for _, set := range volume.ByDisk(disks, func(d *disk) *volume.Volume { return d.Volume }) {
				for _, alone := range splitCopies(set) {
					alone.isCopy = true
					alone.report(f.scan)
				}
			}
		}
		return true
	})
}

// splitCopies makes one group of disks, or one of each if any appears twice.
func splitCopies(disks []*disk) (groups []*group) {
	if g := newGroup(disks); len(g.byGUID) == len(disks) {
		return []*group{g}
	}
	for one := range slices.Chunk(disks, 1) {
		groups = append(groups, newGroup(one))
	}
	return groups
}

// group is the disks of one group that were given.
type group struct {
	byGUID map[string]*disk
	newest *disk
	// isCopy says that a disk appears twice, and so other disks were kept apart from these.
	isCopy bool
}

func newGroup(disks []*disk) *group {
	g := &group{byGUID: map[string]*disk{}}
	for _, d := range disks {
		g.byGUID[d.diskGUID] = d
	}
	g.newest = slices.MaxFunc(disks, func(a, b *disk) int { return cmp.Compare(a.commits(), b.commits()) })
	return g
}

// commits returns 0 for a disk whose database cannot be read.
func (d *disk) commits() uint64 {
	if d.db == nil {
		return 0
	}
	return d.db.commits
}

func (g *group) complete() bool {
	if g.newest.db == nil {
		return false
	}
	for _, record := range g.newest.db.disks {
		if g.byGUID[record.guid] == nil {
			return false
		}
	}
	return true
}

func (g *group) report(s *volume.Scan) {
	if g.newest.db == nil {
		return
	}
	if g.newest.db.interrupted {
		s.Warn("dynamic disk group %q was in the middle of a change, so check that its volumes are as you expect", g.newest.db.groupName)
	}
	for _, v := range g.newest.db.volumes {
		if a := newAssembly(g, v); len(a.disks) > 0 || !g.isCopy {
			a.report(s)
		}
	}
}
