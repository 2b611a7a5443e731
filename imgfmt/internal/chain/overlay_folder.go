package chain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
	"github.com/diskfuse/diskfuse/internal/printable"
)

// overlaySuffix keeps an overlay from having its base's name, even in its base's folder.
const overlaySuffix = "-overlay"

func oneOverlay(path string, disks int) error {
	return layer.Errorf(path, "an overlay takes the writes of one image, and there are %d", disks).
		Advise("give --overlay a folder, or choose with --disk")
}

func namesFolder(path string) bool {
	info, err := os.Stat(path)
	return strings.HasSuffix(path, "/") || err == nil && info.IsDir()
}

// useOverlayFolder reports whether the options will do for several disks. For
// those, a new name that is not like an image's means a folder.
func (o *Options) useOverlayFolder() bool {
	if o.Overlay == "" || namesFolder(o.Overlay) {
		return true
	}
	if _, err := os.Lstat(o.Overlay); !errors.Is(err, fs.ErrNotExist) || formats.ByExtension(o.Overlay) != nil {
		return false
	}
	o.Overlay += "/"
	return true
}

// overlayPath returns the overlay's file. In a folder that is named after the disk.
func (b *builder) overlayPath() (string, error) {
	dir := b.opts.Overlay
	if !namesFolder(dir) {
		return dir, nil
	}
	if err := os.Mkdir(dir, 0o777); err == nil {
		b.disk.made = append(b.disk.made, dir)
	} else if !errors.Is(err, fs.ErrExist) {
		return "", locate.HostError(dir, err)
	}
	stem := printable.FileName(b.disk.name)
	name, taken := stem, b.opts.batch.overlays
	for number := 2; taken[name]; number++ {
		name = fmt.Sprintf("%s-%d", stem, number)
	}
	taken[name] = true
	// Not filepath.Join, which would cancel ".." against a link.
	path := strings.TrimSuffix(dir, "/") + "/" + name + overlaySuffix
	base := b.disk.links[0].Source.Driver()
	// One that was made before its base's format had overlays of its own is still the one.
	if foreign := path + formats.ForeignOverlay.Extensions[0]; base.CreateChild == nil || locate.Exists(foreign) {
		return foreign, nil
	}
	return path + base.Extensions[0], nil
}
