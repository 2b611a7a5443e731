package locate

import (
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Children returns the images in a layer's folder that were made from it, or from
// another image that is made of some of the same files. If wanted is set, it looks
// only at the files whose names pass. It looks in any further folders too.
func (f *Finder) Children(l Image, wanted func(name string) bool, further ...string) (paths []string) {
	dir := l.Source.Dir()
	twins := sync.OnceValue(func() []Image { return f.twins(l, wanted) })
	// VirtualBox keeps them one folder down.
	var candidates []string
	for _, folder := range appendNew([]string{dir, filepath.Join(dir, "Snapshots")}, further...) {
		candidates = append(candidates, f.neighbours(folder, wanted)...)
	}
	for _, path := range candidates {
		p := f.Probe(path)
		if p.Err != nil || p.Parent == nil || p.File == l.File {
			continue
		}
		madeFrom := func(parent Image) bool { return f.madeFrom(path, parent) }
		if madeFrom(l) || slices.ContainsFunc(twins(), madeFrom) {
			paths = append(paths, path)
		}
	}
	return paths
}

// madeFrom reports whether the image at path, which has a parent, has this one.
func (f *Finder) madeFrom(path string, parent Image) bool {
	p := f.Probe(path)
	switch {
	case p.File == parent.File:
		return false
	case p.Parent.Foreign != "":
		return p.Parent.Member == parent.Source.Member && endsInName(p.Parent.Hints, filepath.Base(parent.Source.Path))
	case p.Parent.ByName:
		return isBackingFile(parent, filepath.Dir(path), p.Parent)
	}
	return Fits(p.Parent, &parent.Info.Identity) && !f.hasOtherParent(filepath.Dir(path), p, parent.File)
}

// twins returns the other images that change when l does: copies of its
// descriptor, descriptors that use it as an extent, and its extents themselves.
func (f *Finder) twins(l Image, wanted func(name string) bool) (twins []Image) {
	if l.Archive != nil {
		return nil
	}
	add := func(path string) {
		p := f.Probe(path)
		twins = append(twins, Image{Source: Source{Path: path}, Info: &layer.Info{Identity: p.Identity}, File: p.File})
	}
	for _, path := range l.Parts {
		// There may be thousands of these, and none is a disk by itself.
		if kind := formats.PartByName(filepath.Base(path)).Kind; kind != layer.PiecePart && kind != layer.StructuredPart {
			add(path)
		}
	}
	for _, path := range f.neighbours(l.Source.Dir(), wanted) {
		if p := f.Probe(path); p.Err == nil && len(p.IDs) > 0 && f.usesFileOf(path, l) {
			add(path)
		}
	}
	return twins
}

// usesFileOf reports whether the image at path names a file that l is made of.
func (f *Finder) usesFileOf(path string, l Image) bool {
	return slices.ContainsFunc(f.listParts(path).Others, func(name string) bool {
		part, _, err := f.findPart(path, []string{name})
		if err != nil {
			return false
		}
		info, err := os.Stat(part)
		return err == nil && (hostfs.IDOf(info) == l.File || l.Parts[hostfs.IDOf(info)] != "")
	})
}

// hasOtherParent reports whether a child names a different file in its folder
// that fits it. Copies, and links that were never written, share an identity.
func (f *Finder) hasOtherParent(dir string, child *Probe, self hostfs.ID) bool {
	for _, hint := range child.Parent.Hints {
		for _, named := range f.lookUp(dir, baseNames(hint)[0]) {
			if path, err := Resolve(named); err == nil && f.mayUse(dir, path) == nil {
				if p := f.Probe(path); p.Err == nil && p.File != child.File && Fits(child.Parent, &p.Identity) {
					return p.File != self
				}
			}
		}
	}
	return false
}
