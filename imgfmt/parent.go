package imgfmt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
)

const (
	maxChainLayers = 255
	// clockSlack is the coarsest step of a file's time, which is FAT's.
	clockSlack = 2 * time.Second

	adviceParent = "name the right one with --parent FILE"
)

// pushAncestors completes the chain.
func (o *opener) pushAncestors() error {
	d := o.disk
	for {
		child := d.links[len(d.links)-1]
		if child.Info().Parent == nil {
			break
		}
		if len(d.links) == maxChainLayers {
			return layer.Errorf(d.links[0].source.String(), "the chain is longer than the limit of %d layers", maxChainLayers).
				Advise("merge some snapshots in the hypervisor")
		}
		search := parentSearch{opener: o, child: child, wanted: child.Info().Parent}
		parent, err := search.find()
		if err == nil {
			err = o.push(parent, false)
		}
		if err != nil {
			// Neither says that the parent is lost.
			if !o.Salvage || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EMFILE) {
				return err
			}
			d.orphaned = err
			d.warn(withoutAdvice(err))
			break
		}
		o.noteTime(child, d.links[len(d.links)-1])
	}
	for _, given := range o.given {
		if !given.used {
			o.warnf(given.path, "--parent is ignored: no layer of %s was made from this file", d.links[0].source)
		}
	}
	for level := range len(d.links) - 1 {
		if err := verifyFingerprint(d.links[level], d.view(level+1)); err != nil {
			if !o.Salvage {
				return err
			}
			d.warn(withoutAdvice(err))
		}
	}
	return nil
}

// noteTime only warns, because copying a file changes its time too.
func (o *opener) noteTime(child, parent *link) {
	recorded := child.Info().Parent.Modified
	modified, slack := parent.files[0].info.ModTime().Truncate(time.Second), clockSlack
	if strings.HasPrefix(child.Info().Creator, vhd.Creator) { // which records the very second
		slack = 0
	}
	if !recorded.IsZero() && modified.Sub(recorded).Abs() > slack {
		o.warnf(parent.source.String(), "its modification time is %s, but %s recorded %s: it was copied, or it has changed since",
			modified.UTC().Format(time.RFC3339), child.source, recorded.Format(time.RFC3339))
	}
}

// fits reports whether a layer has an identity that a child asks for.
func fits(wanted *layer.Parent, id *layer.Identity) bool {
	return slices.ContainsFunc(wanted.IDs, func(want layer.ID) bool { return slices.Contains(id.IDs, want) })
}

// mismatch returns the error for a parent that does not fit.
func mismatch(child source, wanted *layer.Parent, parent string, id *layer.Identity) *imageError {
	want, has := wanted.IDs[0], "none"
	if i := slices.IndexFunc(id.IDs, func(id layer.ID) bool { return id.Kind == want.Kind }); i >= 0 {
		has = id.IDs[i].Value
	}
	return layer.Errorf(child.String(), "it was made from a parent with %s %s, but that of %s does not match: it has %s, so it is another disk or has changed since",
		want.Kind, want.Value, parent, has)
}

