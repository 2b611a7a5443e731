// Package vss reads Windows' Volume Shadow Copies.
//
// A header in the volume leads to a catalog, which lists the shadow copies and
// where their stores are. All of it is in blocks of 16 KiB, linked into chains:
//
//	header -> catalog -> | copy 1 | store 1 | copy 2 | store 2 |
//	                                   |
//	                                   +-> block list -> saved blocks
//	                                   +-> bitmaps of the blocks that were free
//
// A store saves a block when it is first overwritten, until a newer store takes
// over. So a block of a shadow copy is in its own store, or else in the first
// newer one that has it, or else still in the volume. A store may lie on another
// volume, whose catalog then has the store's entry.
//
// A scan reads only catalogs. Block lists wait for the first read.
package vss

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Kind is the shadow copies' line in the table of kinds.
var Kind = &volume.Kind{Name: "shadow", Title: "Volume Shadow Copy", Folder: "shadows", Start: func(s *volume.Scan) volume.Finder {
	return &finder{scan: s, stores: map[guid][]storePlace{}, budget: newBudget(maxDescriptors)}
}}

// maxScanEntries bounds the work of matching shadow copies with their stores.
const maxScanEntries = 1 << 14

type finder struct {
	entries int // of all catalogs so far
	scan    *volume.Scan
	waiting []*catalog
	stores  map[guid][]storePlace // of all catalogs
	budget  *budget
}

func (f *finder) Examine(v *volume.Volume) {
	if !f.scan.Shadows {
		return
	}
	c, err := readCatalog(v)
	if err != nil {
		f.scan.WarnAbout(v, "its shadow copies are left out, as their catalog cannot be read: %v", err)
	}
	if c == nil {
		return
	}
	if f.entries += len(c.copies) + len(c.stores); f.entries > maxScanEntries {
		f.scan.Warn("shadow copies and stores past the limit of %d are left out", maxScanEntries)
		return
	}
	f.waiting = append(f.waiting, c)
	for _, place := range c.stores {
		f.stores[place.ID] = append(f.stores[place.ID], place)
	}
}

// Assemble waits for the last call, since any volume may hold another's stores.
func (f *finder) Assemble(lastCall bool) {
	if !lastCall {
		return
	}
	for _, c := range f.waiting {
		f.add(c)
	}
	f.waiting = nil
}

// add makes a volume of each of a catalog's shadow copies.
func (f *finder) add(c *catalog) {
	stores, faults := make([]*store, len(c.copies)), make([]error, len(c.copies))
	var fault error // of the nearest store that is lacking, which all older copies need too
	for i, entry := range slices.Backward(c.copies) {
		if place, err := f.findStore(c, entry.StoreID); err != nil {
			fault = fmt.Errorf("the store of shadow copy %d %w", i+1, err)
		} else {
			stores[i] = newStore(place, f.budget)
		}
		faults[i] = fault
	}
	for i, entry := range c.copies {
		created := entry.created().Format(time.RFC3339)
		spec := volume.Spec{
			Suffix: fmt.Sprint("-shadow", i+1), On: []*volume.Volume{c.on}, Identity: entry.StoreID.String(),
			Past: true, SameFileSystem: true, SectorSize: c.on.SectorSize,
			Details: []volume.Detail{{Name: "created", Value: created}},
			What:    fmt.Sprintf("shadow copy %d of %s, from %s,", i+1, c.on, created),
		}
		if entry.Flags&copyOffline != 0 {
			spec.Details = append(spec.Details, volume.Detail{Name: "state", Value: "offline"})
		}
		if entry.VolumeBytes <= 0 || entry.VolumeBytes > maxVolumeBytes {
			faults[i] = errors.New("its size is not valid")
		}
		if faults[i] != nil {
			f.scan.Fail(spec, faults[i])
			continue
		}
		for _, s := range stores[i:] {
			spec.On = append(spec.On, s.on)
		}
		if own := stores[i].on; own != c.on {
			spec.Details = append(spec.Details, volume.Detail{Name: "store", Value: own.String()})
		}
		spec.UUID, spec.Size = stores[i].copyID(), entry.VolumeBytes
		spec.Map = newShadow(c.on, stores[i:], entry.VolumeBytes, f.scan.Cache)
		f.scan.Add(spec)
	}
}

// findStore returns the one place of a store. A store of another time than the
// volume would give a mix of both times, so a choice between two is refused.
func (f *finder) findStore(c *catalog, id guid) (storePlace, error) {
	places := slices.DeleteFunc(slices.Clone(f.stores[id]), func(p storePlace) bool { return p.on != c.on })
	if len(places) == 0 && c.StorageID == c.VolumeID {
		return storePlace{}, errors.New("is not in the volume's catalog, which is damaged")
	}
	if len(places) == 0 {
		places = slices.Clone(f.stores[id])
	}
	for _, unlikely := range []func(storePlace) bool{
		func(p storePlace) bool { return p.on.Past != c.on.Past },
		func(p storePlace) bool { return !slices.Equal(p.on.WholeDisks(), c.on.WholeDisks()) },
	} {
		if likely := slices.DeleteFunc(slices.Clone(places), unlikely); len(likely) > 0 {
			places = likely
		}
	}
	switch len(places) {
	case 0:
		return storePlace{}, fmt.Errorf("is on another volume, which has the file \"System Volume Information\\{%s}{%s}\"; "+
			"give the disk of that volume too, and its key if it is encrypted", id, signature)
	case 1:
		return places[0], nil
	}
	return storePlace{}, fmt.Errorf("appears twice, on %s and on %s; give one copy of a disk at a time", places[0].on, places[1].on)
}

func olderFirst(a, b copyEntry) int {
	return cmp.Or(cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.Created, b.Created))
}
