package chain

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Options say how to find and open a chain. The public package explains them.
type Options struct {
	locate.Options
	Disk string

	Writable bool
	Overlay  string
	Force    bool

	Cache     *blockcache.Cache // required
	Warn      func(error)
	Unpacking func(done, total int64)
	// SuspendedOn, if set, returns the definition of a suspended machine that will resume on an image, or "".
	SuspendedOn func(image string) string

	// WrapFile lets tests put a simulated disk in place of each file.
	WrapFile func(hostfs.File) hostfs.File
	// forRepair opens the top layer for writing, but makes no writer.
	forRepair bool
	archive   *archiveMemo
	batch     *batch
	// These are as in Image.
	snapshot                      SnapshotChoice
	earlier, ofMachine, suspended bool
	// merge, if set, takes the chain, whose first two layers are opened for writing.
	merge *Merge
}

// changesFiles reports whether some file of the chain may be written.
func (o *Options) changesFiles() bool {
	return o.Writable || o.Overlay != "" || o.forRepair || o.merge != nil
}

// Open opens the image at path with its whole chain.
func Open(path string, opts Options) (*Disk, error) {
	switch {
	case opts.Salvage && (opts.Writable || opts.Overlay != ""):
		return nil, layer.Errorf(path, "a salvaged image is read-only").Advise("export it, and write to the copy")
	case opts.earlier && (opts.Writable && opts.Overlay == "" || opts.forRepair):
		return nil, layer.Errorf(path, "a snapshot is read-only").Advise("use --overlay to write on top of it").Wrap(errBadChoice)
	case opts.Format != "" && formats.Named(opts.Format) == nil:
		return nil, layer.Errorf(path, "%q is not a format that diskfuse reads", opts.Format).
			Advise("use " + formats.List(func(d *layer.Driver) string { return d.Name }))
	}
	if opts.batch == nil {
		opts.batch, opts.archive = &batch{overlays: make(map[string]bool)}, newArchiveMemo()
		defer opts.archive.close()
	}
	d := &Disk{shared: &shared{cache: opts.Cache, salvage: opts.Salvage, warned: make(map[string]bool), onWarn: opts.Warn}}
	finder, err := locate.NewFinder(opts.Options, d.warn)
	if err != nil {
		return nil, err
	}
	top, name, err := finder.NamedImage(path)
	if err != nil {
		return nil, err
	}
	b := builder{opts: opts, finder: finder, disk: d, fileWarnings: &fileWarnings{shared: d.shared, folder: top.Dir()}}
	if err := b.build(top, name); err != nil {
		_ = d.closeFiles()
		Unmake(d.made)
		return nil, err
	}
	// This comes last, as the overlays of a disk's states need different names.
	if opts.ofMachine && uuidName.MatchString(d.name) {
		d.name = d.links[len(d.links)-1].Source.Stem()
	}
	return d, nil
}

// uuidName is what VirtualBox calls a child. People know the disk by its base's name.
var uuidName = regexp.MustCompile(`^\{[[:xdigit:]-]{36}\}$`)

// builder stacks on a disk the layers that its finder finds.
type builder struct {
	opts         Options
	finder       *locate.Finder
	disk         *Disk
	fileWarnings *fileWarnings
}

func (b *builder) warnf(file, format string, args ...any) {
	b.disk.warn(layer.Errorf(file, format, args...))
}

func (b *builder) build(top locate.Source, name string) error {
	d, format := b.disk, top.Driver()
	inPlace := b.opts.Writable && b.opts.Overlay == ""
	if inPlace && format.OpenArchive != nil {
		return notInPlace(top, "diskfuse only reads OVA and OVF")
	} else if inPlace && !format.Writes {
		return notInPlace(top, "diskfuse only reads "+format.Title)
	}
	if err := b.addLink(top, inPlace || b.opts.forRepair && format.Writes); err != nil {
		return err
	}
	d.name, d.size = name, d.links[0].size
	if d.links[0].Archive != nil {
		d.name = d.links[0].Source.Stem()
	} else if b.opts.Disk != "" && b.opts.Disk != "1" {
		b.warnf(top.Path, "--disk is ignored, as this is a single disk")
	}
	if err := b.addAncestors(); err != nil {
		return err
	}
	if d.Parent() != nil && d.links[0].Info().Parent.Foreign != "" {
		d.size = min(d.size, d.links[1].size) // a raw base need not end on a sector
	}
	if b.opts.snapshot.Name != "" {
		if err := b.rewind(); err != nil {
			return err
		}
	}
	if b.opts.Salvage {
		d.surveyLosses()
	}
	if b.opts.merge != nil {
		return b.startMerge(b.opts.merge)
	}
	if inPlace {
		return b.startWriting()
	}
	b.warnOfNewerSnapshots()
	if b.opts.Overlay != "" {
		return b.addOverlay()
	}
	return nil
}

// addLink opens a layer and puts it at the bottom of the chain.
func (b *builder) addLink(src locate.Source, write bool) error {
	l, err := b.openLink(src, write || b.opts.merge != nil && len(b.disk.links) < 2 && src.Driver().Writes)
	if err == nil {
		b.disk.links = append(b.disk.links, l)
	}
	return err
}

// warnOfNewerSnapshots warns of the commonest way to examine the wrong state.
func (b *builder) warnOfNewerSnapshots() {
	if b.opts.earlier {
		return
	}
	top := b.disk.links[0]
	overlay, _ := locate.Resolve(b.opts.Overlay)
	children := slices.DeleteFunc(b.finder.Children(top.image(), formats.NamedLikeLink), func(path string) bool {
		return b.opts.Overlay != "" && (path == overlay || filepath.Dir(path) == overlay && strings.Contains(path, overlaySuffix+".")) || b.opts.batch.given[path]
	})
	if len(children) > 0 {
		b.disk.warn(layer.Errorf(top.Source.String(), "this is not the latest state: it has a newer snapshot, %s", strings.Join(children, ", ")).
			Advise("open that to see the disk with its later changes"))
	}
}
