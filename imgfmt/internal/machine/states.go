package machine

import (
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// moment names a state of the machine. Disks of one moment are read together.
type moment string

const present moment = ""

// lineage is how the given disks descend from each other.
type lineage struct {
	// layers holds each disk's chain, from its top.
	layers [][]locate.Source
	// newer holds, for each disk, those that descend from it and have no descendant themselves.
	newer [][]int
}

// States sorts disks by the moment that they show, as the disks of one moment may
// share a volume group. The first state is the present one. It lacks some, and
// undecided says why, if the disks include branches and nothing says which is in use.
func States(disks []*chain.Disk, opts locate.Options) (states [][]*chain.Disk, undecided error) {
	l := newLineage(disks)
	recorded := make(map[string]moment)
	if slices.ContainsFunc(l.newer, func(newer []int) bool { return len(newer) > 0 }) {
		recorded = l.recordedMoments(opts)
	}
	moments, undecided := l.moments(recorded)
	states = [][]*chain.Disk{nil}
	places := map[moment]int{present: 0}
	for i, d := range disks {
		if _, known := places[moments[i]]; !known {
			places[moments[i]], states = len(states), append(states, nil)
		}
		states[places[moments[i]]] = append(states[places[moments[i]]], d)
	}
	return states, undecided
}

func newLineage(disks []*chain.Disk) *lineage {
	l := &lineage{newer: make([][]int, len(disks))}
	tops, hasNewer := make(map[string]int), make(map[string]bool)
	for i, d := range disks {
		l.layers = append(l.layers, d.Sources())
		if _, again := tops[l.layers[i][0].String()]; !again {
			tops[l.layers[i][0].String()] = i
		}
		for _, ancestor := range l.layers[i][1:] {
			hasNewer[ancestor.String()] = true
		}
	}
	for i, layers := range l.layers {
		if top := layers[0].String(); hasNewer[top] || tops[top] != i {
			continue
		}
		for _, ancestor := range layers[1:] {
			if older, given := tops[ancestor.String()]; given {
				l.newer[older] = append(l.newer[older], i)
			}
		}
	}
	return l
}

// recordedMoments returns what the definitions beside the disks say of their files.
func (l *lineage) recordedMoments(opts locate.Options) map[string]moment {
	moments := make(map[string]moment)
	s, err := newSearch(Options{Options: opts})
	if err != nil {
		return moments
	}
	seen := make(map[string]bool)
	for _, layers := range l.layers {
		for _, path := range s.definitionsBeside(layers[0].Path) {
			if seen[path] {
				continue
			}
			seen[path] = true
			d, err := s.read(path, func(error) {})
			if err != nil {
				continue // it may be another machine's
			}
			for i, snapshot := range d.Snapshots {
				for _, file := range s.findFiles(path, snapshot.Disks) {
					moments[file.path] = moment(fmt.Sprint("snapshot ", i, " of ", path))
				}
			}
			for _, file := range s.findFiles(path, d.Disks) {
				moments[file.path] = present
			}
		}
	}
	return moments
}

// moments gives each disk its moment.
func (l *lineage) moments(recorded map[string]moment) (moments []moment, undecided error) {
	moments = make([]moment, len(l.layers))
	setAside := func(disk int) {
		if moments[disk] = recorded[l.layers[disk][0].Path]; moments[disk] == present {
			moments[disk] = moment(fmt.Sprint("disk ", disk))
		}
	}
	inUse := func(disk int) bool {
		return slices.ContainsFunc(l.layers[disk], func(s locate.Source) bool {
			at, known := recorded[s.Path]
			return known && at == present
		})
	}
	seen := make(map[string]bool)
	for i, layers := range l.layers {
		newer, top := l.newer[i], layers[0]
		_, isRecorded := recorded[top.Path]
		switch {
		case seen[top.String()]:
			moments[i] = moment(fmt.Sprint("disk ", i))
		// A snapshot gives every disk a layer, so chains of one length have their moments in step.
		case len(newer) == 1 && !isRecorded:
			moments[i] = moment(fmt.Sprint("layer ", len(layers), " of ", len(l.layers[newer[0]])))
		case len(newer) > 0:
			setAside(i)
		}
		seen[top.String()] = true
		// The children of one base in an archive are all disks that it lists.
		if len(newer) < 2 || top.Member != "" {
			continue
		}
		abandoned := slices.DeleteFunc(slices.Clone(newer), inUse)
		if len(abandoned) != len(newer)-1 {
			var tips []string
			for _, tip := range newer {
				tips = append(tips, l.layers[tip][0].Path)
			}
			abandoned, undecided = newer, branched(top.Path, tips)
		}
		for _, tip := range abandoned {
			setAside(tip)
		}
	}
	return moments, undecided
}