// parentSearch finds the parent of one layer.
type parentSearch struct {
	*opener
	child  *link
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

func (s *parentSearch) find() (source, error) {
	if s.wanted.Foreign != "" {
		return s.findForeign()
	}
	if len(s.wanted.IDs) == 0 {
		return source{}, layer.Errorf(s.child.source.String(), "its record of its parent is lost")
	}
	if parent, ok := s.findGiven(); ok {
		return parent, nil
	}
	if parent, err := s.findInArchive(); parent.path != "" || err != nil {
		return parent, err
	}
	// A given file of the parent's name is the user's last word.
	if s.misfit == "" {
		if path, err := s.findByName(); err != nil {
			return source{}, err
		} else if path != "" {
			return s.take(path, ""), nil
		}
		if path, err := s.findByIdentity(); err != nil {
			return source{}, err
		} else if path != "" {
			return s.take(path, ", by its "+s.wanted.IDs[0].Kind), nil
		}
		s.blameGiven(func(string) bool { return true })
	}
	if s.Salvage && s.misfit != "" {
		s.disk.warn(withoutAdvice(s.refusal))
		s.markUsed(s.misfit)
		return s.sourceOf(s.misfit), nil
	}
	if s.refusal != nil {
		return source{}, s.refusal
	}
	return source{}, s.missing()
}

func (s *parentSearch) sourceOf(path string) source {
	return source{path: path, format: s.probe(path).format}
}

func (s *parentSearch) inChain(id hostfs.ID) bool {
	return slices.ContainsFunc(s.disk.links, func(l *link) bool { return hostfs.IDOf(l.files[0].info) == id })
}

func (s *parentSearch) isParent(p *probed) bool {
	return p.err == nil && p.Format == s.child.Info().Format && fits(s.wanted, &p.Identity) && !s.inChain(p.id)
}

// commonID reports whether the wanted identifier is one that tools give to
// every new disk, so that it tells none from another.
func (s *parentSearch) commonID() bool {
	return slices.Contains([]string{"fffffffe", "ffffffff", "00000000", "00000000-0000-0000-0000-000000000000"}, s.wanted.IDs[0].Value)
}

func (s *parentSearch) ambiguous(found []string) *imageError {
	return layer.Errorf(s.child.source.String(), "more than one file has its parent's %s %s: %s",
		s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value, listFiles(found)).Advise(adviceParent)
}

// findByName returns the file that the hints lead to, if it fits.
func (s *parentSearch) findByName() (string, error) {
	var found []string
	for _, named := range s.namedPaths() {
		path, ok := s.admit(named)
		if !ok || !s.judge(path, within(s.root, path)) {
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
	return slices.ContainsFunc(s.wanted.Hints, func(hint string) bool { return slices.Contains(asWritten(s.child.source.dir(), hint), path) })
}

// namedPaths returns the existing files that the hints may mean, the likeliest
// first: as written, beside the child, and in a folder near it that has the
// name of the one in the hint.
func (s *parentSearch) namedPaths() (paths []string) {
	dir := s.child.source.dir()
	for _, hint := range s.wanted.Hints {
		paths = appendNew(paths, slices.DeleteFunc(asWritten(dir, hint), func(path string) bool { return !exists(path) })...)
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
	path, err := resolve(named)
	if err != nil {
		return "", false
	}
	if s.Confine && !within(s.root, path) && !within(s.child.source.dir(), path) && !s.isAllowed(path) {
		s.refuse(layer.Errorf(s.child.source.String(), "its parent %s lies outside the image's folder, and --confine forbids that", path).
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
	p, child := s.probe(path), s.child.source.String()
	if s.isParent(p) {
		return true
	}
	misfit := false
	var err *imageError
	switch {
	case s.inChain(p.id):
		// A clone often has its parent's file name, and then finds itself.
		if path == s.child.source.path && !s.isWritten(path) {
			return false
		}
		err = layer.Errorf(child, "its parent %s is already in the chain, which makes a cycle", path).Advise(adviceParent)
	case errors.Is(p.err, errUnrecognised):
		err = layer.Errorf(child, "its parent cannot be used: %v", withoutAdvice(p.err)).Advise(adviceParent).Wrap(p.err)
	case p.err != nil:
		misfit = string(p.format) == s.child.Info().Format
		err = layer.Errorf(child, "its parent cannot be used: %v", p.err).Wrap(p.err)
	case p.Format != s.child.Info().Format:
		err = layer.Errorf(child, "its parent %s is a %s image and not a %s", path, p.format, s.child.Info().Format).Advise(adviceParent)
	default:
		misfit = true
		err = mismatch(s.child.source, s.wanted, path, &p.Identity).Advise(adviceParent + ", or pass --salvage to use this one all the same")
	}
	if misfit && salvageable && s.misfit == "" {
		s.refusal, s.misfit = err, path
	}
	s.refuse(err)
	return false
}

// findByIdentity looks for a renamed parent.
func (s *parentSearch) findByIdentity() (string, error) {
	dirs := []string{s.child.source.dir()}
	// VirtualBox keeps the base above its snapshots.
	if filepath.Base(dirs[0]) == "Snapshots" && !s.Confine {
		dirs = append(dirs, filepath.Dir(dirs[0]))
	}
	var found []string
	seen := make(map[hostfs.ID]bool)
	for _, dir := range dirs {
		for _, path := range s.neighbours(dir, nil) {
			if p := s.probe(path); s.isParent(p) && !seen[p.id] {
				seen[p.id] = true
				found = append(found, path)
			}
		}
	}
	switch {
	case len(found) > 1:
		return "", s.ambiguous(found)
	// It may be the machine's other disk, or the layer below a missing one.
	case len(found) == 1 && s.commonID() && s.wanted.Fingerprint == "" && !s.wasRenamed(found[0]):
		s.refuse(layer.Errorf(s.child.source.String(), "its parent %sis missing; %s has its %s, %s, but so have many disks",
			s.recordedName(), found[0], s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value).
			Advise("if that is the parent, pass --parent " + shellWord(found[0])).Wrap(os.ErrNotExist))
		return "", nil
	}
	return strings.Join(found, ""), nil
}

// wasRenamed reports whether a VMDK once had the name that the child records.
// Its descriptor still calls its extents after that name.
func (s *parentSearch) wasRenamed(path string) bool {
	p := s.examine(path)
	return slices.ContainsFunc(slices.Concat(p.Self, p.Extents), func(extent string) bool {
		return s.hasHintedName(extentName.ReplaceAllString(baseNames(extent)[0], ".vmdk"))
	})
}

// take reports a parent that is not simply where the child says.
func (s *parentSearch) take(path, how string) source {
	dir := s.child.source.dir()
	where := ""
	if !within(dir, path) {
		where = ", outside its folder"
	}
	asRecorded := len(s.wanted.Hints) > 0 && slices.Contains(asWritten(dir, s.wanted.Hints[0]), path)
	if where != "" || !asRecorded {
		s.warnf(s.child.source.String(), "its parent %swas found as %s%s%s", s.recordedName(), path, where, how)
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
	dir := s.child.source.dir()
	looked := lookedFor(dir, s.wanted.Hints)
	for _, hint := range s.wanted.Hints {
		if parts := components(hint); len(parts) > 1 && strings.Trim(parts[len(parts)-2], ".") != "" {
			looked = appendNew(looked, filepath.Join(dir, "..", filepath.Join(parts[len(parts)-2:]...)))
		}
	}
	if s.wanted.Foreign == "" {
		looked = append(looked, fmt.Sprintf("any file in %s with %s %s", dir, s.wanted.IDs[0].Kind, s.wanted.IDs[0].Value))
	}
	return layer.Errorf(s.child.source.String(), "its parent %sis missing (looked for %s)", s.recordedName(), strings.Join(looked, ", ")).
		Advise("name it with --parent FILE, or pass --salvage to read this layer alone").Wrap(os.ErrNotExist)
}
