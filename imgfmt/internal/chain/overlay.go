package chain

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

const adviceOtherOverlay = "give the image that it was made from, or a new name for the overlay"

// addOverlay puts a writable child on top of the open chain.
func (b *builder) addOverlay() error {
	d := b.disk
	base := d.view(0)
	if len(d.links) == MaxLayers {
		return layer.Errorf(b.opts.Overlay, "an overlay would take the chain past the limit of %d layers", MaxLayers)
	}
	given, err := b.overlayPath()
	if err != nil {
		return err
	}
	path, err := locate.Resolve(given)
	if errors.Is(err, fs.ErrNotExist) {
		dir, name := filepath.Split(given)
		if dir, err = locate.Resolve(dir); err != nil {
			return locate.HostError(filepath.Dir(given), err)
		}
		path = filepath.Join(dir, name)
		if err = b.createOverlay(path, base); err != nil {
			return err
		}
		d.made = append(d.made, path)
	} else if err != nil {
		return locate.HostError(given, err)
	}

	top, p := d.links[0], b.finder.Probe(path)
	src := locate.Source{Path: path, Format: p.FileFormat}
	switch {
	case p.Err != nil:
		return layer.Errorf(path, "it exists, and cannot be used as an overlay (%v)", layer.WithoutAdvice(p.Err)).Advise("choose a new name").Wrap(p.Err)
	case p.Parent == nil || formats.Named(p.FileFormat).CreateChild == nil:
		return layer.Errorf(path, "it exists, and is not an overlay of %s", top.Source).Advise("choose a new name")
	case !recordsFormatOf(p.Parent, top) || p.Parent.Member != top.Source.Member:
		return layer.Errorf(path, "this overlay does not belong to %s", top.Source).Advise(adviceOtherOverlay)
	case p.Parent.Foreign == "" && !locate.Fits(p.Parent, &top.Info().Identity):
		return locate.Mismatch(src, p.Parent, top.Source.String(), &top.Info().Identity).Advise("this overlay does not belong to it: " + adviceOtherOverlay)
	case p.Size < d.size:
		return layer.Errorf(path, "this overlay is smaller than %s, and does not belong to it", top.Source).Advise(adviceOtherOverlay)
	}
	overlay, err := b.openLink(src, true)
	if err != nil {
		return err
	}
	if err := verifyFingerprint(overlay, base); err != nil {
		return err
	}
	b.warnIfChanged(overlay, top)
	d.overlaid = true
	if d.links = slices.Insert(slices.Clone(d.links), 0, overlay); p.Parent.Foreign == "" {
		d.size = overlay.size
	}
	return b.startWriting()
}

// recordsFormatOf reports whether an overlay was made for a base of this format.
// A format that gains native overlays still takes the foreign ones made before.
func recordsFormatOf(recorded *layer.Parent, base *Link) bool {
	if recorded.Foreign == "" {
		return base.Source.Driver().CreateChild != nil
	}
	return recorded.Foreign == base.Source.Format
}

func (b *builder) createOverlay(path string, base *Disk) error {
	top := base.links[0]
	if base.size == 0 {
		return layer.Errorf(top.Source.String(), "the disk is empty, so there is nothing to write to")
	}
	relative, err := filepath.Rel(filepath.Dir(path), top.Source.Path)
	if err != nil {
		return err
	}
	described := layer.Base{
		Layer: top.Layer, Info: top.Info(), Size: base.size, Path: top.Source.Path, Relative: relative, Modified: top.Files[0].Info.ModTime(),
		Files: base.Paths(), Member: top.Source.Member, Fingerprint: func() (string, error) { return fingerprint(base) },
	}
	format := formats.OverlayFor(top.Source.Driver(), path)
	if format.Name != top.Source.Format {
		described.Foreign = top.Source.Format
	}
	if named := formats.ByExtension(path); named != nil && named != format && named.HasChains {
		b.warnf(path, "despite its name this overlay is %s", format.ChildNoun)
	}
	return format.CreateChild(path, described)
}
