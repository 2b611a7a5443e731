package machine

import (
	"path/filepath"

	"github.com/diskfuse/diskfuse/imgfmt/internal/definition"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Neither a VirtualBox linked clone nor its disk records where the parent is. Only
// the original's settings do, and VirtualBox puts the two machines side by side.

// maxNeighbours is how many other machines' settings are read.
const maxNeighbours = 256

type neighbour struct {
	path       string
	registered map[string]definition.Disk
}

// ancestorsOfClone returns the ancestors of a disk that a neighbour registers, if
// one does. They are confined to that machine's folder.
func (s *search) ancestorsOfClone(path string, disk definition.Disk) ([]string, error) {
	for _, original := range s.neighboursOf(filepath.Dir(path)) {
		registered, known := original.registered[disk.ID]
		if !known {
			continue
		}
		if registered.Fault != nil {
			return nil, refusal(path, "its disk at "+disk.Slot+" cannot be used: ", registered.Fault)
		}
		if ancestors := s.ancestors(original.path, registered.File); len(ancestors) > 0 {
			s.Warn(layer.Errorf(path, "its disk at %s lies on one of %s, outside its folder", disk.Slot, original.path))
			return ancestors, nil
		}
	}
	return nil, nil
}

func (s *search) neighboursOf(home string) []neighbour {
	if s.neighbours != nil {
		return s.neighbours
	}
	s.neighbours = []neighbour{}
	around, left := filepath.Dir(home), maxNeighbours
	for _, folder := range s.finder.Folders(around) {
		dir := filepath.Join(around, folder)
		if _, outside := s.finder.Admit(home, dir); dir == home || s.Confine && outside != nil {
			continue
		}
		for _, name := range s.finder.Files(dir) {
			if !layer.HasExtension(name, ".vbox") {
				continue
			}
			if left--; left < 0 {
				return s.neighbours
			}
			// What is wrong with another machine is no fault of this one.
			if path, err := s.finder.Admit(dir, filepath.Join(dir, name)); err == nil {
				if d, err := s.read(path, func(error) {}); err == nil {
					s.neighbours = append(s.neighbours, neighbour{path, d.Registered})
				}
			}
		}
	}
	return s.neighbours
}
