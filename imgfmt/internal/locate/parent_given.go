package locate

import (
	"errors"
	"path/filepath"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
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

// obeyGiven takes the user's word for the parent of a salvaged layer. Several
// are taken in the order given, except that a base or a known ancestor waits.
func (s *parentSearch) obeyGiven() (Source, bool) {
	var chosen Source
	chosenIsBase := false
	for _, path := range s.UnusedParents() {
		src, isBase := s.readGivenAs(path)
		if src.Format != "" && (chosen.Path == "" || chosenIsBase && !isBase || s.liesBelow(chosen.Path, path)) {
			chosen, chosenIsBase = src, isBase
		}
	}
	if chosen.Path == "" {
		return Source{}, false
	}
	s.markUsed(chosen.Path)
	s.warnf(s.child.Source.String(), "%s is taken for its parent, as %s, because --parent says so; nothing confirms that", chosen.Path, chosen.Driver().Title)
	return chosen, true
}

// readGivenAs leaves the format empty for a file that cannot be a disk, such as
// an overwritten descriptor.
func (s *parentSearch) readGivenAs(path string) (src Source, isBase bool) {
	p := s.Probe(path)
	switch {
	case p.FileBytes == 0 || s.inChain(p.File):
		return Source{}, false
	case formats.PartByName(filepath.Base(path)).Kind == layer.WholeDiskPart && !s.isOnlyNamedLikePart(path),
		p.FileFormat == formats.Raw, errors.Is(p.Err, formats.ErrUnrecognised) && p.FileBytes >= s.child.Info.Size:
		return Source{Path: path, Format: formats.Raw}, true
	case p.Err == nil || errors.Is(p.Err, layer.ErrOnlyPart):
		return s.sourceOf(path), p.Err == nil && p.Parent == nil
	}
	return Source{}, false
}
