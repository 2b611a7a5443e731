package vhd

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const maxSplitFiles = 64

// Evidence is how strongly a file looks like a VHD.
type Evidence uint8

// The degrees of evidence.
const (
	None Evidence = iota
	// Weak is a footer that does not fit. It may be guest data.
	Weak
	// Likely is a sparse disk's footer, at either end. Another format's header outranks it.
	Likely
	// Certain is a fixed footer that fits the file. It outranks any header.
	Certain
)

// Detect looks at both ends of f.
func Detect(f hostfs.File) (Evidence, error) {
	found, err := readFooters(f)
	switch {
	case err != nil || found.head == nil && found.tail == nil:
		return None, err
	case found.fixed():
		return Certain, nil
	case found.head != nil:
		return Likely, nil
	case found.tail.sparse():
		if _, err := readHeader(f, found.tail); err == nil {
			return Likely, nil
		}
	}
	return Weak, nil
}

// Join returns the whole of a split image whose first file is f, or else f.
func Join(f hostfs.File, env layer.Env) (hostfs.File, error) {
	name := filepath.Base(f.Name())
	if !strings.EqualFold(filepath.Ext(name), ".vhd") {
		return f, nil
	}
	whole := func(f hostfs.File) (bool, footers, error) {
		found, err := readFooters(f)
		return found.fixed() || found.paired(), found, err
	}
	if done, _, err := whole(f); done || err != nil {
		return f, err
	}
	parts := []hostfs.File{f}
	var missing error
	for n := 1; n <= maxSplitFiles; n++ {
		stem := name[:len(name)-3]
		part, err := env.OpenFile(env.Writable, fmt.Sprintf("%sv%02d", stem, n), fmt.Sprintf("%sV%02d", stem, n))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			if missing == nil {
				missing = err
			}
		case err != nil:
			return nil, err
		case missing == nil:
			parts = append(parts, part)
		case !env.Salvage: // a later part is there
			return nil, missing
		}
	}
	if len(parts) == 1 {
		return f, nil
	}
	joined := hostfs.Join(f.Name(), parts...)
	_, found, err := whole(joined)
	if err == nil && found.tail == nil && found.head == nil && missing != nil {
		return nil, missing
	}
	if err != nil || !shifted(joined) {
		return joined, err
	}
	// All files but the last were made alike, so the first that is shorter is the one.
	longest := slices.MaxFunc(parts[:len(parts)-1], func(a, b hostfs.File) int { return cmp.Compare(a.Size(), b.Size()) })
	short := max(0, slices.IndexFunc(parts[:len(parts)-1], func(part hostfs.File) bool { return part.Size() < longest.Size() }))
	problem := layer.Errorf(parts[short].Name(), "the split image's files hold less than its tables need, so this one or a later one is cut off")
	if !env.Salvage {
		return nil, problem.Advise(layer.AdviceSalvage)
	}
	env.Warn(problem)
	return hostfs.Join(f.Name(), parts[:short+1]...), nil
}

// shifted reports whether a sparse image has its footer but not all that comes
// before it. What follows the loss would then be read from the wrong place.
func shifted(joined hostfs.File) bool {
	im, err := readImage(joined)
	if err != nil || im.header == nil || im.tail == nil {
		return false
	}
	return newSparse(im, &layer.Env{Cache: blockcache.New(1 << 20)}).overrun()
}

// image is a VHD's footers and header, with the best footer chosen.
type image struct {
	file hostfs.File
	footers
	best   *footer
	header *header // nil for a fixed disk
	info   layer.Info
	warn   func(error) // set by Open
}

func (im *image) Info() *layer.Info { return &im.info }

func readImage(f hostfs.File) (*image, error) {
	found, err := readFooters(f)
	if err != nil {
		return nil, err
	}
	im := &image{file: f, footers: found}
	switch {
	case found.fixed():
		im.head = nil
	case found.head != nil && found.tail != nil && !found.paired() && found.head.sound && found.head.sparse():
		// A damaged footer is still in its place; a sound, foreign one is guest data.
		if found.tail.sound {
			im.tail = nil
		}
	}
	im.best = im.tail
	if im.head != nil && (im.tail == nil || !im.tail.sound && im.head.sound) {
		im.best = im.head
	}
	ft := im.best
	switch {
	case ft == nil:
		return nil, layer.Errorf(f.Name(), "there is no VHD footer at either end of the file").
			Advise("a fixed VHD that has lost its footer opens with --format raw")
	case ft.FileFormatVersion>>16 != 1 && !ft.sound:
		return nil, layer.Malformed(f, ft.offset+12, "the footer has the unknown version %#x", ft.FileFormatVersion)
	case ft.CurrentSize > layer.MaxDiskBytes:
		return nil, layer.TooLarge(f.Name())
	case !ft.sparse() && ft.DiskType != typeFixed:
		return nil, layer.Malformed(f, ft.offset+60, "the footer has the unknown disk type %d", ft.DiskType)
	case !ft.sparse() && ft.CurrentSize > uint64(ft.offset) && !im.countsFooter():
		return nil, layer.ErrorAt(f, ft.offset, "the footer gives a fixed disk of %d bytes, but only %d come before it", ft.CurrentSize, ft.offset).
			Advise("copy the file again, or pass --format raw to read it as it is")
	}
	im.info = ft.info()
	if im.head.hidden() || ft.hidden() {
		im.info.Hazards = append(im.info.Hazards, "Xen has hidden it, as it does the parent of a snapshot")
	}
	if !ft.sparse() {
		im.info.Size = min(im.info.Size, ft.offset)
		return im, nil
	}
	if im.paired() && im.head.UniqueID != ft.UniqueID {
		im.info.FormerID = im.head.UniqueID.id().Value
	}
	if im.header, err = readHeader(f, ft); err != nil {
		return nil, err
	}
	im.info.Type, im.info.UnitSize = Dynamic, int64(im.header.BlockSize)
	if ft.DiskType == typeDifferencing {
		im.info.Type, im.info.Parent = differencing, im.header.parent(f)
		// Xen records an ID of zeros for a parent that is a plain volume.
		if p := im.info.Parent; ft.byXen() && im.header.ParentUniqueID == (uniqueID{}) && len(p.Hints) > 0 {
			p.ByName, p.Format = true, layer.RawFormat
		}
		im.info.Parent.ModifiedExactly = strings.HasPrefix(im.info.Creator, Creator)
	}
	return im, nil
}

