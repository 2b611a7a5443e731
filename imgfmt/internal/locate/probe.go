package locate

import (
	"os"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Probe is what can be learnt of a file without locking it or opening its
// extents. Where only the identity is unreadable, both FileFormat and Err are set.
type Probe struct {
	layer.Identity
	FileFormat string
	File       hostfs.ID
	FileBytes  int64
	Err        error
}

// Probe looks at the file at a resolved path, once.
func (f *Finder) Probe(path string) *Probe {
	key := Source{Path: path}
	if f.probes[key] == nil {
		files := glance{finder: f, image: path}
		defer files.close()
		p := &Probe{}
		whole, d, err := files.detect()
		if len(files.open) > 0 {
			p.File, p.FileBytes = files.ids[0], files.open[0].Size()
		}
		if p.Err = err; err == nil {
			p.identify(whole, f.unlessContinued(path, whole, d))
		}
		f.probes[key] = p
	}
	return f.probes[key]
}

// unlessContinued returns the format that was detected, unless that is raw and
// the disk goes on in other files.
func (f *Finder) unlessContinued(path string, file hostfs.File, detected *layer.Driver) *layer.Driver {
	for _, d := range formats.All {
		beside := func(name string) (int64, bool) {
			part, _, err := f.admitPart(path, []string{name})
			if err != nil {
				return 0, false
			}
			// Not a Probe, which links between the files could send round in a circle.
			files := glance{finder: f, image: part}
			defer files.close()
			whole, format, err := files.detect()
			if err != nil || format != d {
				return 0, false
			}
			return whole.Size(), true
		}
		if detected.Name == formats.Raw && d.ContinuesRaw != nil && d.ContinuesRaw(file, beside) {
			return d
		}
	}
	return detected
}

func (p *Probe) identify(file hostfs.File, d *layer.Driver) {
	if p.FileFormat = d.Name; d.Identify != nil {
		p.Identity, p.Err = d.Identify(file)
	}
}

// listParts returns the names that an image has for its files, as far as they
// can be read. They are not kept, since every file in a folder may list tens of
// thousands.
func (f *Finder) listParts(image string) (parts layer.Parts) {
	files := glance{finder: f, image: image}
	defer files.close()
	if whole, d, err := files.detect(); err == nil && d.ListParts != nil {
		parts, _ = d.ListParts(whole) // an unreadable image names nothing
	}
	for _, piece := range files.open[min(1, len(files.open)):] {
		parts.Others = append(parts.Others, piece.Name())
	}
	return parts
}

// glance holds an image's file, and any further pieces of it, for a moment.
type glance struct {
	finder *Finder
	image  string
	open   []hostfs.File
	ids    []hostfs.ID // of open
}

// detect returns the whole of the image's file, and its format.
func (g *glance) detect() (hostfs.File, *layer.Driver, error) {
	file, err := g.openPath(g.image)
	if err != nil {
		return nil, nil, err
	}
	env := layer.Env{Salvage: g.finder.opts.Salvage, Warn: g.finder.warn, OpenFile: g.openPiece}
	if file, err = formats.Join(file, env); err != nil {
		return nil, nil, err
	}
	d, err := formats.Detect(file)
	return file, d, err
}

func (g *glance) openPiece(_ bool, spellings ...string) (hostfs.File, error) {
	path, _, err := g.finder.admitPart(g.image, spellings)
	if err != nil {
		return nil, err
	}
	return g.openPath(path)
}

func (g *glance) openPath(path string) (hostfs.File, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return nil, HostError(path, err)
	}
	if i := slices.Index(g.ids, hostfs.IDOf(info)); i >= 0 {
		return g.open[i], nil
	}
	file, err := hostfs.Open(path, false)
	if err != nil {
		return nil, HostError(path, err)
	}
	g.open, g.ids = append(g.open, file), append(g.ids, hostfs.IDOf(info))
	return file, nil
}

func (g *glance) close() {
	for _, file := range g.open {
		_ = file.Close() // it was only read
	}
}
