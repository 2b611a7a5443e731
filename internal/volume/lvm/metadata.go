package lvm

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	maxNameBytes = 127     // LVM's own limit
	maxBytes     = 1 << 61 // for any size or offset, so that sums cannot overflow
	maxVolumes   = 1 << 14
)

// group is one version of a volume group's metadata.
type group struct {
	name, id string
	seqno    int64
	pvs      map[string]extentRange // by identifier, without dashes
	lvs      []logicalVolume        // those that a user would see
}

// extentRange is where a physical volume keeps its extents, in bytes.
type extentRange struct{ offset, size int64 }

type logicalVolume struct {
	name, id string
	readOnly bool
	segments []segment
	fault    error // why it cannot be mapped, whatever devices there are
}

// segment is a range of a volume, in bytes.
type segment struct {
	offset, size int64
	chunkBytes   int64 // unused with one stripe
	stripes      []stripe
}

// stripe is where an equal share of a segment starts.
type stripe struct {
	pvID   string
	offset int64
	device *volume.Volume // set in a mapping only
}

func (g *group) lists(pvID string) bool {
	_, ok := g.pvs[pvID]
	return ok
}

// scale returns count units in bytes, or -1 if either is invalid or the
// result too large.
func scale(count, unitBytes int64) int64 {
	if count < 0 || unitBytes <= 0 || count > maxBytes/unitBytes {
		return -1
	}
	return count * unitBytes
}

func validName(name string) bool { return name != "" && len(name) <= maxNameBytes }

// groupParser holds what the text's volumes are relative to.
type groupParser struct {
	group
	extentBytes int64
	pvIDs       map[string]string // by name in the text, such as "pv0"
}

func parseGroup(text string) (*group, error) {
	top, err := parseText(text)
	if err != nil {
		return nil, err
	}
	if len(top.sections) != 1 {
		return nil, errors.New("its text does not describe one group")
	}
	vg := top.sections[0]
	p := groupParser{
		group:       group{name: vg.name, id: vg.text("id"), seqno: vg.number("seqno"), pvs: map[string]extentRange{}},
		extentBytes: scale(vg.number("extent_size"), sectorBytes),
		pvIDs:       map[string]string{},
	}
	if !validName(p.name) || !validName(p.id) || p.seqno < 0 || p.extentBytes <= 0 {
		return nil, errors.New("its group has no valid name, id, seqno or extent_size")
	}
	for _, pv := range vg.children("physical_volumes") {
		id := strings.ReplaceAll(pv.text("id"), "-", "")
		extents := extentRange{scale(pv.number("pe_start"), sectorBytes), scale(pv.number("pe_count"), p.extentBytes)}
		if len(id) != len(pvHeader{}.UUID) || p.lists(id) || p.pvIDs[pv.name] != "" || extents.offset < 0 || extents.size < 0 {
			return nil, fmt.Errorf("its physical volume %.32q is malformed", pv.name)
		}
		p.pvs[id], p.pvIDs[pv.name] = extents, id
	}
	if err := p.parseVolumes(vg.children("logical_volumes")); err != nil {
		return nil, err
	}
	return &p.group, nil
}

func (p *groupParser) parseVolumes(lvs []*section) error {
	if len(lvs) > maxVolumes {
		return fmt.Errorf("it is over the limit of %d volumes", maxVolumes)
	}
	// A snapshot's store and origin both look like plain volumes. A third,
	// internal one ties them together.
	faults, origins, internal := map[string]error{}, map[string]bool{}, map[*section]bool{}
	for _, lv := range lvs {
		for _, s := range lv.sections {
			if segmentType, _, _ := strings.Cut(s.text("type"), "+"); segmentType != "snapshot" {
				continue
			}
			internal[lv], origins[s.text("origin")] = true, true
			faults[cmp.Or(s.text("merging_store"), s.text("cow_store"))] = unsupported("snapshot")
			if s.text("merging_store") != "" {
				faults[s.text("origin")] = errors.New("a snapshot is being merged into it; let LVM finish the merge")
			}
		}
	}
	for _, lv := range lvs {
		status := lv.list("status")
		// Users know a snapshot by its store's name, even where that is hidden.
		if internal[lv] || !slices.Contains(status, "VISIBLE") && faults[lv.name] == nil {
			continue
		}
		volume := logicalVolume{name: lv.name, id: lv.text("id"), fault: faults[lv.name]}
		if !validName(volume.name) || !validName(volume.id) {
			return fmt.Errorf("its volume %.32q has no valid name or id", lv.name)
		}
		// A shared group hides WRITE from old tools under another name.
		writable := slices.Contains(status, "WRITE") || slices.Contains(status, "WRITE_LOCKED") || slices.Contains(lv.list("flags"), "WRITE_LOCKED")
		volume.readOnly = !writable || origins[lv.name]
		if volume.fault == nil {
			volume.segments, volume.fault = p.parseSegments(lv)
		}
		p.lvs = append(p.lvs, volume)
	}
	return nil
}

func unsupported(segmentType string) error {
	return fmt.Errorf("its type is %.32q, and only linear and striped volumes are read; activate it with LVM on a loop device", segmentType)
}

func malformed(what string) error {
	return fmt.Errorf("its metadata has %s; examine the group with vgck", what)
}

// parseSegments returns segments that cover the volume in order, with no gap.
func (p *groupParser) parseSegments(lv *section) ([]segment, error) {
	if len(lv.sections) == 0 || lv.number("segment_count") != int64(len(lv.sections)) {
		return nil, malformed("a wrong segment_count")
	}
	var segments []segment
	for _, s := range lv.sections {
		parsed, err := p.parseSegment(s)
		if err != nil {
			return nil, err
		}
		segments = append(segments, parsed)
	}
	slices.SortFunc(segments, func(a, b segment) int { return cmp.Compare(a.offset, b.offset) })
	var end int64
	for _, s := range segments {
		if s.offset != end {
			return nil, malformed("segments that overlap or leave a gap")
		}
		end += s.size
	}
	return segments, nil
}

func (p *groupParser) parseSegment(s *section) (segment, error) {
	if segmentType := s.text("type"); segmentType != "striped" {
		return segment{}, unsupported(segmentType)
	}
	extents, count, pairs := s.number("extent_count"), s.number("stripe_count"), s.list("stripes")
	parsed := segment{offset: scale(s.number("start_extent"), p.extentBytes), size: scale(extents, p.extentBytes)}
	if parsed.offset < 0 || parsed.size <= 0 {
		return segment{}, malformed("a segment with no valid start or size")
	}
	if count < 1 || count > math.MaxInt32 || int64(len(pairs)) != 2*count || extents%count != 0 {
		return segment{}, malformed("a wrong stripe_count")
	}
	stripeBytes := parsed.size / count
	if count > 1 {
		parsed.chunkBytes = scale(s.number("stripe_size"), sectorBytes)
		if parsed.chunkBytes <= 0 || stripeBytes%parsed.chunkBytes != 0 {
			return segment{}, malformed("a wrong stripe_size")
		}
	}
	for pair := range slices.Chunk(pairs, 2) {
		id, ok := p.pvIDs[pair[0]]
		if !ok {
			return segment{}, fmt.Errorf("it lies on %.32q, which is no physical volume; let LVM finish any pvmove", pair[0])
		}
		off := scale(natural(pair[1]), p.extentBytes)
		if off < 0 || off+stripeBytes > p.pvs[id].size {
			return segment{}, malformed("a segment outside its physical volume")
		}
		parsed.stripes = append(parsed.stripes, stripe{pvID: id, offset: p.pvs[id].offset + off})
	}
	return parsed, nil
}
