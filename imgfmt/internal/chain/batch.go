package chain

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// Image is a file to open, with what its machine says of it.
type Image struct {
	Path string
	// Format, if it is set, skips detection. Disk is as in Options.
	Format, Disk string
	// Ancestors are tried before any search.
	Ancestors []string
	// Snapshot is the state to go back to, if any.
	Snapshot SnapshotChoice
	// Earlier says that the image was chosen as an earlier state.
	Earlier bool
	// OfMachine says that a definition or a folder led to the image, and not its own name.
	OfMachine bool
	// Suspended says that its machine is.
	Suspended bool
}

// For returns the options that open one image.
func (o Options) For(image Image) Options {
	o.Format, o.Disk, o.Parents = cmp.Or(o.Format, image.Format), image.Disk, slices.Concat(o.Parents, image.Ancestors)
	o.snapshot, o.earlier = image.Snapshot, image.Earlier || image.Snapshot.Name != ""
	o.ofMachine, o.suspended = image.OfMachine, image.Suspended
	return o
}

// batch is what disks that are opened together share.
type batch struct {
	given    map[string]bool // the images' resolved paths
	overlays map[string]bool // the names taken in a folder of overlays
	// lacking says, for each disk that never had a snapshot, that it lacks the chosen one.
	lacking []error
	used    int
}

// EachDisk calls use for each image, or for each disk of one that is an archive.
// What the disks have in common is read, and warned of, only once.
func EachDisk(images []Image, opts Options, use func(path string, opts Options) error) (err error) {
	b := &batch{given: make(map[string]bool), overlays: make(map[string]bool)}
	opts.batch, opts.Seen, opts.Warn = b, locate.NewSeen(), onceEach(opts.Warn)
	for _, image := range images {
		path, _ := locate.Resolve(image.Path) // opening it will report the error
		b.given[path] = true
	}
	if len(images) > 1 && !opts.useOverlayFolder() {
		return oneOverlay(opts.Overlay, len(images))
	}
	for _, image := range images {
		if err := b.eachDiskOf(image.Path, opts.For(image), use); err != nil {
			return err
		}
	}
	if len(b.lacking) > 0 && len(b.lacking) >= b.used {
		return b.lacking[0]
	}
	for _, err := range b.lacking {
		opts.Warn(takenAsItIs(err))
	}
	return nil
}

func (b *batch) eachDiskOf(path string, opts Options, use func(string, Options) error) error {
	opts.archive = newArchiveMemo()
	defer opts.archive.close()
	err := use(path, opts)
	count, several := errors.AsType[severalDisks](err)
	if !several || !opts.useOverlayFolder() {
		b.used++
		return err
	}
	for i := range int(count) {
		opts.Disk = strconv.Itoa(i + 1)
		if err := use(path, opts); err != nil {
			return err
		}
		b.used++
	}
	return nil
}

func onceEach(warn func(error)) func(error) {
	var warned sync.Map
	return func(err error) {
		if _, again := warned.LoadOrStore(err.Error(), true); !again && warn != nil {
			warn(err)
		}
	}
}
