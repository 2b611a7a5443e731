package lvm

import (
	"fmt"
	"iter"
	"slices"
	"sort"
)

// Volume is a logical volume. It never changes, and maps only to bytes inside
// its devices.
type Volume struct {
	Group, Name, UUID string
	Size              int64
	Devices           []int // indexes into the devices given to Scan, ascending

	// ReadOnly is set where LVM forbids writes, and for the origin of a
	// snapshot, which a write made without LVM would silently change too.
	ReadOnly bool

	segments []segment
}

// newVolume binds a volume's metadata to devices.
func newVolume(g *group, lv logicalVolume, byID map[string]*physicalVolume) (*Volume, error) {
	if lv.fault != nil {
		return nil, lv.fault
	}
	v := &Volume{Group: g.name, Name: lv.name, UUID: lv.id, ReadOnly: lv.readOnly}
	for _, s := range lv.segments {
		s.stripes = slices.Clone(s.stripes)
		for i := range s.stripes {
			id := s.stripes[i].pvID
			pv := byID[id]
			if pv == nil {
				return nil, fmt.Errorf("its physical volume %q is missing; give all the disks of the group", dashed(id))
			}
			// Even the extents that fit are in doubt: the first member of a
			// striped RAID array looks just like this.
			if need := g.pvs[id].offset + g.pvs[id].size; pv.Size < need {
				return nil, fmt.Errorf("%s is too small, with %d of its physical volume's %d bytes; check that the image and its partition are whole", pv.Name, pv.Size, need)
			}
			s.stripes[i].device = pv.index
			v.Devices = append(v.Devices, pv.index)
		}
		v.appendSegment(s)
	}
	slices.Sort(v.Devices)
	v.Devices = slices.Compact(v.Devices)
	return v, nil
}

// Mapping returns a text that is equal for two volumes only if they map alike.
func (v *Volume) Mapping() string { return fmt.Sprint(v.segments) }

// dashed writes a 32-byte identifier as the LVM tools do.
func dashed(id string) string {
	return fmt.Sprintf("%s-%s-%s-%s-%s-%s-%s", id[:6], id[6:10], id[10:14], id[14:18], id[18:22], id[22:26], id[26:])
}

// appendSegment joins linear segments that are neighbours on their device.
func (v *Volume) appendSegment(s segment) {
	v.Size += s.size
	if n := len(v.segments); n > 0 && len(s.stripes) == 1 {
		last, next := &v.segments[n-1], s.stripes[0]
		if len(last.stripes) == 1 && last.stripes[0].device == next.device && last.stripes[0].offset+last.size == next.offset {
			last.size += s.size
			return
		}
	}
	v.segments = append(v.segments, s)
}

// Locate returns the contiguous piece of a device that holds the volume's
// bytes from off, where 0 <= off < Size. It does not allocate.
func (v *Volume) Locate(off int64) (device int, deviceOff, length int64) {
	s := &v.segments[sort.Search(len(v.segments), func(i int) bool { return v.segments[i].offset > off })-1]
	off -= s.offset
	count := int64(len(s.stripes))
	if count == 1 {
		return s.stripes[0].device, s.stripes[0].offset + off, s.size - off
	}
	chunk, within := off/s.chunkBytes, off%s.chunkBytes
	stripe := &s.stripes[chunk%count]
	return stripe.device, stripe.offset + chunk/count*s.chunkBytes + within, s.chunkBytes - within
}

// Covering yields ranges of the volume, as offset and length, that together
// cover every byte that it stores in a range of a device. In a striped segment
// they take in the other stripes' chunks that lie between.
func (v *Volume) Covering(device int, deviceOff, length int64) iter.Seq2[int64, int64] {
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

// volumeOffset is the inverse of Locate, for the byte at off in one stripe.
func (s *segment) volumeOffset(stripe int, off int64) int64 {
	count := int64(len(s.stripes))
	if count == 1 {
		return s.offset + off
	}
	return s.offset + (off/s.chunkBytes*count+int64(stripe))*s.chunkBytes + off%s.chunkBytes
}
