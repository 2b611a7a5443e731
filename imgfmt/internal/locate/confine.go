package locate

import (
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

func within(dir, path string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// inFolder reports whether a path is in the folder of an image that lies in dir.
// An image on a device has none, as /dev/shm and /dev/hugepages hold others' files.
func inFolder(dir, path string) bool { return dir != "/dev" && within(dir, path) }

func (f *Finder) isAllowed(path string) bool {
	return slices.ContainsFunc(f.allowed, func(dir string) bool { return within(dir, path) })
}

// mayUse decides whether an image in dir may use the file at a resolved path.
func (f *Finder) mayUse(dir, path string) *layer.Error {
	if f.isAllowed(path) {
		return nil
	}
	cause := "the image names this file, which lies outside its folder"
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeDevice != 0 {
		cause = "the image names this device"
	} else if inFolder(dir, path) {
		return nil
	}
	return layer.Errorf(path, "%s", cause).Advise("if you trust the image, pass --allow-path " + ShellWord(path)).Wrap(fs.ErrPermission)
}
