package fusefs

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/scan"
)

const rawSuffix = ".raw"

// node is a *folder, a *rawFile or an *infoFile.
type node interface{ common() *inode }

// inode is what all nodes have. Nodes live as long as the mount.
type inode struct {
	id       uint64
	modified time.Time
}

func (i *inode) common() *inode { return i }

type entry struct {
	name string
	node node
}

// folder lists itself when it is looked at.
type folder struct {
	inode
	list func() []entry
	// fixed says that the listing never changes.
	fixed bool
}

// diskSet is disks whose volume groups are scanned together: those of one
// state of the machine, or one snapshot.
type diskSet struct {
	fs       *fileSystem
	disks    []*imgfmt.Disk
	writable bool

	mu      sync.Mutex
	result  *volume.Result
	volumes map[string]*volume.Volume // of result, by key
	scanned uint64                    // the mount's generation at that scan
	files   map[string]*rawFile       // by the volume's key
}

func (fs *fileSystem) newDiskSet(disks ...*imgfmt.Disk) *diskSet {
	s := &diskSet{fs: fs, disks: disks, files: make(map[string]*rawFile)}
	for _, d := range disks {
		s.writable = s.writable || d.Writable()
	}
	return s
}

// newDiskSets returns the set that each of the mount's disks is in.
func (fs *fileSystem) newDiskSets(states [][]*imgfmt.Disk) map[*imgfmt.Disk]*diskSet {
	sets := make(map[*imgfmt.Disk]*diskSet)
	add := func(disks []*imgfmt.Disk) {
		set := fs.newDiskSet(disks...)
		for _, d := range disks {
			sets[d] = set
		}
	}
	for _, state := range states {
		add(state)
	}
	add(slices.DeleteFunc(slices.Clone(fs.disks), func(d *imgfmt.Disk) bool { return sets[d] != nil }))
	return sets
}

// refresh scans the disks if a write may have changed their volumes. The caller holds s.mu.
func (s *diskSet) refresh() {
	generation := s.fs.generation.Load()
	if s.result != nil && (!s.writable || s.scanned == generation) {
		return
	}
	s.result, s.scanned = scan.Disks(s.fs.scanOptions, s.disks...), generation
	s.volumes = make(map[string]*volume.Volume)
	for _, v := range s.result.Volumes {
		s.volumes[v.Key] = v
	}
	for _, warning := range s.result.Warnings {
		s.fs.warn(errors.New(warning))
	}
}

// layout returns how a disk is divided now.
func (s *diskSet) layout(disk int) *volume.Layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refresh()
	return s.result.Layouts[disk]
}

// latest returns what a volume of an earlier scan is now. If it is gone, every read fails.
func (s *diskSet) latest(v *volume.Volume) *volume.Volume {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refresh()
	if now := s.volumes[v.Key]; now != nil {
		return now
	}
	return v.Gone()
}

// entries returns the files in one folder. A volume that has moved gets a new file,
// and whoever has the old one open keeps the old range, as with a block device.
func (s *diskSet) entries(l *volume.Layout, folder string, modified time.Time) (entries []entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range l.Volumes {
		if v.Folder != folder || v.Fault != nil {
			continue
		}
		if s.files[v.Key] == nil {
			s.files[v.Key] = s.newRawFile(v, modified)
		}
		entries = append(entries, entry{v.Name + rawSuffix, s.files[v.Key]})
	}
	return entries
}

// diskEntries returns NAME.raw and NAME/ for one disk of a set.
func (s *diskSet) diskEntries(disk int, name string, withSnapshots bool) []entry {
	fs, d := s.fs, s.disks[disk]
	modified := volume.LastModified(d)
	layout := func() *volume.Layout { return s.layout(disk) }
	always := []entry{{"info.json", register(fs, &infoFile{layout: layout}, modified)}}
	if withSnapshots && (d.Parent() != nil || len(d.Snapshots()) > 0) {
		list := sync.OnceValue(func() []entry { return fs.snapshots(d) })
		always = append(always, entry{"snapshots", register(fs, &folder{list: list, fixed: true}, modified)})
	}
	var folders []entry
	for _, name := range scan.Folders() {
		list := func() []entry { return s.entries(layout(), name, modified) }
		folders = append(folders, entry{name, register(fs, &folder{fixed: !s.writable, list: list}, modified)})
	}
	beside := register(fs, &folder{fixed: !s.writable, list: func() []entry {
		l := layout()
		entries := append(s.entries(l, "", modified), always...)
		for _, e := range folders {
			if slices.ContainsFunc(l.Volumes, func(v *volume.Volume) bool { return v.Folder == e.name && v.Fault == nil }) {
				entries = append(entries, e)
			}
		}
		return entries
	}}, modified)
	return []entry{{name + rawSuffix, s.newRawFile(volume.Whole(d), modified)}, {name, beside}}
}

// snapshots lists a disk's ancestors, and then the snapshots inside its layers.
// They have no snapshots folder of their own, which would make the tree grow as
// a power of the chain's length.
func (fs *fileSystem) snapshots(d *imgfmt.Disk) (entries []entry) {
	names := volume.Names{}
	add := func(d *imgfmt.Disk) {
		entries = append(entries, fs.newDiskSet(d).diskEntries(0, names.Claim(d.Name()), false)...)
	}
	for ancestor := d.Parent(); ancestor != nil; ancestor = ancestor.Parent() {
		add(ancestor)
	}
	for ; d != nil; d = d.Parent() {
		for _, s := range d.Snapshots() {
			if state, err := s.Open(); err != nil {
				fs.warn(err)
			} else {
				add(state)
			}
		}
	}
	return entries
}
