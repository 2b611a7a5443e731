package locate

import (
	"cmp"
	"errors"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// A backing file is a parent that its child knows only by name. Any file would
// pass for it, so it is confined as an extent is, and every guess is reported.

func (s *parentSearch) findBackingFile() (Source, error) {
	if d := formats.Named(s.wanted.Format); s.wanted.Format != "" && (d == nil || d.OpenArchive != nil) {
		return Source{}, layer.Errorf(s.child.Source.String(), "its parent %shas the format %q, which diskfuse does not read", s.recordedName(), s.wanted.Format).
			Advise("convert the chain with qemu-img convert -O raw").Wrap(errors.ErrUnsupported)
	}
	if member, err := s.findBackingMember(); member.Path != "" || err != nil {
		return member, err
	}
	named, refusal := s.namedBackingFile()
	if given := s.givenBackingFile(named, refusal == nil); given != "" {
		if s.markUsed(given); given != named && !s.hasHintedName(given) {
			s.warnf(s.child.Source.String(), "%s is taken for its parent %s, which nothing in the image can confirm", given, s.wanted.Hints[0])
		}
		return s.backingSource(given)
	}
	switch {
	case refusal != nil:
		return Source{}, refusal
	case named == "":
		return Source{}, s.missing()
	}
	return s.backingSource(s.take(named, "").Path)
}

// namedBackingFile returns the file that the recorded name leads to, if any, and
// why it may not be used, if so.
func (s *parentSearch) namedBackingFile() (string, error) {
	for _, named := range s.namedPaths() {
		resolved, err := Resolve(named)
		if err != nil {
			continue
		}
		child, written := s.child.Source.String(), s.isWritten(named)
		switch {
		case !s.mayBack(resolved):
			return resolved, layer.Errorf(child, "its parent %s is a device or lies outside the image's folder, and has no identity to confirm it", resolved).
				Advise("if you trust the image, pass --parent " + ShellWord(resolved) + ", or --allow-path").Wrap(fs.ErrPermission)
		case !s.inChain(s.Probe(resolved).File):
			return resolved, nil
		case written: // a guess may well find the child itself
			return "", layer.Errorf(child, "its parent %s is already in the chain, which makes a cycle", resolved).Advise(adviceParent)
		}
	}
	return "", nil
}

// mayBack reports whether the child may use the file at a resolved path. What is
// in an archive has no claim to the folder that the archive was put in.
func (s *parentSearch) mayBack(resolved string) bool {
	if s.child.Archive != nil {
		return s.isAllowed(resolved)
	}
	return s.mayUse(s.root, resolved) == nil || s.mayUse(s.child.Source.Dir(), resolved) == nil
}

// givenBackingFile returns the --parent that is meant for this layer, if any.
// named is where the recorded name leads, and usable says that it may be used.
func (s *parentSearch) givenBackingFile(named string, usable bool) string {
	unused := slices.DeleteFunc(s.UnusedParents(), func(given string) bool { return s.inChain(s.Probe(given).File) })
	if slices.Contains(unused, named) {
		return named
	}
	if len(unused) == 0 {
		return ""
	}
	// A file that is meant for further down must not be taken here, which would
	// skip the layers between.
	rivals := unused
	mayLook := named != "" && (usable || !s.opts.Confine)
	if mayLook {
		rivals = append(slices.Clone(unused), named)
	}
	candidates := slices.DeleteFunc(slices.Clone(unused), func(given string) bool {
		return slices.ContainsFunc(rivals, func(rival string) bool { return s.namesAsParent(rival, given) })
	})
	if i := slices.IndexFunc(candidates, s.hasHintedName); i >= 0 {
		return candidates[i]
	}
	// A file of another name stands in only for one that is gone, or for a
	// forbidden one that is sure to be the last of its chain.
	if named != "" && (usable || !mayLook || s.Probe(named).Parent != nil) {
		return ""
	}
	candidates = slices.DeleteFunc(candidates, func(given string) bool {
		return s.wanted.Format != "" && s.wanted.Format != formats.Raw && s.Probe(given).FileFormat != s.wanted.Format
	})
	if len(candidates) == 0 {
		return ""
	}
	// A base comes after any file that has a parent itself.
	return candidates[max(slices.IndexFunc(candidates, func(given string) bool { return s.Probe(given).Parent != nil }), 0)]
}

// namesAsParent reports whether the image upper has a parent with the name of lower.
func (s *parentSearch) namesAsParent(upper, lower string) bool {
	parent := s.Probe(upper).Parent
	return upper != lower && parent != nil && endsInName(parent.Hints, filepath.Base(lower))
}

func (s *parentSearch) backingSource(resolved string) (Source, error) {
	p := s.Probe(resolved)
	format, err := s.backingFormat(formats.Named(p.FileFormat), p.Err)
	return Source{Path: resolved, Format: format}, err
}

// backingFormat obeys the child's record, since a guest can make a raw disk start
// like any format. Without one it goes by what detection gave, as QEMU does.
func (s *parentSearch) backingFormat(detected *layer.Driver, err error) (string, error) {
	switch {
	case s.wanted.Format != "":
		return s.wanted.Format, nil
	case detected != nil && detected.OpenArchive == nil:
		return detected.Name, nil
	case detected != nil || errors.Is(err, formats.ErrUnrecognised):
		return formats.Raw, nil
	}
	return "", layer.Errorf(s.child.Source.String(), "its parent cannot be used: %v", err).Wrap(err)
}

// findBackingMember returns the backing file among the child's fellow members, if it is one.
func (s *parentSearch) findBackingMember() (Source, error) {
	if s.child.Archive == nil {
		return Source{}, nil
	}
	src, hint := s.child.Source, s.wanted.Hints[0]
	dir := path.Dir(src.Member)
	for _, member := range []string{path.Join(dir, hint), path.Join(dir, BaseName(hint))} {
		if slices.ContainsFunc(s.chain, func(l Image) bool { return l.Source.Path == src.Path && strings.EqualFold(l.Source.Member, member) }) {
			continue
		}
		file, err := s.child.Archive.File(member)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return Source{}, err
		}
		src.Member = member
		src.MemberFormat, err = s.backingFormat(formats.Detect(file))
		return src, err
	}
	return Source{}, nil
}

// isBackingFile reports whether the name that a child in dir records leads to an image.
func isBackingFile(l Image, dir string, recorded *layer.Parent) bool {
	hint := recorded.Hints[0]
	written := slices.DeleteFunc(asWritten(dir, hint), func(path string) bool { return !Exists(path) })
	resolved, err := Resolve(cmp.Or(append(written, filepath.Join(dir, BaseName(hint)))...))
	return err == nil && l.Archive == nil && resolved == l.Source.Path
}
