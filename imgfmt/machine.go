package imgfmt

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/machine"
)

// Machine is a set of disks that were opened together.
type Machine struct {
	// Path is the definition or the folder that the disks were found by, if there
	// is one. Name and Snapshots are what a definition says.
	Path, Name string
	Snapshots  []MachineSnapshot
	// Disks are in the order given. One that was given twice is there twice.
	Disks []*Disk
	// States groups the disks by the moment that they show, and has each disk once.
	// The present comes first, and then any earlier states that were given too.
	States [][]*Disk
	// Made holds the paths that opening created: the folder for overlays, if it was
	// new, and then the new overlays.
	Made []string

	undecided error
	// archives holds the paths of the OVFs, and of the archives that a folder meant.
	archives []string
}

// MachineSnapshot is an earlier state of all a machine's disks, which Options.Snapshot may name.
type MachineSnapshot struct {
	// ID is the hypervisor's own, and ParentID that of the snapshot before, if any.
	ID, ParentID string
	Name         string // which need not be unique
	Created      time.Time
	// Current says that the machine's present state started from this one.
	Current bool
}

// OpenMachine opens all the disks that paths mean. Each is an image, an OVA or a
// Vagrant box, a definition (.vmx, .vbox or .ovf), or a folder. A folder means its
// one definition, or else the newest layer of each chain in it.
func OpenMachine(paths []string, opts Options) (*Machine, error) {
	m, images, err := opts.findImages(paths, false)
	if err != nil {
		return nil, err
	}
	var distinct []*chain.Disk
	public := make(map[*chain.Disk]*Disk)
	forChain := opts.forChain()
	err = chain.EachDisk(images, forChain, func(path string, opts chain.Options) error {
		d, err := chain.Open(path, opts)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(distinct, d.IsSameAs); i >= 0 {
			m.Disks = append(m.Disks, public[distinct[i]])
			return d.Close()
		}
		distinct, public[d] = append(distinct, d), &Disk{d}
		m.Disks, m.Made = append(m.Disks, public[d]), append(m.Made, d.Made()...)
		return nil
	})
	if err != nil {
		_ = m.Close()
		chain.Unmake(m.Made)
		return nil, err
	}
	m.noteMembers(opts.Note, distinct...)
	states, undecided := machine.States(distinct, forChain.Options)
	m.States, m.undecided = make([][]*Disk, len(states)), undecided
	for i, state := range states {
		for _, d := range state {
			m.States[i] = append(m.States[i], public[d])
		}
	}
	return m, nil
}

// noteMembers says which disks were taken from the archives.
func (m *Machine) noteMembers(note func(string), disks ...*chain.Disk) {
	for _, archive := range m.archives {
		var members []string
		for _, d := range disks {
			if top := d.Sources()[0]; top.Path == archive && top.Member != "" {
				members = append(members, top.Member)
			}
		}
		if len(members) > 0 && note != nil {
			note(machine.Taken(archive, members))
		}
	}
}

// Present returns the disks as the machine has them now, without the ancestors and
// abandoned branches that were given too. It fails if nothing says which branch is in use.
func (m *Machine) Present() ([]*Disk, error) {
	if m.undecided != nil {
		return nil, m.undecided
	}
	return m.States[0], nil
}

// Close closes all the disks.
func (m *Machine) Close() (err error) {
	for i, d := range m.Disks {
		if slices.Index(m.Disks, d) == i {
			err = errors.Join(err, d.Close())
		}
	}
	return err
}

// findImages returns at least one image, and what the first definition or folder says of the machine.
func (o Options) findImages(paths []string, one bool) (m *Machine, images []chain.Image, err error) {
	opts := machine.Options{Options: o.forLocate(), Disk: o.Disk, Snapshot: o.Snapshot, One: one, Warn: o.Warn}
	if opts.Warn == nil {
		opts.Warn = func(error) {}
	}
	m = &Machine{}
	for _, path := range paths {
		if len(paths) > 1 && o.Format == "" && machine.IsChangeIndex(path) {
			opts.Warn(fmt.Errorf("%s: VMware keeps this index beside a disk, so it is left out", path))
			continue
		}
		found, err := machine.Find(path, opts)
		if err != nil {
			return nil, nil, err
		}
		if images = append(images, found.Images...); found.IsArchive {
			m.archives = append(m.archives, found.Path)
		} else if found.Path != "" && o.Note != nil {
			var files []string
			for _, image := range found.Images {
				files = append(files, image.Path)
			}
			o.Note(machine.Taken(found.Path, files))
		}
		if m.Path == "" {
			m.Path, m.Name = found.Path, found.Name
			for _, s := range found.Snapshots {
				m.Snapshots = append(m.Snapshots, MachineSnapshot{s.ID, s.ParentID, s.Name, s.Created, s.Current})
			}
		}
	}
	if len(images) == 0 {
		return nil, nil, errors.New("no disk image was given")
	}
	return m, images, nil
}
