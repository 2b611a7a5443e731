package imgfmt

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

func notInPlace(src source, why string) error {
	return layer.Errorf(src.String(), "it cannot be written in place, because %s", why).
		Advise("use --overlay FILE, which keeps the changes in a child image").Wrap(errors.ErrUnsupported)
}

// startWriting makes the top layer writable, if that harms nothing.
func (o *opener) startWriting() error {
	d := o.disk
	top := d.links[0]
	writable, ok := top.Layer.(layer.Writable)
	if reason := top.Info().ReadOnly; reason != "" || !ok {
		return notInPlace(top.source, reason)
	}
	hazards := slices.Clone(top.Info().Hazards)
	if lock := top.vmwareLock(); lock != "" {
		hazards = append(hazards, "VMware may be using it ("+lock+" exists)")
	}
	if children := o.children(top, nil); len(children) > 0 {
		hazards = append(hazards, "it has a child, and writing would destroy that snapshot ("+strings.Join(children, ", ")+")")
	}
	for _, hazard := range hazards {
		if !o.Force {
			return layer.Errorf(top.source.path, "%s", hazard).Advise("use --overlay FILE to leave it as it is, or --force to write all the same")
		}
		o.warnf(top.source.path, "writing although %s", hazard)
	}

	// Always, and not only after a crash: a pointer past the end of the file
	// would come to share its bytes with a new grain.
	checker := layer.NewChecker(context.Background())
	top.Check(checker)
	w := &writer{disk: d, top: writable}
	for _, fault := range checker.Faults {
		if fault.Fix == nil && !fault.Harmless() {
			return layer.Errorf(top.source.path, "it is damaged, and writing could make that worse (%v)", withoutAdvice(fault.Err)).
				Advise("see diskfuse check, or use --overlay FILE").Wrap(fault.Err)
		}
		// A leak may be all that is left of some data, unless a crash explains it.
		if fault.Fix != nil && (fault.Class != layer.Leak || top.Info().Unclean || top.source.format == VHD) {
			w.repairs = append(w.repairs, fault)
		}
	}
	d.writer = w
	return nil
}

// vmwareLock returns the lock folder that VMware has made for a layer, if any.
func (l *link) vmwareLock() string {
	if l.source.format != VMDK {
		return ""
	}
	for _, f := range l.files {
		if lock := f.Name() + ".lck"; exists(lock) {
			return lock
		}
	}
	return ""
}

// noteChildren warns of the commonest way to examine the wrong state.
func (o *opener) noteChildren() {
	top := o.disk.links[0]
	overlay, _ := resolve(o.Overlay)
	children := slices.DeleteFunc(o.children(top, func(name string) bool {
		return hasExtension(name, ".vmdk", ".vhd", ".avhd", ".vhdx", ".avhdx") && !extentName.MatchString(name)
	}), func(path string) bool { return path == overlay })
	if len(children) > 0 {
		o.disk.warn(layer.Errorf(top.source.String(), "this is not the latest state: it has a newer snapshot, %s", strings.Join(children, ", ")).
			Advise("open that to see the disk with its later changes"))
	}
}

// children returns the images in a layer's folder that were made from it.
func (o *opener) children(l *link, wanted func(name string) bool) (paths []string) {
	dir, self := l.source.dir(), hostfs.IDOf(l.files[0].info)
	// VirtualBox keeps them one folder down.
	for _, path := range append(o.neighbours(dir, wanted), o.neighbours(filepath.Join(dir, "Snapshots"), wanted)...) {
		p := o.probe(path)
		if p.err != nil || p.Parent == nil || p.id == self {
			continue
		}
		if p.Parent.Foreign != "" {
			if p.Parent.Member == l.source.member && names(p.Parent.Hints, filepath.Base(l.source.path)) {
				paths = append(paths, path)
			}
		} else if fits(p.Parent, &l.Info().Identity) && !o.hasOtherParent(filepath.Dir(path), p, self) {
			paths = append(paths, path)
		}
	}
	return paths
}

// hasOtherParent reports whether a child names a different file in its folder
// that fits it. Copies, and links that were never written, share an identity.
func (o *opener) hasOtherParent(dir string, child *probed, self hostfs.ID) bool {
	for _, hint := range child.Parent.Hints {
		for _, named := range o.lookUp(dir, baseNames(hint)[0]) {
			if path, err := resolve(named); err == nil && o.mayUse(dir, path) == nil {
				if p := o.probe(path); p.err == nil && p.id != child.id && fits(child.Parent, &p.Identity) {
					return p.id != self
				}
			}
		}
	}
	return false
}
