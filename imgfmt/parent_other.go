package imgfmt

import (
	"path/filepath"
	"slices"
)

// This file finds the parents that no search of folders does: those that the
// user gives, those in the child's archive, and an overlay's foreign base.

type givenParent struct {
	path string
	used bool
}

func (s *parentSearch) markUsed(path string) {
	for i := range s.given {
		s.given[i].used = s.given[i].used || s.given[i].path == path
	}
}

func (s *parentSearch) hasHintedName(path string) bool {
	return names(s.wanted.Hints, filepath.Base(path))
}

func (s *parentSearch) findGiven() (source, bool) {
	var found []string
	for _, given := range s.given {
		if !given.used && s.isParent(s.probe(given.path)) {
			found = append(found, given.path)
		}
	}
	if len(found) == 0 {
		s.blameGiven(s.hasHintedName)
		return source{}, false
	}
	// The links of a chain can share a CID. A file that is meant for further
	// down must not be taken here, which would skip the layers between.
	rivals := slices.Clone(found)
	trial := parentSearch{opener: s.opener, child: s.child, wanted: s.wanted}
	if path, _ := trial.findByName(); path != "" {
		rivals = append(rivals, path)
	}
	found = slices.DeleteFunc(found, func(path string) bool {
		return slices.ContainsFunc(rivals, func(rival string) bool { return s.liesBelow(path, rival) })
	})
	if len(found) == 0 {
		return source{}, false
	}
	path := found[max(slices.IndexFunc(found, s.hasHintedName), 0)]
	s.markUsed(path)
	return s.sourceOf(path), true
}

// liesBelow reports whether, of two files with one identity, lower is an
// ancestor of upper: it is a base, or upper names it.
func (s *parentSearch) liesBelow(lower, upper string) bool {
	l, u := s.probe(lower), s.probe(upper)
	return l.id != u.id && u.Parent != nil && fits(u.Parent, &l.Identity) && (l.Parent == nil || names(u.Parent.Hints, filepath.Base(lower)))
}

// blameGiven explains why the first unused --parent that passes meant does not fit.
func (s *parentSearch) blameGiven(meant func(path string) bool) {
	for _, given := range s.given {
		if !given.used && meant(given.path) && !s.isParent(s.probe(given.path)) {
			s.refusal, s.misfit = nil, ""
			s.judge(given.path, true)
			return
		}
	}
}

// findInArchive returns the parent among the child's fellow members, if it is one.
func (s *parentSearch) findInArchive() (source, error) {
	if s.child.archive == nil {
		return source{}, nil
	}
	var found []string
	for _, member := range s.child.archive.Disks() {
		src := source{path: s.child.source.path, member: member, format: OVA}
		p := s.probeMember(src)
		if p.err == nil && fits(s.wanted, &p.Identity) && !slices.ContainsFunc(s.disk.links, func(l *link) bool { return l.source == src }) {
			found = append(found, member)
		}
	}
	if named := slices.DeleteFunc(slices.Clone(found), func(member string) bool { return !s.hasHintedName(member) }); len(named) > 0 || s.commonID() {
		found = named
	}
	switch len(found) {
	case 0:
		return source{}, nil
	case 1:
		return source{path: s.child.source.path, member: found[0], format: OVA}, nil
	}
	return source{}, s.ambiguous(found).Advise("unpack the archive with tar, and " + adviceParent)
}

// probeMember reads a member of the child's archive as one of the child's format.
func (s *parentSearch) probeMember(src source) *probed {
	if s.members[src] == nil {
		f, err := s.child.archive.File(src.member)
		p := &probed{err: err}
		if err == nil {
			p.Listing, p.err = identify(f, Format(s.child.Info().Format))
		}
		p.Extents, s.members[src] = nil, p
	}
	return s.members[src]
}

// findForeign finds the base of an overlay that is of another format. Whether
// it is the right one shows once it is open, by its fingerprint.
func (s *parentSearch) findForeign() (source, error) {
	src := source{member: s.wanted.Member, format: Format(s.wanted.Foreign)}
	for _, given := range s.given {
		if p := s.probe(given.path); !given.used && !s.inChain(p.id) && (p.format == src.format || src.format == Raw) {
			src.path = given.path
			s.markUsed(given.path)
			return src, nil
		}
	}
	for _, path := range s.namedPaths() {
		path, ok := s.admit(path)
		if !ok {
			continue
		}
		// Any file can be read as raw, so one outside must at least be named so.
		inside := within(s.root, path) || s.isAllowed(path)
		if p := s.probe(path); !s.inChain(p.id) && (p.format == src.format && (inside || !s.Salvage && s.wanted.Fingerprint != "") || src.format == Raw && inside) {
			src.path = s.take(path, "").path
			return src, nil
		}
	}
	if s.refusal != nil {
		return source{}, s.refusal
	}
	return source{}, s.missing()
}
