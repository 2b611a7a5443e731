package locate

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
)

// findInArchive returns the parent among the child's fellow members, if it is one.
func (s *parentSearch) findInArchive() (Source, error) {
	if s.child.Archive == nil {
		return Source{}, nil
	}
	var found []string
	for _, member := range s.child.Archive.Disks() {
		src := Source{Path: s.child.Source.Path, Member: member, Format: s.child.Source.Format}
		p := s.probeMember(src)
		if p.Err == nil && Fits(s.wanted, &p.Identity) && !slices.ContainsFunc(s.chain, func(l Image) bool { return l.Source.String() == src.String() }) {
			found = append(found, member)
		}
	}
	if named := slices.DeleteFunc(slices.Clone(found), func(member string) bool { return !s.hasHintedName(member) }); len(named) > 0 || s.commonID() {
		found = named
	}
	switch len(found) {
	case 0:
		return Source{}, nil
	case 1:
		return Source{Path: s.child.Source.Path, Member: found[0], Format: s.child.Source.Format}, nil
	}
	return Source{}, s.ambiguous(found).Advise("unpack the archive with tar, and " + adviceParent)
}

// probeMember reads a member of the child's archive as one of the child's format.
func (s *parentSearch) probeMember(src Source) *Probe {
	key := Source{Path: src.Path, Member: src.Member}
	if s.probes[key] == nil {
		file, err := s.child.Archive.File(src.Member)
		s.probes[key] = &Probe{Err: err}
		if err == nil {
			s.probes[key].identify(file, formats.Named(s.child.Info.Format))
		}
	}
	return s.probes[key]
}
