package imgfmt

import (
	"errors"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
)

var (
	extentName     = regexp.MustCompile(`(?i)-(flat|delta|sesparse|rdmp?|[sf]\d{3,})\.vmdk$`)
	flatName       = regexp.MustCompile(`(?i)-flat\.vmdk$`)
	splitPieceName = regexp.MustCompile(`(?i)(-f\d{3,}\.vmdk|\.v\d\d)$`)
	splitVHDName   = regexp.MustCompile(`(?i)\.v\d\d$`)
)

// findTop returns the image that the user means by a path, and the disk's name.
// People often give an extent, it being the largest file.
func (o *opener) findTop(given string) (top source, name string, err error) {
	if top.path, err = resolve(given); err != nil {
		return top, "", hostError(given, err)
	}
	if top.format, name = o.Format, stem(given); top.format != "" {
		return top, name, nil
	}
	p, base := o.probe(top.path), filepath.Base(top.path)
	if p.size == 0 && p.err != nil {
		return top, "", p.err
	}
	unknown := errors.Is(p.err, errUnrecognised) || errors.Is(p.err, vmdk.ErrNoDescriptor)
	// A flat extent starts with guest data, which can look like anything.
	if unknown || extentName.MatchString(base) || splitVHDName.MatchString(base) {
		owner, err := o.findOwner(top.path)
		if err != nil {
			return top, "", err
		}
		if owner.path != "" {
			o.warnf(top.path, "this is only a part of %s, which is opened instead", owner.path)
			return owner, owner.stem(), nil
		}
	}
	whole := p.err == nil && p.format == VMDK && (p.size%layer.SectorSize != 0 || names(p.Self, base))
	switch {
	case whole:
	case flatName.MatchString(base) && !errors.Is(p.err, errors.ErrUnsupported):
		o.warnf(top.path, "no descriptor beside this flat extent names it, so it is served as a raw disk")
		if p.err == nil {
			o.warnf(top.path, "it also looks like a %s image: if it is a renamed one, pass --format %[1]s", p.format)
		}
		return source{path: top.path, format: Raw}, name, nil
	case splitPieceName.MatchString(base) && o.Salvage:
		o.warnf(top.path, "this piece of a split image is served alone, as a raw disk")
		return source{path: top.path, format: Raw}, name, nil
	case splitPieceName.MatchString(base):
		return top, "", layer.Errorf(top.path, "this is one piece of a split image, whose descriptor or first file is not beside it").
			Advise("give that file, or pass --salvage to read this piece alone")
	case p.format == "":
		return top, "", p.err
	}
	top.format = p.format
	return top, name, nil
}

// names reports whether one of the recorded paths ends in the file name base.
func names(recorded []string, base string) bool {
	base = fold(base)
	return slices.ContainsFunc(recorded, func(path string) bool {
		return slices.ContainsFunc(baseNames(path), func(name string) bool { return fold(name) == base })
	})
}

// owns reports whether opening the image at a resolved path would use the file
// part, and not merely one of that name.
func (o *opener) owns(image, part string) bool {
	files := &linkFiles{opener: o, link: &link{source: source{path: image}}}
	return image != part && slices.ContainsFunc(o.examine(image).Extents, func(name string) bool {
		if !names([]string{name}, filepath.Base(part)) {
			return false
		}
		path, _, err := files.find([]string{name})
		if err == nil {
			path, err = resolve(path)
		}
		return err == nil && path == part
	})
}

// findOwner returns the image beside a file that the file is a part of, if any.
func (o *opener) findOwner(part string) (source, error) {
	format := VMDK
	var owners []string
	for _, path := range o.neighbours(filepath.Dir(part), nil) {
		if o.owns(path, part) {
			if owners = append(owners, path); o.probe(path).format != VMDK {
				format = VHD
			}
		}
	}
	switch len(owners) {
	case 0:
		return source{}, nil
	case 1:
		return source{path: owners[0], format: format}, nil
	}
	return source{}, layer.Errorf(part, "this is an extent, and several descriptors name it: %s", listFiles(owners)).
		Advise("give the one that you mean")
}
