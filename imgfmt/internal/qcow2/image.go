package qcow2

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// image is what the present state of a disk shares with its snapshots.
type image struct {
	*header
	cache *blockcache.Cache

	// data holds the data clusters. It is nil if dataLost says why.
	data     hostfs.File
	dataLost error

	l2Slices   layer.Pages // numbered by their place in the file
	grainOwner uint64      // of the inflated clusters in the cache

	snapshots     []snapshot
	snapshotTable layer.Span
	// faults are those that did not stop the opening.
	faults []error
}

func open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	h, err := readHeader(f)
	if err != nil {
		return nil, err
	}
	im := &image{header: h, cache: env.Cache, data: f, l2Slices: layer.NewPages(env.Cache, f), grainOwner: blockcache.NewOwner()}
	if h.has(corrupt) {
		im.faults = append(im.faults, layer.ErrorAt(f, incompatibleAt, "QEMU has marked the image corrupt, so what is read may be wrong").
			Advise("see diskfuse check, and mend a copy with qemu-img check -r all"))
	}
	if h.has(externalDataFile) {
		if err := im.openDataFile(env); err != nil {
			return nil, err
		}
	}
	if err := im.readSnapshots(); layer.FromHost(err) {
		return nil, err
	} else if err != nil {
		im.faults = append(im.faults, err)
	}
	for _, fault := range im.faults {
		env.Warn(fault)
	}

	info := im.describe()
	for _, s := range im.snapshots {
		info.Snapshots = append(info.Snapshots, layer.Snapshot{Name: s.name, Created: s.created, Open: func() (layer.Layer, error) { return im.openSnapshot(s) }})
		info.Properties = append(info.Properties, layer.Property{Name: "snapshot", Value: s.name + ", taken " + s.created.Format(time.RFC3339)})
	}
	return im.newState(h.activeL1(), info), nil
}

func (im *image) openDataFile(env layer.Env) error {
	data, err := env.OpenFile(false, im.dataFileName)
	switch {
	case err == nil && data == im.file:
		return layer.Errorf(im.file.Name(), "the image names itself as its data file").Advise("give it back its own name, and put the data file beside it")
	case err == nil:
		im.data = data
	case env.Salvage && errors.Is(err, fs.ErrNotExist):
		im.data, im.dataLost, im.faults = nil, err, append(im.faults, err)
	default:
		return err
	}
	return nil
}

func (im *image) describe() layer.Info {
	info := layer.Info{
		Identity: im.identity(), Type: fmt.Sprint("version ", im.Version), UnitSize: im.clusterBytes(),
		Unclean: im.has(dirty), ReadOnly: "diskfuse does not write qcow2",
	}
	add := func(present bool, name, value string) {
		if present {
			info.Properties = append(info.Properties, layer.Property{Name: name, Value: value})
		}
	}
	add(true, "compression type", im.compression.name())
	add(true, "refcount bits", strconv.Itoa(1<<im.RefcountOrder))
	add(im.has(extendedL2), "extended L2", "yes")
	add(im.has(corrupt), "corrupt", "yes")
	add(im.has(externalDataFile), "data file", im.dataFileName)
	add(im.backingName != "" && im.backingFormat != "", "backing format", im.backingFormat)
	return info
}

// eachEntry calls fn with the index and value of each 64-bit entry of a table
// that is in the file and is not 0. Holes in the file cost it no time.
func (im *image) eachEntry(table layer.Span, fn func(i int64, entry uint64)) error {
	const stepBytes = 64 << 10
	present := (min(table.End, im.file.Size()) - table.Start) / entryBytes
	buffer := blockcache.NewBuffer(stepBytes)
	defer buffer.Free()
	next := int64(0)
	return hostfs.EachData(im.file, table.Start, present*entryBytes, func(off, length int64) error {
		next = max(next, (off-table.Start)/entryBytes)
		for end := layer.CeilDiv(off+length-table.Start, entryBytes); next < end; {
			raw := buffer.B[:min(stepBytes, (end-next)*entryBytes)]
			if err := layer.Read(im.file, raw, table.Start+next*entryBytes); err != nil {
				return err
			}
			for ; len(raw) > 0; raw, next = raw[entryBytes:], next+1 {
				if entry := be.Uint64(raw); entry != 0 {
					fn(next, entry)
				}
			}
		}
		return nil
	})
}

// clusterAt returns the span of the cluster that starts at off in the file.
func (im *image) clusterAt(off int64) layer.Span {
	return layer.Span{Start: off, End: off + im.clusterBytes()}
}
