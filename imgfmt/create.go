package imgfmt

import (
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
)

// CreateTypes returns the types that Create makes: those of VMDK, then of VHD.
func CreateTypes() []string {
	return []string{vmdk.MonolithicSparse, vmdk.MonolithicFlat, vmdk.SplitSparse, vmdk.SplitFlat, vmdk.StreamOptimized, vhd.Dynamic, vhd.Fixed}
}

// Create makes an empty image of size bytes, a multiple of 512. The type is one
// of CreateTypes, in any letter case; if it is empty, a name that ends in .vmdk
// gives monolithicSparse and one that ends in .vhd dynamic. Create never
// overwrites a file, and leaves none behind if it fails.
func Create(path, imageType string, size int64) error {
	switch {
	case size <= 0 || size%layer.SectorSize != 0:
		return layer.Errorf(path, "a size of %d bytes is not a whole number of sectors", size).Advise("give a positive multiple of 512")
	case size > layer.MaxDiskBytes:
		return layer.Errorf(path, "the size is past the limit of %d TiB", layer.MaxDiskBytes>>40)
	case hasExtension(path, ".vhdx", ".ova", ".raw", ".img", ".dd"):
		return layer.Errorf(path, "diskfuse does not create this format").Advise("name the image .vmdk or .vhd")
	case imageType == "" && hasExtension(path, ".vmdk"):
		imageType = vmdk.MonolithicSparse
	case imageType == "" && hasExtension(path, ".vhd"):
		imageType = vhd.Dynamic
	case imageType == "":
		return layer.Errorf(path, "the name does not tell the format").Advise("end it in .vmdk or .vhd, or pass --type")
	}
	for _, known := range CreateTypes() {
		if !strings.EqualFold(known, imageType) {
			continue
		}
		isVHD := known == vhd.Dynamic || known == vhd.Fixed
		switch {
		case isVHD && hasExtension(path, ".vmdk") || !isVHD && hasExtension(path, ".vhd"):
			return layer.Errorf(path, "the type %s is not of the format that this name promises", known).Advise("change the name or the type")
		case isVHD:
			return vhd.Create(path, known, size)
		}
		return vmdk.Create(path, known, size)
	}
	return layer.Errorf(path, "%q is not a type that diskfuse creates", imageType).Advise("use one of " + strings.Join(CreateTypes(), ", "))
}
