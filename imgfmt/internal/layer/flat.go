package layer

import (
	"errors"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

var errFlatHasNoHoles = errors.New("a flat image has nothing to allocate")

// Flat is a layer whose bytes lie in order in one file: a raw image, a fixed
// VHD or a flat extent.
type Flat struct {
	File   hostfs.File
	Offset int64
	Size   int64
}

// Map implements [Layer].
func (l *Flat) Map(off, length int64) Run { return StoredRun(l.File, l.Offset+off, length) }

// Check implements [Layer].
func (l *Flat) Check(c *Checker) {
	if !hostfs.Contains(l.File, l.Offset, l.Size) {
		c.Report(Damage, CutOff(l.File))
	}
}

// The rest implements [Writable].

func (l *Flat) Prepare(int64) error               { return nil }
func (l *Flat) Unit(int64) (Unit, error)          { return Unit{}, errFlatHasNoHoles }
func (l *Flat) Allocate(_, _ int64, _ Fill) error { return errFlatHasNoHoles }
func (l *Flat) Pending() int64                    { return 0 }
func (l *Flat) Commit() error                     { return l.File.Sync() }
func (l *Flat) Finish() error                     { return nil }

// RawFormat names the absence of a format.
const RawFormat = "raw"

// RawExtensions end the names of raw disks.
var RawExtensions = []string{".raw", ".img", ".dd"}

type raw struct {
	Flat
	info Info
}

func (r *raw) Info() *Info { return &r.info }

// OpenRaw returns a layer that is f as it is.
func OpenRaw(f hostfs.File) (Layer, error) {
	if f.Size() > MaxDiskBytes {
		return nil, TooLarge(f.Name())
	}
	return &raw{Flat{File: f, Size: f.Size()}, Info{Identity: Identity{Format: RawFormat, Size: f.Size()}, Type: "raw"}}, nil
}

// TooLarge returns the error for a disk past MaxDiskBytes.
func TooLarge(path string) error {
	return Errorf(path, "the disk's size is past the limit of %d TiB", MaxDiskBytes>>40).
		Advise("no hypervisor makes such a disk, so " + AdviceCopy)
}
