package chain

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// OpenMerge opens the image at path to be merged into its parent, if that can be
// finished and harms nothing. It changes no file.
func OpenMerge(ctx context.Context, path string, opts Options) (*Merge, error) {
	if opts.Salvage {
		return nil, layer.Errorf(path, "a salvaged image is read-only").Advise(layer.AdviceConvert)
	}
	if opts.earlier {
		return nil, layer.Errorf(path, "a snapshot is read-only").Advise("name the file of the layer that is to be committed")
	}
	m := new(Merge)
	opts.Writable, opts.Overlay, opts.merge = false, "", m
	d, err := Open(path, opts)
	if err != nil {
		return nil, adviseConvert(err)
	}
	if err := verifyTop(ctx, m.Top()); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return m, nil
}

// adviseConvert rewords a refusal to write, since an overlay is no way round it here.
func adviseConvert(err error) error {
	if e, ok := errors.AsType[*layer.Error](err); ok && strings.Contains(e.Advice, "--overlay") {
		forcible := strings.Contains(e.Advice, "--force")
		if e.Advice = layer.AdviceConvert; forcible {
			e.Advice += ", or --force to commit all the same"
		}
	}
	return err
}

// startMerge makes the parent of the open chain's top layer writable.
func (b *builder) startMerge(m *Merge) error {
	d, top := b.disk, b.disk.links[0]
	if len(d.links) == 1 {
		return layer.Errorf(top.Source.String(), "it has no parent, so there is nothing to commit")
	}
	m.disk, m.parent = d, d.Parent()
	parent := m.Parent()
	switch format := parent.Source.Driver(); {
	case !format.Writes:
		return notInPlace(parent.Source, "diskfuse only reads "+format.Title)
	case top.Archive != nil:
		return layer.CannotRecord(top.Files[0], "it lies in an archive")
	case parent.size < d.size:
		return layer.Errorf(parent.Source.String(), "it is smaller than %s, with %d bytes against %d", top.Source, parent.size, d.size).Advise(layer.AdviceConvert)
	case parent.size > d.size:
		b.warnf(parent.Source.String(), "it is larger than %s, and keeps its last %d bytes", top.Source, parent.size-d.size)
	}
	for _, fixed := range parent.Info().ReadOnlyRanges {
		if !d.alone().Walk(fixed.Start, fixed.End-fixed.Start, func(p Piece) bool { return p.Kind == layer.Absent }) {
			return notInPlace(parent.Source, cmp.Or(parent.Info().ReadOnly, "an extent that the commit would change is not writable"))
		}
	}

	var hazards []string
	if sign := top.inUse(); sign != "" {
		hazards = append(hazards, "its child is in use: "+sign)
	}
	if hazard := b.suspendedMachine(parent); hazard != "" {
		hazards = append(hazards, hazard)
	}
	if len(top.Info().Snapshots) > 0 {
		hazards = append(hazards, "the snapshots within "+top.Source.String()+" lie on it too, and writing would destroy them")
	}
	if format := b.takenFor(d, parent); format != nil {
		hazards = append(hazards, "the guest has written what would make this raw file pass for a "+format.Title+" image")
	}
	// Overlays are often kept together, away from their base.
	others := slices.DeleteFunc(b.finder.Children(parent.image(), nil, top.Source.Dir()), func(path string) bool {
		return b.finder.Probe(path).File == hostfs.IDOf(top.Files[0].Info)
	})
	if len(others) > 0 {
		hazards = append(hazards, "it has another child, and writing would destroy that snapshot ("+strings.Join(others, ", ")+")")
	}
	m.Dependents = b.finder.Children(top.image(), formats.NamedLikeLink)
	return b.makeWritable(m.parent, hazards)
}

// takenFor returns the format, if any, that a raw parent would newly be detected
// as once it holds the disk.
func (b *builder) takenFor(d *Disk, parent *Link) *layer.Driver {
	if parent.Source.Format != formats.Raw {
		return nil
	}
	format, err := formats.Detect(mergedFile{parent.Files[0], d})
	if err != nil || format.Name == formats.Raw || format.Name == b.finder.Probe(parent.Source.Path).FileFormat {
		return nil
	}
	return format
}

// mergedFile reads as a raw parent's file will.
type mergedFile struct {
	hostfs.File
	disk *Disk
}

func (f mergedFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.disk.ReadAt(p, off)
	if !errors.Is(err, io.EOF) {
		return n, err
	}
	// A parent that is larger than the disk keeps the rest.
	kept, err := f.File.ReadAt(p[n:], off+int64(n))
	return n + kept, err
}

// verifyTop finds now what would stop the merge halfway.
func verifyTop(ctx context.Context, top *Link) error {
	checker := layer.NewChecker(ctx)
	top.Check(checker)
	findBadGrains(top, func(p Piece) { checker.Report(layer.Damage, p.Err) }, func(int64) bool { return !checker.Stopped() })
	for _, fault := range checker.Faults {
		if fault.Fix == nil && !fault.Harmless() {
			return layer.Errorf(top.Source.Path, "it is damaged, and its parent would be too (%v)", layer.WithoutAdvice(fault.Err)).
				Advise("see diskfuse check, or use diskfuse convert --salvage").Wrap(fault.Err)
		}
	}
	return context.Cause(ctx)
}
