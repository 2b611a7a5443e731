package locate

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const adviceParent = "name the right one with --parent FILE"

// Parent finds the parent of the last layer of a chain, which starts at its top.
func (f *Finder) Parent(chain []Image) (Source, error) {
	child := chain[len(chain)-1]
	search := parentSearch{Finder: f, chain: chain, root: chain[0].Source.Dir(), child: child, wanted: child.Info.Parent}
	parent, err := search.find()
	if err != nil && f.opts.Salvage {
		if given, ok := search.obeyGiven(); ok {
			return given, nil
		}
	}
	return parent, err
}

// Fits reports whether a layer has an identity that a child asks for.
func Fits(wanted *layer.Parent, id *layer.Identity) bool {
	return slices.ContainsFunc(wanted.IDs, func(want layer.ID) bool {
		return slices.Contains(id.IDs, want) || id.FormerID != "" && want == layer.ID{Kind: id.IDs[0].Kind, Value: id.FormerID}
	})
}

// Mismatch returns the error for a parent that does not fit.
func Mismatch(child Source, wanted *layer.Parent, parent string, id *layer.Identity) *layer.Error {
	want, has := wanted.IDs[0], "none"
	if i := slices.IndexFunc(id.IDs, func(id layer.ID) bool { return id.Kind == want.Kind }); i >= 0 {
		has = id.IDs[i].Value
	}
	return layer.Errorf(child.String(), "it was made from a parent with %s %s, but that of %s does not match: it has %s, so it is another disk or has changed since",
		want.Kind, want.Value, parent, has)
}

// parentSearch finds the parent of one layer.
type parentSearch struct {
	*Finder
	chain  []Image
	root   string // the folder of the chain's top
	child  Image
	wanted *layer.Parent

	// refusal is the first reason for which a file with the right name was passed over.
	refusal error
	// misfit is the first such file that Salvage may take all the same.
	misfit string
}

func (s *parentSearch) refuse(err error) {
	if s.refusal == nil {
		s.refusal = err
	}
}

func (s *parentSearch) find() (Source, error) {
	if s.wanted.Foreign != "" {
		return s.findForeign()
	}
	if s.wanted.ByName {
		return s.findBackingFile()
	}
	if parent, err := s.findDeclared(); parent.Path != "" || err != nil {
		return parent, err
	}
	if len(s.wanted.IDs) == 0 {
		return Source{}, layer.Errorf(s.child.Source.String(), "its record of its parent is lost").Advise("name the parent with --salvage --parent FILE")
	}
	if parent, ok := s.findGiven(); ok {
		return parent, nil
	}
	if parent, err := s.findInArchive(); parent.Path != "" || err != nil {
		return parent, err
	}
	// A given file of the parent's name is the user's last word.
	if s.misfit == "" {
		if path, err := s.findByName(); err != nil {
			return Source{}, err
		} else if path != "" {
			return s.take(path, ""), nil
		}
		if path, err := s.findByIdentity(); err != nil {
			return Source{}, err
		} else if path != "" {
			return s.take(path, ", by its "+s.wanted.IDs[0].Kind), nil
		}
		s.blameGiven(func(string) bool { return true })
	}
	if s.opts.Salvage && s.misfit != "" {
		s.warn(layer.WithoutAdvice(s.refusal))
		s.markUsed(s.misfit)
		return s.sourceOf(s.misfit), nil
	}
	if s.refusal != nil {
		return Source{}, s.refusal
	}
	return Source{}, s.missing()
}

func (s *parentSearch) sourceOf(path string) Source {
	return Source{Path: path, Format: s.Probe(path).FileFormat}
}

func (s *parentSearch) inChain(id hostfs.ID) bool {
	return slices.ContainsFunc(s.chain, func(l Image) bool { return l.File == id })
}

func (s *parentSearch) isParent(p *Probe) bool {
	return p.Err == nil && p.Format == s.child.Info.Format && Fits(s.wanted, &p.Identity) && !s.inChain(p.File)
}

