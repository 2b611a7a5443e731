package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CreateTypes returns the types that Create makes: those of VMDK, then of VHD
// and VHDX.
func CreateTypes() []string { return formats.CreateTypes() }

// Create makes an empty image of size bytes, a multiple of 512. The type is one
// of CreateTypes, in any letter case. If it is empty, a name that ends in .vmdk
// gives monolithicSparse, and one that ends in .vhd or .vhdx gives dynamic. A
// fixed or dynamic image is a VHDX if its name ends in .vhdx or .avhdx, and
// otherwise a VHD. Create never overwrites a file, and leaves none behind if it fails.
func Create(path, imageType string, size int64) error {
	if size <= 0 || size%layer.SectorSize != 0 {
		return layer.Errorf(path, "a size of %d bytes is not a whole number of sectors", size).Advise("give a positive multiple of 512")
	}
	format, imageType, err := formats.ForEmptyImage(path, imageType)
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
