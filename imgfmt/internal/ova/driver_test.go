package ova

import (
	"bytes"
	"io/fs"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// namedLikeDisk stands in for the table of formats, which imports this package.
func namedLikeDisk(name string) bool {
	return layer.HasExtension(name, ".vmdk", ".vhdx", ".img") && !strings.HasSuffix(name, "-flat.vmdk")
}

// inMemory is the environment of an archive that has nothing beside it.
var inMemory = layer.ArchiveEnv{
	NamedLikeDisk: namedLikeDisk,
	Unpack: func(name string, fill layer.Unpacker) (hostfs.File, error) {
		var content bytes.Buffer
		err := fill(&content, func(_, _ int64) {})
		return hostfs.NewMemory(name, content.Bytes()), err
	},
	SizeBeside: func(string) (int64, error) { return 0, fs.ErrNotExist },
	OpenBeside: func(string, bool) (hostfs.File, error) { return nil, fs.ErrNotExist },
}
