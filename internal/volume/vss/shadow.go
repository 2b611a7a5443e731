package vss

import (
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// overlaySectorBytes is what a bit of an overlay stands for.
	overlaySectorBytes = 512
	// maxBitmapRunBytes bounds one look at the bitmaps, since the second may cut short what the first found.
	maxBitmapRunBytes = 16 << 20
)

// shadow maps one shadow copy.
type shadow struct {
	live   *volume.Volume
	stores []*store // its own, then the newer ones
	// bitmaps say which blocks were free, and so are not kept. Windows leaves their
	// content undefined. As in libvshadow, so that hashes agree, they are zeros in
	// the newest copy, and in the others whatever came later.
	bitmaps []*bitmap
}

func newShadow(live *volume.Volume, stores []*store, volumeBytes int64, cache *blockcache.Cache) *shadow {
	s := &shadow{live: live, stores: stores}
	if own := stores[0]; len(stores) == 1 && own.BitmapAt != 0 {
		s.bitmaps = append(s.bitmaps, newBitmap(own.on, own.BitmapAt, volumeBytes, cache))
		if own.PreviousBitmapAt != 0 {
			s.bitmaps = append(s.bitmaps, newBitmap(own.on, own.PreviousBitmapAt, volumeBytes, cache))
		}
	}
	return s
}

func (s *shadow) Map(off, length int64) (rangemap.Run, error) {
	own, err := s.stores[0].index()
	if err != nil {
		return rangemap.Run{}, err
	}
	within := off % blockBytes
	o, length := lookUp(own.overlays, func(o overlay) uint32 { return o.block }, off, length)
	if o != nil {
		var covered bool
		if covered, length = o.covers(within, length); covered {
			return rangemap.At(s.stores[0].on, int64(o.to)*blockBytes+within, length), nil
		}
	}
	forwarded := false
	for _, st := range s.stores {
		x, err := st.index()
		if err != nil {
			return rangemap.Run{}, err
		}
		var c *change
		if c, length = lookUp(x.changes, func(c change) uint32 { return c.block }, off, length); c == nil {
			continue
		}
		if off, forwarded = int64(c.to)*blockBytes+within, true; !c.forwards() {
			return rangemap.At(st.on, off, length), nil
		}
	}
	if forwarded || len(s.bitmaps) == 0 {
		return rangemap.At(s.live, off, length), nil
	}
	return s.unchanged(own, off, length)
}

// unchanged maps a range that the newest store has not saved.
func (s *shadow) unchanged(own *index, off, length int64) (run rangemap.Run, err error) {
	target, length := lookUp(own.targets, func(block uint32) uint32 { return block }, off, min(length, maxBitmapRunBytes))
	free := target == nil
	for i := 0; free && i < len(s.bitmaps); i++ {
		if free, length, err = s.bitmaps[i].free(off, length); err != nil {
			return run, err
		}
	}
	if free {
		return rangemap.Hole(length), nil
	}
	return rangemap.At(s.live, off, length), nil
}

// covers reports whether the overlay has a byte of its block, and for how many of length bytes that holds.
func (o *overlay) covers(within, length int64) (covered bool, same int64) {
	rest := o.sectors >> (within / overlaySectorBytes)
	if covered = rest&1 != 0; covered {
		rest = ^rest
	}
	return covered, min(length, int64(bits.TrailingZeros32(rest))*overlaySectorBytes-within%overlaySectorBytes)
}
