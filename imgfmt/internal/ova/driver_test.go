package ova

import (
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// namedLikeDisk stands in for the table of formats, which imports this package.
func namedLikeDisk(name string) bool {
	return layer.HasExtension(name, ".vmdk", ".vhdx", ".img") && !strings.HasSuffix(name, "-flat.vmdk")
}