// commonID reports whether the wanted identifier is one that tools give to
// every new disk, so that it tells none from another.
func (s *parentSearch) commonID() bool {
	return slices.Contains([]string{"fffffffe", "ffffffff", "00000000", "00000000-0000-0000-0000-000000000000"}, s.wanted.IDs[0].Value)
}

func (s *parentSearch) ambiguous(found []string) *layer.Error {
	return layer.Errorf(s.child.Source.String(), "more than one file has its parent's %s %s: %s",
		s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value, listFiles(found)).Advise(adviceParent)
}

// findByName returns the file that the hints lead to, if it fits.
func (s *parentSearch) findByName() (string, error) {
	var found []string
	for _, named := range s.namedPaths() {
		path, ok := s.admit(named)
		if !ok || !s.judge(path, inFolder(s.root, path)) {
			continue
		}
		// A guess at the place needs an identifier that bears it out, or no rival.
		if !s.commonID() || s.isWritten(named) {
			return path, nil
		}
		found = appendNew(found, path)
	}
	if len(found) > 1 {
		return "", s.ambiguous(found)
	}
	return strings.Join(found, ""), nil
}

// isWritten reports whether a hint gives this very path.
func (s *parentSearch) isWritten(path string) bool {
	return slices.ContainsFunc(s.wanted.Hints, func(hint string) bool { return slices.Contains(asWritten(s.child.Source.Dir(), hint), path) })
}

// namedPaths returns the existing files that the hints may mean, the likeliest
// first: as written, beside the child, and in a folder near it that has the
// name of the one in the hint.
func (s *parentSearch) namedPaths() (paths []string) {
	dir := s.child.Source.Dir()
	for _, hint := range s.wanted.Hints {
		paths = appendNew(paths, slices.DeleteFunc(asWritten(dir, hint), func(path string) bool { return !Exists(path) })...)
	}
	for _, hint := range s.wanted.Hints {
		for _, base := range baseNames(hint) {
			if found := s.lookUp(dir, base); len(found) == 1 {
				paths = appendNew(paths, found...)
			}
		}
	}
	for _, hint := range s.wanted.Hints {
		parts := components(hint)
		for _, near := range []string{dir, filepath.Dir(dir), filepath.Dir(filepath.Dir(dir))} {
			for keep := 2; keep <= min(3, len(parts)); keep++ {
				if found := s.lookUp(near, parts[len(parts)-keep:]...); len(found) == 1 {
					paths = appendNew(paths, found...)
				}
			}
		}
	}
	return paths
}

// admit resolves a path that the image chose, and decides whether to look at it.
func (s *parentSearch) admit(named string) (string, bool) {
	path, err := Resolve(named)
	if err != nil {
		return "", false
	}
	if s.opts.Confine && !inFolder(s.root, path) && !inFolder(s.child.Source.Dir(), path) && !s.isAllowed(path) {
		s.refuse(layer.Errorf(s.child.Source.String(), "its parent %s lies outside the image's folder, and --confine forbids that", path).
			Advise("move it beside the image, or name it with --parent").Wrap(fs.ErrPermission))
		return "", false
	}
	// Within its own folder, only a device needs permission.
	if refusal := s.mayUse(filepath.Dir(path), path); refusal != nil {
		s.refuse(refusal)
		return "", false
	}
	return path, true
}

// judge reports whether the file at path is the parent, and records why not.
func (s *parentSearch) judge(path string, salvageable bool) bool {
	p, child := s.Probe(path), s.child.Source.String()
	if s.isParent(p) {
		return true
	}
	misfit := false
	var err *layer.Error
	switch {
	case s.inChain(p.File):
		// A clone often has its parent's file name, and then finds itself.
		if path == s.child.Source.Path && !s.isWritten(path) {
			return false
		}
		err = layer.Errorf(child, "its parent %s is already in the chain, which makes a cycle", path).Advise(adviceParent)
	case errors.Is(p.Err, formats.ErrUnrecognised):
		err = layer.Errorf(child, "its parent cannot be used: %v", layer.WithoutAdvice(p.Err)).Advise(adviceParent).Wrap(p.Err)
	case p.Err != nil:
		misfit = p.FileFormat == s.child.Info.Format
		err = layer.Errorf(child, "its parent cannot be used: %v", p.Err).Wrap(p.Err)
	case p.Format != s.child.Info.Format:
		err = layer.Errorf(child, "its parent %s is a %s image and not a %s", path, p.FileFormat, s.child.Info.Format).Advise(adviceParent)
	default:
		misfit = true
		err = Mismatch(s.child.Source, s.wanted, path, &p.Identity).Advise(adviceParent + ", or pass --salvage to use this one all the same")
	}
	if misfit && salvageable && s.misfit == "" {
		s.refusal, s.misfit = err, path
	}
	s.refuse(err)
	return false
}

