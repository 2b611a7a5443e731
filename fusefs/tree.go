package fusefs

import (
	"errors"
	"sync"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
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

// diskSet is disks whose volume groups are scanned together: those of the
// mount, or one snapshot.
type diskSet struct {
	fs       *fileSystem
	disks    []*imgfmt.Disk
	writable bool

	mu      sync.Mutex
	layouts []*volume.Layout
	scanned uint64              // the mount's generation at that scan
	files   map[string]*rawFile // by the volume's key
}

func (fs *fileSystem) newDiskSet(disks ...*imgfmt.Disk) *diskSet {
	s := &diskSet{fs: fs, disks: disks, files: make(map[string]*rawFile)}
	for _, d := range disks {
		s.writable = s.writable || d.Writable()
	}
	return s
}

// layout returns how a disk is divided now. Any write may have changed that.
func (s *diskSet) layout(disk int) *volume.Layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	if generation := s.fs.generation.Load(); s.layouts == nil || s.writable && s.scanned != generation {
		s.layouts, s.scanned = volume.Scan(s.disks...), generation
		for _, l := range s.layouts {
			for _, warning := range l.Warnings {
				s.fs.warn(errors.New(warning))
			}
		}
	}
	return s.layouts[disk]
}

// entries returns the files of volumes. One that has moved gets a new file, and
// whoever has the old one open keeps the old range, as with a block device.
func (s *diskSet) entries(volumes []*volume.Volume, modified time.Time) (entries []entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range volumes {
		if s.files[v.Key] == nil {
			s.files[v.Key] = s.fs.newRawFile(v, modified)
		}
		entries = append(entries, entry{v.Name + rawSuffix, s.files[v.Key]})
	}
	return entries
}

// diskEntries returns NAME.raw and NAME/ for one disk of a set.
func (s *diskSet) diskEntries(disk int, name string, withSnapshots bool) []entry {
	fs, d := s.fs, s.disks[disk]
	var modified time.Time
	for _, f := range d.Layers()[0].Files {
		if f.Modified.After(modified) {
			modified = f.Modified
		}
	}
	layout := func() *volume.Layout { return s.layout(disk) }
	always := []entry{{"info.json", register(fs, &infoFile{layout: layout}, modified)}}
	if withSnapshots && d.Parent() != nil {
		list := sync.OnceValue(func() []entry { return fs.snapshots(d) })
		always = append(always, entry{"snapshots", register(fs, &folder{list: list, fixed: true}, modified)})
	}
	logical := register(fs, &folder{fixed: !s.writable, list: func() []entry { return s.entries(layout().Logical, modified) }}, modified)
	beside := register(fs, &folder{fixed: !s.writable, list: func() []entry {
		l := layout()
		entries := append(s.entries(l.Partitions, modified), always...)
		if len(l.Logical) > 0 {
			entries = append(entries, entry{"lvm", logical})
		}
		return entries
	}}, modified)
	return []entry{{name + rawSuffix, fs.newRawFile(volume.Whole(d), modified)}, {name, beside}}
}

// snapshots lists a disk's ancestors. They have no snapshots folder of their
// own, which would make the tree grow as a power of the chain's length.
func (fs *fileSystem) snapshots(d *imgfmt.Disk) (entries []entry) {
	names := volume.Names{}
	for d = d.Parent(); d != nil; d = d.Parent() {
		entries = append(entries, fs.newDiskSet(d).diskEntries(0, names.Claim(d.Name()), false)...)
	}
	return entries
}
