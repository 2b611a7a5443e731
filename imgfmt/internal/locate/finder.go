// Package locate finds the files of a chain, and decides which of them an image
// may use. It reads headers, but locks nothing and keeps nothing open.
//
// A [Finder] answers five questions:
//
//	NamedImage  which image does the user mean by this path?
//	PartsOf     where are the extents that this image names?
//	Parent      which file is the next layer down?
//	Children    which images were made from this one?
//	NamedBy     where is the disk that this machine's definition names?
//
// Images are untrusted, and record paths as other machines spell them. A part
// must lie in its image's folder. A parent may lie elsewhere only if it has the
// identity that its child records. [Options] allow more, or less.
package locate

import (
	"cmp"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Options say where the files of a chain may be.
type Options struct {
	// Format skips the detection of the image that the user names.
	Format string
	// Parents are files to try as ancestors before any search.
	Parents []string
	// AllowPaths may be used although they lie outside the image's folder.
	AllowPaths []string
	// Confine forbids a parent outside that folder, unless the above name it.
	Confine bool
	// Salvage accepts a lone piece of an image, or a parent that has changed.
	Salvage bool
	// Seen, if set, is shared by finders that follow one another with the same options.
	Seen *Seen
}

// Seen is the folders and files that finders have looked at.
type Seen struct {
	folders map[string]*folder
	probes  map[Source]*Probe // with no Format in the key
}

// NewSeen returns a record of nothing.
func NewSeen() *Seen {
	return &Seen{folders: make(map[string]*folder), probes: make(map[Source]*Probe)}
}

// Finder finds the files of one chain. It remembers the folders and files that
// it has looked at, so it is for one goroutine and a short time.
type Finder struct {
	opts Options
	warn func(error)

	allowed []string // AllowPaths, resolved
	given   []givenParent

	*Seen
	claims map[string]claim // by resolved path
	// partsNamed counts over the whole chain.
	partsNamed int
}

// NewFinder returns a finder that tells warn of each guess that it makes.
func NewFinder(opts Options, warn func(error)) (*Finder, error) {
	f := &Finder{opts: opts, warn: warn, Seen: cmp.Or(opts.Seen, NewSeen()), claims: make(map[string]claim)}
	for _, given := range opts.AllowPaths {
		path, err := Resolve(given)
		if err != nil {
			return nil, HostError(given, err)
		}
		f.allowed = append(f.allowed, path)
	}
	for _, given := range opts.Parents {
		path, err := Resolve(given)
		if err != nil {
			return nil, HostError(given, err)
		}
		f.given = append(f.given, givenParent{path: f.survivorOf(path)})
	}
	return f, nil
}

func (f *Finder) warnf(file, format string, args ...any) { f.warn(layer.Errorf(file, format, args...)) }
