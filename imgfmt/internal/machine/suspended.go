package machine

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// SuspendedOn returns the definition, beside an image, of a suspended machine
// that will resume on that image, or "" if there is none.
func SuspendedOn(image string, opts locate.Options) string {
	opts.Format = "" // it is the image's, and not the definition's
	s, err := newSearch(Options{Options: opts})
	if err != nil {
		return ""
	}
	for _, path := range s.definitionsBeside(image) {
		d, err := s.read(path, func(error) {})
		if err == nil && d.Suspended && slices.ContainsFunc(s.findFiles(path, d.Disks), func(file foundFile) bool { return file.path == image }) {
			return path
		}
	}
	return ""
}
