package locate

import (
	"path/filepath"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Children returns the images in a layer's folder that were made from it. If
// wanted is set, it looks only at the files whose names pass.
func (f *Finder) Children(l Image, wanted func(name string) bool) (paths []string) {
	dir, self := l.Source.Dir(), l.File
	// VirtualBox keeps them one folder down.
	for _, path := range append(f.neighbours(dir, wanted), f.neighbours(filepath.Join(dir, "Snapshots"), wanted)...) {
		p := f.Probe(path)
		if p.Err != nil || p.Parent == nil || p.File == self {
			continue
		}
		if p.Parent.ByName {
			if isBackingFile(l, filepath.Dir(path), p.Parent) {
				paths = append(paths, path)
			}
		} else if p.Parent.Foreign != "" {
			if p.Parent.Member == l.Source.Member && endsInName(p.Parent.Hints, filepath.Base(l.Source.Path)) {
				paths = append(paths, path)
			}
		} else if Fits(p.Parent, &l.Info.Identity) && !f.hasOtherParent(filepath.Dir(path), p, self) {
			paths = append(paths, path)
		}
	}
	return paths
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
