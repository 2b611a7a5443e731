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
	d := b.disk
	top := d.links[0]
	writable, ok := top.Layer.(layer.Writable)
	if reason := top.Info().ReadOnly; reason != "" || !ok {
		return notInPlace(top.Source, reason)
	}
	hazards := slices.Clone(top.Info().Hazards)
	if sign := top.inUse(); sign != "" {
		hazards = append(hazards, sign)
	}
	if children := b.finder.Children(top.image(), nil); len(children) > 0 {
		hazards = append(hazards, "it has a child, and writing would destroy that snapshot ("+strings.Join(children, ", ")+")")
	}
	for _, hazard := range hazards {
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
