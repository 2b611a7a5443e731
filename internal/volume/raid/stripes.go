package raid

import (
	"errors"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The layouts of RAID 0. They differ only where members are of unequal size, as
// Linux 3.14 changed by mistake which member a zone starts on.
const (
	ZonesUnknown   = 0
	ZonesOriginal  = 1
	ZonesAlternate = 2
)

var errZonesUnknown = errors.New("the array does not record which of Linux's two layouts it has, and they differ in this range")

// usableSizes returns the members' sizes in whole chunks.
func (a Array) usableSizes() (sizes []int64) {
	for _, m := range a.Members {
		sizes = append(sizes, m.Data.Size()-m.Data.Size()%max(a.ChunkBytes, 1))
	}
	return sizes
}

func (a Array) linear() (*rangemap.View, error) {
	if a.Missing() > 0 {
		return nil, ErrTooFew
	}
	starts := []int64{0}
	for i, size := range a.usableSizes() {
		starts = append(starts, starts[i]+size)
	}
	return rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		i := sort.Search(len(starts), func(i int) bool { return starts[i] > off }) - 1
		return a.Members[i].only(off-starts[i], starts[i+1]-off)
	}), starts[len(a.Members)]), nil
}

// zone is a part of a RAID 0 array that is striped over the members that reach so far.
type zone struct {
	start, memberStart int64 // in bytes
	members            []*Member
}

func (a Array) zones() (zones []zone, size int64) {
	sizes := a.usableSizes()
	var memberStart int64
	for _, end := range slices.Compact(slices.Sorted(slices.Values(sizes))) {
		z := zone{start: size, memberStart: memberStart}
		for i := range a.Members {
			if sizes[i] >= end {
				z.members = append(z.members, &a.Members[i])
			}
		}
		if end > 0 {
			zones, size = append(zones, z), size+(end-memberStart)*int64(len(z.members))
		}
		memberStart = end
	}
	return zones, size
}

// ambiguous reports whether the two layouts disagree about the zone.
func (z zone) ambiguous(chunkBytes int64) bool { return z.start/chunkBytes%int64(len(z.members)) != 0 }

// Ambiguous reports whether a part of an array that has a View cannot be read,
// since its layout is [ZonesUnknown].
func (a Array) Ambiguous() bool {
	if a.Level != 0 || a.Layout != ZonesUnknown {
		return false
	}
	zones, _ := a.zones()
	return slices.ContainsFunc(zones, func(z zone) bool { return z.ambiguous(a.ChunkBytes) })
}

func (a Array) striped() (*rangemap.View, error) {
	if a.Missing() > 0 {
		return nil, ErrTooFew
	}
	if a.Layout > ZonesAlternate {
		return nil, a.unknownLayout()
	}
	zones, size := a.zones()
	return rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		z := &zones[sort.Search(len(zones), func(i int) bool { return zones[i].start > off })-1]
		chunk, within, width := (off-z.start)/a.ChunkBytes, off%a.ChunkBytes, int64(len(z.members))
		turn := chunk
		if a.Layout == ZonesOriginal {
			turn = off / a.ChunkBytes
		} else if a.Layout == ZonesUnknown && z.ambiguous(a.ChunkBytes) {
			return rangemap.Run{}, errZonesUnknown
		}
		return z.members[turn%width].only(z.memberStart+chunk/width*a.ChunkBytes+within, a.ChunkBytes-within)
	}), size), nil
}