// findByIdentity looks for a renamed parent.
func (s *parentSearch) findByIdentity() (string, error) {
	dirs := []string{s.child.Source.Dir()}
	// VirtualBox keeps the base above its snapshots.
	if filepath.Base(dirs[0]) == "Snapshots" && (!s.opts.Confine || s.isAllowed(filepath.Dir(dirs[0]))) {
		dirs = append(dirs, filepath.Dir(dirs[0]))
	}
	var found []string
	seen := make(map[hostfs.ID]bool)
	for _, dir := range dirs {
		for _, path := range s.neighbours(dir, nil) {
			if p := s.Probe(path); s.isParent(p) && !seen[p.File] {
				seen[p.File] = true
				found = append(found, path)
			}
		}
	}
	switch {
	case len(found) > 1:
		return "", s.ambiguous(found)
	// It may be the machine's other disk, or the layer below a missing one.
	case len(found) == 1 && s.commonID() && s.wanted.Fingerprint == "" && !s.wasRenamed(found[0]):
		s.refuse(layer.Errorf(s.child.Source.String(), "its parent %sis missing; %s has its %s, %s, but so have many disks",
			s.recordedName(), found[0], s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value).
			Advise("if that is the parent, pass --parent " + ShellWord(found[0])).Wrap(os.ErrNotExist))
		return "", nil
	}
	return strings.Join(found, ""), nil
}

// wasRenamed reports whether an image once had the name that the child records.
// It still calls its parts after that name.
func (s *parentSearch) wasRenamed(path string) bool {
	parts := s.listParts(path)
	return slices.ContainsFunc(slices.Concat(parts.Self, parts.Others), func(part string) bool {
		name := baseNames(part)[0]
		return s.hasHintedName(cmp.Or(formats.PartByName(name).Image, name))
	})
}

// take reports a parent that is not simply where the child says.
func (s *parentSearch) take(path, how string) Source {
	dir := s.child.Source.Dir()
	where := ""
	if !within(dir, path) {
		where = ", outside its folder"
	}
	asRecorded := s.wanted.Pathless || len(s.wanted.Hints) > 0 && slices.Contains(asWritten(dir, s.wanted.Hints[0]), path)
	if where != "" || !asRecorded {
		s.warnf(s.child.Source.String(), "its parent %swas found as %s%s%s", s.recordedName(), path, where, how)
	}
	return s.sourceOf(path)
}

func (s *parentSearch) recordedName() string {
	if len(s.wanted.Hints) == 0 {
		return ""
	}
	return s.wanted.Hints[0] + " "
}

func (s *parentSearch) missing() error {
	dir := s.child.Source.Dir()
	looked := lookedFor(dir, s.wanted.Hints)
	for _, hint := range s.wanted.Hints {
		if parts := components(hint); len(parts) > 1 && strings.Trim(parts[len(parts)-2], ".") != "" {
			looked = appendNew(looked, filepath.Join(dir, "..", filepath.Join(parts[len(parts)-2:]...)))
		}
	}
	if s.wanted.Foreign == "" && !s.wanted.ByName {
		looked = append(looked, fmt.Sprintf("any file in %s with %s %s", dir, s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value))
	}
	return layer.Errorf(s.child.Source.String(), "its parent %sis missing (looked for %s)", s.recordedName(), strings.Join(looked, ", ")).
		Advise("name it with --parent FILE, or pass --salvage to read this layer alone").Wrap(os.ErrNotExist)
}
