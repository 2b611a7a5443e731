package machine

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/definition"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

func snapshotNames(d *definition.Machine) (names []string) {
	for _, snapshot := range d.Snapshots {
		names = append(names, snapshot.Name)
	}
	return names
}

// snapshotOf returns the machine's snapshot that the user means, or nil if that
// is left to the disks themselves.
func (s *search) snapshotOf(path string, d *definition.Machine) (*definition.Snapshot, error) {
	if s.Snapshot == "" {
		return nil, nil
	}
	hasFile := func(disks []definition.Disk) bool {
		return slices.ContainsFunc(disks, func(disk definition.Disk) bool { return isFileNamed(fileName(disk.File), s.Snapshot) })
	}
	for _, fits := range []func(definition.Snapshot) bool{
		func(c definition.Snapshot) bool { return locate.SameText(c.Name, s.Snapshot) },
		func(c definition.Snapshot) bool { return "{"+c.ID+"}" == strings.ToLower(s.Snapshot) },
		func(c definition.Snapshot) bool { return hasFile(c.Disks) },
		func(c definition.Snapshot) bool {
			return strings.EqualFold(c.Name, s.Snapshot) || strings.EqualFold(c.ID, s.Snapshot)
		},
	} {
		found := slices.DeleteFunc(slices.Clone(d.Snapshots), func(c definition.Snapshot) bool { return !fits(c) })
		if len(found) == 1 {
			return &found[0], nil
		} else if len(found) > 1 {
			var listed []string
			for _, c := range found {
				listed = append(listed, fmt.Sprintf("{%s} (%s)", c.ID, c.Created.Format(time.RFC3339)))
			}
			return nil, layer.Errorf(path, "%d of its snapshots answer to %q", len(found), s.Snapshot).Advise("give one's ID: " + list(listed))
		}
	}
	return nil, nil
}

// warnOfDisksOutside names the present disks of which a snapshot has no earlier
// state, such as VMware's independent disks and VirtualBox's write-through ones.
func (s *search) warnOfDisksOutside(path string, snapshot *definition.Snapshot, present []definition.Disk) {
	for _, disk := range present {
		switch name := fileName(disk.File); {
		case slices.ContainsFunc(snapshot.Disks, func(then definition.Disk) bool { return fileName(then.File) == name }):
			s.Warn(layer.Errorf(path, "the snapshot %q did not preserve its disk at %s, so that is read as it is now", snapshot.Name, disk.Slot))
		case !slices.ContainsFunc(snapshot.Disks, func(then definition.Disk) bool { return then.Slot == disk.Slot }):
			s.Warn(layer.Errorf(path, "the snapshot %q has no disk at %s, so the one that is there now is left out", snapshot.Name, disk.Slot))
		}
	}
}

// definitionsBeside returns the definitions that may name an image. VirtualBox
// keeps children one folder down.
func (s *search) definitionsBeside(image string) (paths []string) {
	dir := filepath.Dir(image)
	if filepath.Base(dir) == snapshotsFolder && !s.Confine {
		dir = filepath.Dir(dir)
	}
	for _, name := range s.definitionNames(dir) {
		if path, err := s.finder.Admit(dir, filepath.Join(dir, name)); err == nil && s.isDefinition(path) {
			paths = append(paths, path)
		}
	}
	return paths
}

// snapshotBeside lets an image that was given by itself have its machine's names for its ancestors.
func (s *search) snapshotBeside(image string) chain.SnapshotChoice {
	choice := chain.SnapshotChoice{Name: s.Snapshot}
	if s.Snapshot == "" {
		return choice
	}
	for _, path := range s.definitionsBeside(image) {
		d, err := s.read(path, func(error) {})
		if err != nil {
			continue // it may be another machine's
		}
		choice.Others = append(choice.Others, snapshotNames(d)...)
		if snapshot, err := s.snapshotOf(path, d); err != nil {
			s.Warn(err)
		} else if snapshot != nil {
			for _, file := range s.findFiles(path, snapshot.Disks) {
				choice.Files = append(choice.Files, file.path)
			}
		}
	}
	return choice
}
