package locate

import (
	"path/filepath"
	"slices"
)

// givenParent is a file that the user offers as an ancestor.
type givenParent struct {
	path string
	used bool
}

// UnusedParents returns the given parents that no search has taken.
func (f *Finder) UnusedParents() (paths []string) {
	for _, given := range f.given {
		if !given.used {
			paths = append(paths, given.path)
		}
	}
	return paths
}

func (f *Finder) markUsed(path string) {
	for i := range f.given {
		f.given[i].used = f.given[i].used || f.given[i].path == path
	}
}

func (s *parentSearch) hasHintedName(path string) bool {
	return endsInName(s.wanted.Hints, filepath.Base(path))
}

func (s *parentSearch) findGiven() (Source, bool) {
	var found []string
	for _, given := range s.given {
		if !given.used && s.isParent(s.Probe(given.path)) {
			found = append(found, given.path)
		}
	}
	if len(found) == 0 {
		s.blameGiven(s.hasHintedName)
		return Source{}, false
	}
	// The links of a chain can share a CID. A file that is meant for further
	// down must not be taken here, which would skip the layers between.
	rivals := slices.Clone(found)
	trial := parentSearch{Finder: s.Finder, chain: s.chain, root: s.root, child: s.child, wanted: s.wanted}
	if path, _ := trial.findByName(); path != "" {
		rivals = append(rivals, path)
	}
	found = slices.DeleteFunc(found, func(path string) bool {
		return slices.ContainsFunc(rivals, func(rival string) bool { return s.liesBelow(path, rival) })
	})
	if len(found) == 0 {
		return Source{}, false
	}
	path := found[max(slices.IndexFunc(found, s.hasHintedName), 0)]
	s.markUsed(path)
	return s.sourceOf(path), true
}

// liesBelow reports whether, of two files with one identity, lower is an
// ancestor of upper: it is a base, or upper names it.
func (s *parentSearch) liesBelow(lower, upper string) bool {
	l, u := s.Probe(lower), s.Probe(upper)
	return l.File != u.File && u.Parent != nil && Fits(u.Parent, &l.Identity) && (l.Parent == nil || endsInName(u.Parent.Hints, filepath.Base(lower)))
}

// blameGiven explains why the first unused --parent that passes meant does not fit.
func (s *parentSearch) blameGiven(meant func(path string) bool) {
	for _, given := range s.given {
		if !given.used && meant(given.path) && !s.isParent(s.Probe(given.path)) {
			s.refusal, s.misfit = nil, ""
			s.judge(given.path, true)
			return
		}
	}
}
