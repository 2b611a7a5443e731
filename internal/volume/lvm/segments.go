package lvm

import (
	"fmt"
	"iter"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// mapping is a volume's segments, bound to what they lie on.
type mapping struct {
	size     int64
	segments []segment
}

// mapSegments sets v's map. That is direct if all its segments are on PVs.
func (b *builder) mapSegments(v *built) error {
	if v.lv.fault != nil {
		return v.lv.fault
	}
	m, direct := &mapping{}, true
	for _, s := range v.lv.segments {
		s.stripes = slices.Clone(s.stripes)
		if s.text != nil {
			mapper, err := b.mapperOf(v, s)
			if err != nil {
				return err
			}
			s.stripes, direct = []stripe{{source: rangemap.NewView(mapper, s.size)}}, false
		} else if err := b.bind(v, s.stripes); err != nil {
			return err
		}
		m.appendSegment(s)
	}
	if v.set(m, m.size); !direct {
		v.set(rangemap.MapFunc(m.Map), m.size)
	}
	return nil
}

// bind sets the devices of stripes.
func (b *builder) bind(v *built, stripes []stripe) error {
	for i := range stripes {
		id := stripes[i].pvID
		pv, extents := b.byID[id], b.group.pvs[id]
		if pv == nil {
			return missingError{id, b.group.hints[id], b.isCopy}
		}
		// Even the extents that fit are in doubt: the first member of a
		// striped RAID array looks just like this.
		if need := extents.offset + extents.size; pv.Size() < need {
			return fmt.Errorf("%s is too small, with %d of its physical volume's %d bytes; check that the image and its partition are whole", pv, pv.Size(), need)
		}
		stripes[i].source, v.wasMissing = pv.Volume, v.wasMissing || b.group.hints[id].wasMissing
		v.lieOn(pv.Volume)
	}
	return nil
}

// appendSegment joins linear segments that are neighbours on their device.
func (v *mapping) appendSegment(s segment) {
	v.size += s.size
	if n := len(v.segments); n > 0 && len(s.stripes) == 1 {
		last, next := &v.segments[n-1], s.stripes[0]
		if len(last.stripes) == 1 && last.stripes[0].source == next.source && last.stripes[0].offset+last.size == next.offset {
			last.size += s.size
			return
		}
	}
	v.segments = append(v.segments, s)
}

// Map does not allocate.
func (v *mapping) Map(off, _ int64) (rangemap.Run, error) {
	s := &v.segments[sort.Search(len(v.segments), func(i int) bool { return v.segments[i].offset > off })-1]
	off -= s.offset
	count := int64(len(s.stripes))
	if count == 1 {
		return rangemap.At(s.stripes[0].source, s.stripes[0].offset+off, s.size-off), nil
	}
	chunk, within := off/s.chunkBytes, off%s.chunkBytes
	stripe := &s.stripes[chunk%count]
	return rangemap.At(stripe.source, stripe.offset+chunk/count*s.chunkBytes+within, s.chunkBytes-within), nil
}

// Covering yields ranges of the volume, as offset and length, that together
// cover every byte that it stores in a range of a device. In a striped segment
// they take in the other stripes' chunks that lie between.
func (v *mapping) Covering(device *volume.Volume, deviceOff, length int64) iter.Seq2[int64, int64] {
	return func(yield func(int64, int64) bool) {
		if length <= 0 {
			return
		}
		deviceEnd := deviceOff + min(length, 2*maxBytes-max(deviceOff, 0))
		for i := range v.segments {
			s := &v.segments[i]
			stripeBytes := s.size / int64(len(s.stripes))
			for number, stripe := range s.stripes {
				start, end := max(deviceOff, stripe.offset), min(deviceEnd, stripe.offset+stripeBytes)
				if stripe.source != rangemap.Source(device) || start >= end {
					continue
				}
				first, last := s.volumeOffset(number, start-stripe.offset), s.volumeOffset(number, end-1-stripe.offset)
				if !yield(first, last-first+1) {
					return
				}
			}
		}
	}
}

// volumeOffset is the inverse of Map, for the byte at off in one stripe.
func (s *segment) volumeOffset(stripe int, off int64) int64 {
	count := int64(len(s.stripes))
	if count == 1 {
		return s.offset + off
	}
	return s.offset + (off/s.chunkBytes*count+int64(stripe))*s.chunkBytes + off%s.chunkBytes
}
