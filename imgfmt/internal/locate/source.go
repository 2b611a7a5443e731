package locate

import (
	"path"
	"path/filepath"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Source is where a layer is to be found.
type Source struct {
	Path   string // absolute, with no symbolic link
	Member string // of the archive at Path
	Format string // of the file at Path
	// MemberFormat, if it is set, spares the member detection.
	MemberFormat string
}

func (s Source) String() string {
	if s.Member != "" {
		return s.Path + ":" + s.Member
	}
	return s.Path
}

// Driver returns the format of the file.
func (s Source) Driver() *layer.Driver { return formats.Named(s.Format) }

// Dir returns the folder of the file.
func (s Source) Dir() string { return filepath.Dir(s.Path) }

// Stem returns the layer's name without folder and extension.
func (s Source) Stem() string {
	if s.Member != "" {
		return stem(strings.TrimSuffix(s.Member, ".gz"))
	}
	return stem(s.Path)
}

func stem(file string) string {
	name := path.Base(file)
	if ext := path.Ext(name); ext != name {
		return strings.TrimSuffix(name, ext)
	}
	return name
}

// Image is an open layer, as far as a search for its relatives needs it.
type Image struct {
	Source  Source
	Info    *layer.Info
	File    hostfs.ID     // of the file at Source.Path
	Archive layer.Archive // if the layer is a member of one
	// Parts are its further files, such as extents, by their resolved paths.
	Parts map[hostfs.ID]string
}
