package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CreateTypes returns the types that Create makes: those of VMDK, then of VHD
// and VHDX.
func CreateTypes() []string { return formats.CreateTypes() }

// CreateDefault is what Create makes of a name when it is given no type.
type CreateDefault struct {
	Extension string // such as ".vmdk"
	Title     string // the format's name in a sentence, such as "VMDK"
	Type      string
}

// CreateDefaults returns the default of each format that Create makes.
func CreateDefaults() (defaults []CreateDefault) {
	for _, d := range formats.All {
		if d.Create != nil {
			defaults = append(defaults, CreateDefault{d.Extensions[0], d.Title, d.Types[0]})
		}
	}
	return defaults
}

// Create makes an empty image of size bytes, a multiple of 512. The type is one
// of CreateTypes, in any letter case; if it is empty, the name decides, as
// CreateDefaults tells. A fixed or dynamic image is a VHD unless its name ends in
// .vhdx. Create never overwrites a file, and leaves none behind if it fails.
func Create(path, imageType string, size int64) error {
	if size <= 0 || size%layer.SectorSize != 0 {
		return layer.Errorf(path, "a size of %d bytes is not a whole number of sectors", size).Advise("give a positive multiple of 512")
	}
	format, imageType, err := formats.ForNewImage(path, imageType)
	if err != nil {
		return err
	}
	return create(format, layer.NewImage{Path: path, Type: imageType, Size: size, SectorSize: layer.SectorSize, Note: func(error) {}})
}

func create(format *layer.Driver, image layer.NewImage) error {
	if image.Size > layer.MaxDiskBytes {
		return layer.Errorf(image.Path, "the size is past the limit of %d TiB", layer.MaxDiskBytes>>40)
	}
	return format.Create(image)
}
