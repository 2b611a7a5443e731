package locate

import (
	"errors"
	"path/filepath"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// NamedImage returns the image that the user means by a path, and the disk's name.
// People often give an extent, it being the largest file.
func (f *Finder) NamedImage(given string) (src Source, name string, err error) {
	if src.Path, err = Resolve(given); err != nil {
		return src, "", HostError(given, err)
	}
	if src.Format, name = f.opts.Format, stem(given); src.Format != "" {
		return src, name, nil
	}
	src.Path = f.survivorOf(src.Path)
	p, base := f.Probe(src.Path), filepath.Base(src.Path)
	if p.FileBytes == 0 && p.Err != nil {
		return src, "", p.Err
	}
	if first := f.firstPartOf(src.Path); first.Path != "" {
		return f.openedInstead(src.Path, first)
	}
	unknown := errors.Is(p.Err, formats.ErrUnrecognised) || errors.Is(p.Err, layer.ErrOnlyPart)
	kind := formats.PartByName(base).Kind
	// A flat extent starts with guest data, which can look like anything.
	if unknown || kind != layer.NotPart {
		owner, err := f.findOwner(src.Path)
		if err != nil {
			return src, "", err
		}
		if owner.Path != "" {
			return f.openedInstead(src.Path, owner)
		}
	}
	switch {
	case kind != layer.NotPart && f.isOnlyNamedLikePart(src.Path):
	case kind == layer.WholeDiskPart && !errors.Is(p.Err, errors.ErrUnsupported):
		f.warnf(src.Path, "no descriptor beside this flat extent names it, so it is served as a raw disk")
		if p.Err == nil {
			f.warnf(src.Path, "it also looks like a %s image: if it is a renamed one, pass --format %[1]s", p.FileFormat)
		}
		return Source{Path: src.Path, Format: formats.Raw}, name, nil
	case kind == layer.PiecePart && f.opts.Salvage:
		f.warnf(src.Path, "this piece of a split image is served alone, as a raw disk")
		return Source{Path: src.Path, Format: formats.Raw}, name, nil
	case kind == layer.PiecePart:
		return src, "", layer.Errorf(src.Path, "this is one piece of a split image, whose descriptor or first file is not beside it").
			Advise("give that file, or pass --salvage to read this piece alone")
	case p.FileFormat == "":
		return src, "", p.Err
	}
	src.Format = p.FileFormat
	return src, name, nil
}

func (f *Finder) openedInstead(part string, image Source) (Source, string, error) {
	f.warnf(part, "this is only a part of %s, which is opened instead", image.Path)
	return image, image.Stem(), nil
}

// firstPartOf returns the image that a file is a later numbered part of, if that is beside it.
func (f *Finder) firstPartOf(path string) Source {
	files := glance{finder: f, image: path}
	defer files.close()
	file, err := files.openPath(path)
	if err != nil {
		return Source{}
	}
	for _, d := range formats.All {
		if d.FirstPart == nil {
			continue
		}
		for _, name := range d.FirstPart(file) {
			if first, _, err := f.admitPart(path, []string{name}); err == nil && first != path && f.Probe(first).FileFormat == d.Name {
				return Source{Path: first, Format: d.Name}
			}
		}
	}
	return Source{}
}

// survivorOf returns, for salvage, the one extent that is named after a descriptor
// that has been overwritten. For any other file it returns that file.
func (f *Finder) survivorOf(path string) string {
	if !f.opts.Salvage || !errors.Is(f.Probe(path).Err, formats.ErrUnrecognised) {
		return path
	}
	parts := f.neighbours(filepath.Dir(path), func(name string) bool { return formats.PartByName(name).Image == filepath.Base(path) })
	if len(parts) != 1 || !within(filepath.Dir(path), parts[0]) {
		return path
	}
	f.warnf(path, "it is no longer a descriptor, so %s, which is named after it, is read instead", parts[0])
	return parts[0]
}

// isOnlyNamedLikePart reports whether a file is sure to be a descriptor and not
// guest data that looks like one: it ends inside a sector, or it names itself.
func (f *Finder) isOnlyNamedLikePart(path string) bool {
	p := f.Probe(path)
	return p.Err == nil && formats.Named(p.FileFormat).ListParts != nil &&
		(p.FileBytes%layer.SectorSize != 0 || endsInName(f.listParts(path).Self, filepath.Base(path)))
}

// owns reports whether opening the image at a resolved path would use the file
// part, and not merely one of that name.
func (f *Finder) owns(image, part string) bool {
	return image != part && slices.ContainsFunc(f.listParts(image).Others, func(name string) bool {
		if !endsInName([]string{name}, filepath.Base(part)) {
			return false
		}
		path, _, err := f.findPart(image, []string{name})
		if err == nil {
			path, err = Resolve(path)
		}
		return err == nil && path == part
	})
}

// findOwner returns the image beside a file that the file is a part of, if any.
func (f *Finder) findOwner(part string) (Source, error) {
	owners := slices.DeleteFunc(f.neighbours(filepath.Dir(part), nil), func(path string) bool { return !f.owns(path, part) })
	switch len(owners) {
	case 0:
		return Source{}, nil
	case 1:
		p := f.Probe(owners[0])
		if p.FileFormat != "" {
			return Source{Path: owners[0], Format: p.FileFormat}, nil
		}
		// Its pieces could not be joined, and opening it will say why.
		if d := formats.ByExtension(owners[0]); d != nil {
			return Source{Path: owners[0], Format: d.Name}, nil
		}
		return Source{}, p.Err
	}
	return Source{}, layer.Errorf(part, "this is an extent, and several descriptors name it: %s", listFiles(owners)).
		Advise("give the one that you mean")
}