func (im *image) knownVersion() bool {
	return im.best.FileFormatVersion>>16 == 1 && (im.header == nil || im.header.HeaderVersion>>16 == 1)
}

// countsFooter reports whether a fixed disk's size is that of its whole file, as
// writers make it that measure the file after they have extended it.
func (im *image) countsFooter() bool {
	size := im.file.Size()
	inOneFile := im.file.Locate(0).Length >= size
	return im.best.sound && im.best.offset > 0 && im.best.CurrentSize == uint64(size) && inOneFile
}

// Identify reads a disk's identity from its footer and header.
func Identify(f hostfs.File) (layer.Identity, error) {
	im, err := readImage(f)
	if err != nil {
		return layer.Identity{}, err
	}
	return im.info.Identity, nil
}

// Open opens the disk in f.
func Open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	im, err := readImage(f)
	if err != nil {
		return nil, err
	}
	im.warn = env.Warn
	for _, fault := range im.faults() {
		env.Warn(fault.Err)
		if fault.Class == layer.Checksum {
			im.info.ReadOnly = "one of its checksums is wrong"
		}
	}
	// No other reader looks at the versions, so writers get them wrong.
	if !im.knownVersion() {
		im.info.ReadOnly = "it has an unknown version"
		env.Warn(layer.Errorf(f.Name(), "its version is unknown; it is read as version 1"))
	}
	if im.header != nil {
		if batmap, _ := im.readBatmap(); batmap != nil && batmap.HasKey == 1 {
			return nil, layer.Errorf(f.Name(), "the disk is encrypted").Advise("export it from Xen first").Wrap(errors.ErrUnsupported)
		}
		return newSparse(im, &env), nil
	}
	if im.countsFooter() {
		im.info.ReadOnly = "its size does not fit its file"
		env.Warn(layer.ErrorAt(f, im.best.offset, "the disk's size counts the footer too; the disk ends before that"))
	}
	if extra := im.best.offset - im.info.Size; extra > 0 {
		env.Warn(layer.ErrorAt(f, im.info.Size, "%d bytes between the disk and its footer are ignored", extra))
	}
	return &fixed{im, layer.Flat{File: f, Size: im.info.Size}}, nil
}

// faults returns what is wrong with the footers and the header. Where there is
// a Cure, writing the best footer to both ends is it.
func (im *image) faults() (faults []layer.Fault) {
	add := func(class layer.Class, off int64, cause, cure string) {
		err := layer.ErrorAt(im.file, off, "%s", cause)
		// Two equal copies show that the writer summed wrongly, and nothing else is amiss.
		certain := im.best.sound || im.paired() && bytes.Equal(im.head.raw, im.tail.raw)
		if im.header == nil || !certain {
			cure = ""
		}
		if cure != "" {
			err.Advice = "diskfuse check --repair mends it"
		}
		faults = append(faults, layer.Fault{Class: class, Err: err, Cure: cure})
	}
	switch {
	case im.tail == nil:
		add(layer.Redundancy, im.file.Size(), "the footer is lost; its copy at the start of the file is used", "restored it from the copy")
	case !im.tail.sound:
		add(layer.Checksum, im.tail.offset, "the footer's checksum is wrong", "rewrote the footer")
	}
	switch {
	case im.header == nil:
		return faults
	case im.head == nil:
		add(layer.Redundancy, 0, "the footer's copy is lost", "restored it from the footer")
	case !im.head.sound:
		add(layer.Checksum, 0, "the checksum of the footer's copy is wrong", "rewrote the copy")
	case im.tail != nil && im.tail.sound && !im.agree():
		add(layer.Redundancy, 0, "the footer and its copy disagree; the footer is used", "rewrote the copy")
	}
	if !im.header.sound {
		add(layer.Checksum, im.header.offset, "the dynamic disk header's checksum is wrong", "")
	}
	return faults
}

// fixed is a disk that is all data up to its footer.
type fixed struct {
	*image
	layer.Flat
}

func (d *fixed) Check(c *layer.Checker) {
	for _, fault := range d.faults() {
		c.Add(fault)
	}
}
