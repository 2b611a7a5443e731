package lvm

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	maxNameBytes = 127     // LVM's own limit
	maxBytes     = 1 << 61 // for any size or offset, so that sums cannot overflow
	maxVolumes   = 1 << 14
)

// group is one version of a volume group's metadata.
type group struct {
	name, id    string
	seqno       int64
	extentBytes int64
	pvs         map[string]extentRange // by identifier, without dashes
	hints       map[string]pvHint
	lvs         []*logicalVolume
	byName      map[string]*logicalVolume
}

// pvHint is what LVM last knew of a physical volume's device.
type pvHint struct {
	device     string
	bytes      int64
	wasMissing bool
}

// extentRange is where a physical volume keeps its extents, in bytes.
type extentRange struct{ offset, size int64 }

type logicalVolume struct {
	name, id string
	// visible says that a user would see it, and that it holds data.
	visible     bool
	readOnly    bool
	rebuild     bool // it is an image of a RAID volume that is to be written anew
	writeMostly bool // it is an image of a RAID 1 volume that may lag behind
	segments    []segment
	fault       error // why it cannot be mapped, whatever devices there are
	// frozen and skipped are its own flags: it is read-only, or is not activated at boot.
	frozen, skipped bool

	pool *section // its segment, if it is a thin pool
	// snapshot is the segment of the classic snapshot that shows under this name.
	snapshot *section
	merging  string // the snapshot that is to replace its content
}

// segment is a range of a volume, in bytes.
type segment struct {
	offset, size int64
	chunkBytes   int64 // unused with one stripe
	stripes      []stripe
	// text describes a segment that is built on other volumes, and so has no stripes on PVs.
	text *section
}

// stripe is where an equal share of a segment starts.
type stripe struct {
	pvID   string
	offset int64
	source rangemap.Source // set in a mapping only
}

// identity differs between two volumes unless they are the same one, on the same extents.
func (lv *logicalVolume) identity() string {
	var text strings.Builder
	text.WriteString(lv.id)
	for _, s := range lv.segments {
		if s.text == nil {
			fmt.Fprint(&text, s)
		}
	}
	return text.String()
}

// onOnePV reports whether the volume lies directly on a single PV.
func (lv *logicalVolume) onOnePV() bool {
	for _, s := range lv.segments {
		if s.text != nil || slices.ContainsFunc(s.stripes, func(other stripe) bool { return other.pvID != lv.segments[0].stripes[0].pvID }) {
			return false
		}
	}
	return lv.snapshot == nil
}

// equal reports whether two versions describe the same volumes on the same extents.
func (g *group) equal(other *group) bool {
	return g == other || g.name == other.name && maps.Equal(g.pvs, other.pvs) && reflect.DeepEqual(g.lvs, other.lvs)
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
	pvIDs map[string]string // by name in the text, such as "pv0"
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
		group: group{
			name: vg.name, id: vg.text("id"), seqno: vg.number("seqno"), extentBytes: scale(vg.number("extent_size"), sectorBytes),
			pvs: map[string]extentRange{}, hints: map[string]pvHint{}, byName: map[string]*logicalVolume{},
		},
		pvIDs: map[string]string{},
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
		p.hints[id] = pvHint{pv.text("device"), scale(pv.number("dev_size"), sectorBytes), pv.hasFlag("MISSING")}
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
	for _, text := range lvs {
		lv := &logicalVolume{name: text.name, id: text.text("id"), visible: text.hasFlag("VISIBLE"), rebuild: text.hasFlag("REBUILD")}
		lv.writeMostly = text.hasFlag("WRITEMOSTLY")
		// A shared group hides WRITE from old tools under another name.
		lv.readOnly = !text.hasFlag("WRITE") && !text.hasFlag("WRITE_LOCKED")
		lv.frozen, lv.skipped = lv.readOnly, text.hasFlag("ACTIVATION_SKIP")
		lv.segments, lv.fault = p.parseSegments(text)
		p.lvs, p.byName[lv.name] = append(p.lvs, lv), lv
	}
	for i, text := range lvs {
		for _, s := range text.sections {
			p.relate(p.lvs[i], s)
		}
	}
	for _, lv := range p.lvs {
		if lv.visible && (!validName(lv.name) || !validName(lv.id)) {
			return fmt.Errorf("its volume %.32q has no valid name or id", lv.name)
		}
	}
	return nil
}

// relate records what a segment of lv says about other volumes.
func (p *groupParser) relate(lv *logicalVolume, s *section) {
	named := func(name string) *logicalVolume { return cmp.Or(p.byName[name], &logicalVolume{}) }
	switch s.segmentType() {
	case "thin-pool":
		lv.pool, lv.visible = s, false
	case "thin":
		// A write made without LVM would silently change what is built on it.
		named(s.text("external_origin")).readOnly = true
		named(s.text("merge")).merging = lv.name
	case "snapshot":
		// The store and the origin both look like plain volumes, and this internal
		// one ties them together. Users know the snapshot by the store's name.
		origin, store := named(s.text("origin")), named(storeName(s))
		lv.visible, origin.readOnly, store.visible, store.snapshot = false, true, true, s
		if s.text("merging_store") != "" {
			// A merge that has begun leaves the origin alone neither old nor new.
			store.visible, origin.snapshot, origin.merging = false, s, store.name
		}
	}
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
	extents, count, pairs := s.number("extent_count"), s.number("stripe_count"), s.list("stripes")
	parsed := segment{offset: scale(s.number("start_extent"), p.extentBytes), size: scale(extents, p.extentBytes)}
	if parsed.offset < 0 || parsed.size <= 0 {
		return segment{}, malformed("a segment with no valid start or size")
	}
	if s.text("type") != "striped" {
		parsed.size -= spareBytes(s, p.extentBytes)
		if parsed.size <= 0 {
			return segment{}, malformed("a wrong reshape_count")
		}
		parsed.text = s
		return parsed, nil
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
