package locate

import (
	"io/fs"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// findDeclared returns the member that the child's archive gives as its parent,
// unless the child's own record rules that out.
func (s *parentSearch) findDeclared() (Source, error) {
	if s.child.Archive == nil {
		return Source{}, nil
	}
	member, isChild := s.child.Archive.ParentOf(s.child.Source.Member)
	src := Source{Path: s.child.Source.Path, Member: member, Format: s.child.Source.Format}
	usable := member != "" && !slices.ContainsFunc(s.chain, func(l Image) bool { return l.Source.String() == src.String() })
	switch {
	case usable && (len(s.wanted.IDs) == 0 || Fits(s.wanted, &s.probeMember(src).Identity)):
		return src, nil
	case isChild && len(s.wanted.IDs) == 0:
		return Source{}, layer.Errorf(s.child.Source.String(), "it holds only the changes to a disk that the archive lacks, or that is its own child").
			Advise("pass --salvage to read it alone, or over a --parent FILE").Wrap(fs.ErrNotExist)
	}
	return Source{}, nil
}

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
