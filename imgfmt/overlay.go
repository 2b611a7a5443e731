package imgfmt

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
)

const adviceOtherOverlay = "give the image that it was made from, or a new name for the overlay"

// addOverlay puts a writable child on top of the open chain.
func (o *opener) addOverlay() (err error) {
	d := o.disk
	base := d.view(0)
	if len(d.links) == maxChainLayers {
		return layer.Errorf(o.Overlay, "an overlay would take the chain past the limit of %d layers", maxChainLayers)
	}
	path, err := resolve(o.Overlay)
	if errors.Is(err, fs.ErrNotExist) {
		dir, name := filepath.Split(o.Overlay)
		if dir, err = resolve(dir); err != nil {
			return hostError(filepath.Dir(o.Overlay), err)
		}
		path = filepath.Join(dir, name)
		if err = o.createOverlay(path, base); err != nil {
			return err
		}
		defer func() {
			if err != nil {
				_ = os.Remove(path)
			}
		}()
	} else if err != nil {
		return hostError(o.Overlay, err)
	}

	top, p := d.links[0], o.probe(path)
	src := source{path: path, format: p.format}
	switch {
	case p.err != nil:
		return layer.Errorf(path, "it exists, and cannot be used as an overlay (%v)", withoutAdvice(p.err)).Advise("choose a new name").Wrap(p.err)
	case p.Parent == nil || p.format != VMDK && p.format != VHD:
		return layer.Errorf(path, "it exists, and is not an overlay of %s", top.source).Advise("choose a new name")
	case p.Parent.Foreign != foreignFormat(top) || p.Parent.Member != top.source.member:
		return layer.Errorf(path, "this overlay does not belong to %s", top.source).Advise(adviceOtherOverlay)
	case p.Parent.Foreign == "" && !fits(p.Parent, &top.Info().Identity):
		return mismatch(src, p.Parent, top.source.String(), &top.Info().Identity).Advise("this overlay does not belong to it: " + adviceOtherOverlay)
	case p.Size < d.size:
		return layer.Errorf(path, "this overlay is smaller than %s, and does not belong to it", top.source).Advise(adviceOtherOverlay)
	}
	overlay, err := o.openLink(src, true)
	if err != nil {
		return err
	}
	if err := verifyFingerprint(overlay, base); err != nil {
		return err
	}
	o.noteTime(overlay, top)
	if d.links = slices.Insert(slices.Clone(d.links), 0, overlay); p.Parent.Foreign == "" {
		d.size = overlay.size
	}
	return o.startWriting()
}

// foreignFormat returns the format of a base that can have no native child.
func foreignFormat(base *link) string {
	if base.source.format == VMDK || base.source.format == VHD {
		return ""
	}
	return string(base.source.format)
}

func (o *opener) createOverlay(path string, base *Disk) error {
	top := base.links[0]
	if base.size == 0 {
		return layer.Errorf(top.source.String(), "the disk is empty, so there is nothing to write to")
	}
	relative, err := filepath.Rel(filepath.Dir(path), top.source.path)
	if err != nil {
		return err
	}
	if top.source.format == VHD {
		if hasExtension(path, ".vmdk", ".vhdx", ".avhdx") {
			o.warnf(path, "despite its name this overlay is a differencing VHD; other tools expect it to end in .vhd")
		}
		return vhd.CreateChild(path, top.Info(), top.files[0].info.ModTime(), relative, top.source.path)
	}
	if hasExtension(path, ".vhd", ".vhdx", ".avhdx") {
		o.warnf(path, "despite its name this overlay is a sparse VMDK")
	}
	parent := &layer.Parent{IDs: top.Info().IDs, Hints: []string{relative}, Foreign: foreignFormat(top), Member: top.source.member}
	if parent.Fingerprint, err = fingerprint(base); err != nil {
		return err
	}
	return vmdk.CreateChild(path, base.size, parent)
}
