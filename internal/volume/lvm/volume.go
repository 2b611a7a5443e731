package lvm

import (
	"fmt"
	"iter"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// mapping is a linear or striped volume, bound to devices.
type mapping struct {
	size     int64
	segments []segment
}

// bind sets the map of spec, and the devices that it lies on.
func bind(spec *volume.Spec, g *group, lv logicalVolume, byID map[string]*physicalVolume) error {
	if lv.fault != nil {
		return lv.fault
	}
	v := &mapping{}
	for _, s := range lv.segments {
		s.stripes = slices.Clone(s.stripes)
		for i := range s.stripes {
			id := s.stripes[i].pvID
			pv := byID[id]
			if pv == nil {
				return fmt.Errorf("its physical volume %q is missing; give all the disks of the group", dashed(id))
			}
			// Even the extents that fit are in doubt: the first member of a
			// striped RAID array looks just like this.
			if need := g.pvs[id].offset + g.pvs[id].size; pv.Size() < need {
				return fmt.Errorf("%s is too small, with %d of its physical volume's %d bytes; check that the image and its partition are whole", pv, pv.Size(), need)
			}
			s.stripes[i].device = pv.Volume
			spec.On = append(spec.On, pv.Volume)
		}
		v.appendSegment(s)
	}
	spec.Map, spec.Size, spec.Identity = v, v.size, fmt.Sprint(lv.segments)
	return nil
}

// dashed writes a 32-byte identifier as the LVM tools do.
func dashed(id string) string {
	return fmt.Sprintf("%s-%s-%s-%s-%s-%s-%s", id[:6], id[6:10], id[10:14], id[14:18], id[18:22], id[22:26], id[26:])
}

// appendSegment joins linear segments that are neighbours on their device.
func (v *mapping) appendSegment(s segment) {
	v.size += s.size
	if n := len(v.segments); n > 0 && len(s.stripes) == 1 {
		last, next := &v.segments[n-1], s.stripes[0]
		if len(last.stripes) == 1 && last.stripes[0].device == next.device && last.stripes[0].offset+last.size == next.offset {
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
		return rangemap.At(s.stripes[0].device, s.stripes[0].offset+off, s.size-off), nil
	}
	chunk, within := off/s.chunkBytes, off%s.chunkBytes
	stripe := &s.stripes[chunk%count]
	return rangemap.At(stripe.device, stripe.offset+chunk/count*s.chunkBytes+within, s.chunkBytes-within), nil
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
				if stripe.device != device || start >= end {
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
