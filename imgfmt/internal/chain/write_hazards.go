package chain

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

func notInPlace(src locate.Source, why string) error {
	return layer.Errorf(src.String(), "it cannot be written in place, because %s", why).
		Advise("use --overlay FILE, which keeps the changes in a child image").Wrap(errors.ErrUnsupported)
}

// startWriting makes the top layer writable, if that harms nothing.
func (b *builder) startWriting() error {
	var hazards []string
	refused := b.opts.suspended && b.opts.Overlay == ""
	if refused {
		hazards = append(hazards, "its machine is suspended, and would damage the changed disk when it resumes")
	}
	if children := b.finder.Children(b.disk.links[0].image(), nil); len(children) > 0 {
		hazards = append(hazards, "it has a child, and writing would destroy that snapshot ("+strings.Join(children, ", ")+")")
	}
	if err := b.makeWritable(b.disk, hazards); err != nil || refused {
		return err
	}
	// An image that is given by itself has always taken writes without Force.
	top := b.disk.links[0]
	if hazard := b.suspendedMachine(top); hazard != "" {
		b.disk.warn(layer.Errorf(top.Source.Path, "%s", hazard).Advise("unmount it without writing, or else discard the saved state before you start the machine"))
	}
	return nil
}

// suspendedMachine words the hazard, if there is one, that a machine will resume on a layer.
func (b *builder) suspendedMachine(l *Link) string {
	if b.opts.SuspendedOn != nil {
		if definition := b.opts.SuspendedOn(l.Source.Path); definition != "" {
			return "its machine " + definition + " is suspended, and would damage the changed disk when it resumes"
		}
	}
	return ""
}

// makeWritable takes the hazards that other images give, and adds the top layer's own.
func (b *builder) makeWritable(d *Disk, fromOthers []string) error {
	top := d.links[0]
	writable, ok := top.Layer.(layer.Writable)
	if reason := top.Info().ReadOnly; reason != "" || !ok {
		return notInPlace(top.Source, reason)
	}
	if recorded := top.Info().Parent; recorded != nil && recorded.Merged {
		return layer.Errorf(top.Source.Path, "a commit of it was cut off, and it knows its base only while it stays as it is").Advise("finish that with diskfuse commit")
	}
	hazards := slices.Clone(top.Info().Hazards)
	if sign := top.inUse(); sign != "" {
		hazards = append(hazards, sign)
	}
	for _, hazard := range append(hazards, fromOthers...) {
		if !b.opts.Force {
			return layer.Errorf(top.Source.Path, "%s", hazard).Advise("use --overlay FILE to leave it as it is, or --force to write all the same")
		}
		b.warnf(top.Source.Path, "writing although %s", hazard)
	}

	// Always, and not only after a crash: a pointer past the end of the file
	// would come to share its bytes with a new grain.
	checker := layer.NewChecker(context.Background())
	top.Check(checker)
	w := &writer{disk: d, layer: writable}
	for _, fault := range checker.Faults {
		if fault.Fix == nil && !fault.Harmless() {
			return layer.Errorf(top.Source.Path, "it is damaged, and writing could make that worse (%v)", layer.WithoutAdvice(fault.Err)).
				Advise("see diskfuse check, or use --overlay FILE").Wrap(fault.Err)
		}
		// A leak may be all that is left of some data, unless a crash explains it.
		if fault.Fix != nil && (fault.Class != layer.Leak || top.Info().Unclean || top.Driver.TrimsLeaks) {
			w.repairs = append(w.repairs, fault)
		}
	}
	d.writer = w
	return nil
}
