// Package chain is an open image with its ancestors. [Open] builds a [Disk] from
// the files that package locate finds, and [Check] looks for faults in one.
//
// Each layer maps a range to a run, and [Disk.Walk] follows the runs down:
//
//	Walk ─┬─ ReadAt      reads stored runs, and inflates grains on all cores
//	      ├─ Borrow      lends the descriptors, for splice
//	      ├─ DataRanges  tells data from holes
//	      └─ WriteAt     copies up what a new unit of the top layer needs
//
// The package knows formats only as a [layer.Driver] and a [layer.Layer].
package chain

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const maxWarnings = 1000

// Disk is an open image with its ancestors. It is safe for concurrent use.
type Disk struct {
	*shared
	links    []*Link // from this disk's top to the base
	name     string
	size     int64
	writer   *writer // nil if the disk is read-only
	ancestor bool    // it borrows another disk's files
}

// shared is what a disk shares with the views of its ancestors.
type shared struct {
	cache *blockcache.Cache
	files []*hostfs.OSFile

	// made holds the overlay and its folder, if opening the disk created them.
	made     []string
	overlaid bool

	salvage bool
	// orphaned says why the last layer's parent is missing from a salvaged chain.
	orphaned error

	mu       sync.Mutex
	warnings []string
	warned   map[string]bool
	onWarn   func(error)
}

func (c *shared) warn(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	text := err.Error()
	if c.warned[text] || len(c.warnings) > maxWarnings {
		return
	}
	if len(c.warnings) == maxWarnings {
		err = fmt.Errorf("warnings after the first %d are left out", maxWarnings)
		text = err.Error()
	}
	c.warned[text] = true
	c.warnings = append(c.warnings, text)
	if c.onWarn != nil {
		c.onWarn(err)
	}
}

// KeepOpen pins every file of the chain.
func (c *shared) KeepOpen() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.files {
		if err := f.Pin(); err != nil {
			return err
		}
	}
	return nil
}

func (c *shared) closeFiles() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Last opened first, so that the top's lock is the last to go.
	for _, f := range slices.Backward(c.files) {
		err = errors.Join(err, f.Close())
	}
	c.files = nil
	return err
}

// Name returns the name of the image, or of an overlay's base.
func (d *Disk) Name() string { return d.name }

// Size returns the size of the virtual disk in bytes.
func (d *Disk) Size() int64 { return d.size }

// Writable reports whether the disk takes writes.
func (d *Disk) Writable() bool { return d.writer != nil }

// Salvaged reports whether what cannot be read reads as zeros.
func (d *Disk) Salvaged() bool { return d.salvage }

// Links returns the layers from the top to the base. The caller must not change them.
func (d *Disk) Links() []*Link { return d.links }

// Paths returns those of all the files that the disk is read from.
func (d *Disk) Paths() (paths []string) {
	for _, l := range d.links {
		for _, f := range l.Files {
			paths = append(paths, f.Name())
		}
	}
	return paths
}

// Sources returns the layers' places from the top to the base, without the overlay that takes the writes.
func (d *Disk) Sources() (sources []locate.Source) {
	for _, l := range d.links {
		sources = append(sources, l.Source)
	}
	if d.overlaid && !d.ancestor {
		return sources[1:]
	}
	return sources
}

// IsSameAs reports whether two disks, opened with the same options, can stand in for each other.
func (d *Disk) IsSameAs(other *Disk) bool {
	return d.name == other.name && d.links[0].Source == other.links[0].Source
}

// Made returns the files and folders that opening the disk created, the outermost first.
func (d *Disk) Made() []string { return d.made }

// Unmake removes files and empty folders, the last first.
func Unmake(made []string) {
	for _, path := range slices.Backward(made) {
		_ = os.Remove(path)
	}
}

// Warnings returns the problems met so far that did not stop the work.
func (d *Disk) Warnings() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.warnings)
}

// Parent returns the disk as it was before its top layer, or nil for a base. It
// is read-only, needs no Close, and is valid until d is closed.
func (d *Disk) Parent() *Disk {
	if len(d.links) == 1 {
		return nil
	}
	return d.view(1)
}

func (d *Disk) view(level int) *Disk {
	top := d.links[level]
	return &Disk{shared: d.shared, links: d.links[level:], name: top.Source.Stem(), size: top.size, ancestor: true}
}

// alone returns the disk as if its top layer had no parent.
func (d *Disk) alone() *Disk {
	return &Disk{shared: d.shared, links: d.links[:1], size: d.size, ancestor: true}
}

// Close commits what was written, marks the image as cleanly closed, and
// releases its files and locks.
func (d *Disk) Close() error {
	if d.ancestor {
		return nil
	}
	var err error
	if d.writer != nil {
		err = d.writer.close()
	}
	return errors.Join(err, d.closeFiles())
}

// Piece is a run with its place in the disk.
type Piece struct {
	layer.Run
	At int64
	// Level is the layer that gave the run. It is len(Links()) for what no layer
	// holds, which is Absent unless a parent is missing.
	Level int
}

// Walk resolves the part of a range that lies inside the disk into pieces, in
// order, until visit returns false. It reports whether visit never did.
func (d *Disk) Walk(off, length int64, visit func(Piece) bool) bool {
	off, length = d.clip(off, length)
	return length == 0 || d.walk(0, off, length, visit)
}

// walk is Walk for the layers from level down.
func (d *Disk) walk(level int, off, length int64, visit func(Piece) bool) bool {
	if level == len(d.links) {
		if d.orphaned != nil {
			return visit(Piece{layer.Unreadable(length, d.orphaned), off, level})
		}
		return visit(Piece{layer.Run{Length: length}, off, level})
	}
	l, end := d.links[level], off+length
	for limit := min(end, l.size); off < limit; {
		run := l.Map(off, limit-off)
		if run.Kind == layer.Compressed && l.lostGrains != nil {
			run = l.markLost(run, off)
		}
		if run.Kind == layer.Absent {
			if !d.walk(level+1, off, run.Length, visit) {
				return false
			}
		} else if !visit(Piece{run, off, level}) {
			return false
		}
		off += run.Length
	}
	// A parent that is smaller than its child hides the older ones' ends too.
	return off >= end || visit(Piece{layer.Run{Length: end - off}, off, len(d.links)})
}

// clip returns the part of a range that lies inside the disk.
func (d *Disk) clip(off, length int64) (int64, int64) {
	if off < 0 || off >= d.size || length <= 0 {
		return 0, 0
	}
	return off, min(length, d.size-off)
}
