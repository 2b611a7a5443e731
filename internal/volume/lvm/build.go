package lvm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// maxStack is how deeply volumes may be built on each other within a group.
	maxStack = 32
	// maxCost bounds the reads that one read may turn into.
	maxCost = 1 << 12
	// maxLinks bounds the PVs below all of a scan's volumes that are built on others, added up.
	maxLinks = 1 << 20
)

// builder maps the volumes of one version of a group, and those that they are built on.
type builder struct {
	*scanner
	group *group
	byID  map[string]*physicalVolume
	// isCopy says that the group's PVs were given more than once, and byID has only one disk's.
	isCopy bool

	done    map[*logicalVolume]*built
	pending int // volumes that are being built
}

// built is a logical volume as bytes, unless err says why not.
type built struct {
	*rangemap.View
	lv     *logicalVolume
	mapper rangemap.Mapper
	err    error

	on          []*volume.Volume
	stack, cost int
	// wasMissing says that LVM has gone on without one of its PVs.
	wasMissing bool
	details    []volume.Detail
	isSnapshot bool
}

// missingError says that a volume needs a PV which was not given.
type missingError struct {
	id     string
	hint   pvHint
	isCopy bool
}

func (e missingError) Error() string {
	if e.isCopy {
		return "it needs another disk, and a physical volume appears twice, as in a clone or a snapshot; mount one copy at a time"
	}
	var seen string
	if e.hint.device != "" && e.hint.bytes > 0 {
		seen = fmt.Sprintf(" (%s, last seen as %.64q)", printable.Size(e.hint.bytes), e.hint.device)
	}
	return fmt.Sprintf("its physical volume %q is missing%s; give all the disks of the group", dashed(e.id), seen)
}

// dashed writes a 32-byte identifier as the LVM tools do.
func dashed(id string) string {
	return fmt.Sprintf("%s-%s-%s-%s-%s-%s-%s", id[:6], id[6:10], id[10:14], id[14:18], id[18:22], id[22:26], id[26:])
}

var errTooComplex = fmt.Errorf("it is built on volumes past the limits of %d levels and %d in all", maxStack, maxCost)

// build returns a volume as its own segments describe it.
func (b *builder) build(lv *logicalVolume) *built {
	if v := b.done[lv]; v != nil {
		return v
	}
	if b.pending > maxStack {
		return &built{lv: lv, err: errTooComplex}
	}
	// Until it is done, only a volume that is built on itself can see this error.
	v := &built{lv: lv, err: malformed("a volume that is built on itself"), cost: 1}
	b.done[lv] = v
	b.pending++
	v.err = b.mapSegments(v)
	b.pending--
	return v
}

// use returns the volume that v is built on under this name.
func (b *builder) use(v *built, name string) (*built, error) {
	lv := b.group.byName[name]
	if lv == nil {
		return nil, fmt.Errorf("it lies on %.32q, which is no volume of the group; let LVM finish any pvmove", name)
	}
	below := b.build(lv)
	if below.err != nil {
		return nil, below.err
	}
	if v.stack, v.cost = max(v.stack, below.stack+1), v.cost+below.cost; v.stack > maxStack || v.cost > maxCost {
		return nil, errTooComplex
	}
	if b.linkBudget -= len(below.on); b.linkBudget < 0 {
		return nil, fmt.Errorf("the volumes are over the limit of %d uses of physical volumes", maxLinks)
	}
	for _, device := range below.on {
		v.lieOn(device)
	}
	v.wasMissing = v.wasMissing || below.wasMissing
	return below, nil
}

func (v *built) lieOn(device *volume.Volume) {
	if !slices.Contains(v.on, device) {
		v.on = append(v.on, device)
	}
}

func (v *built) set(mapper rangemap.Mapper, size int64) {
	v.mapper, v.View = mapper, rangemap.NewView(mapper, size)
}

func (v *built) detail(name, value string) {
	if value != "" {
		v.details = append(v.details, volume.Detail{Name: name, Value: value})
	}
}

func (b *builder) what(lv *logicalVolume) string {
	return fmt.Sprintf("LVM volume %q", b.group.name+"/"+lv.name)
}

// mapperOf returns the map of a segment that is not on PVs.
func (b *builder) mapperOf(v *built, s segment) (rangemap.Mapper, error) {
	switch segmentType := s.text.segmentType(); {
	case segmentType == "thin":
		return b.thin(v, s.text)
	case segmentType == "mirror":
		return b.mirror(v, s)
	case isRAID(segmentType):
		return b.raid(v, s)
	case segmentType == "zero":
		return rangemap.MapFunc(func(_, length int64) (rangemap.Run, error) { return rangemap.Hole(length), nil }), nil
	}
	return nil, fmt.Errorf("its type is %.32q, which is not read; activate it with LVM on a loop device", s.text.text("type"))
}

// shown returns a volume as LVM shows it, which for a snapshot is not the store of that name.
func (b *builder) shown(lv *logicalVolume) *built {
	if lv.snapshot == nil && lv.merging == "" {
		return b.build(lv)
	}
	v := &built{lv: lv}
	if lv.snapshot != nil {
		v.err = b.snapshot(v, lv.snapshot)
	} else if thin, err := b.use(v, lv.merging); err == nil {
		v.set(thin.mapper, thin.Size())
	} else {
		v.err = err
	}
	if lv.merging != "" && v.err == nil {
		b.warn("%s is shown as it will be once the snapshot %.128q is merged into it", b.what(lv), lv.merging)
	}
	return v
}

// addVolumes gives the scan the volumes that a user would see.
func (b *builder) addVolumes(members []*physicalVolume) {
	var onePerDisk []*volume.Volume
	for _, set := range volume.ByDisk(members, (*physicalVolume).device) {
		onePerDisk = append(onePerDisk, set[0].Volume)
	}
	for _, lv := range b.group.lvs {
		if !lv.visible {
			continue
		}
		v := b.shown(lv)
		spec := volume.Spec{
			Name: b.group.name + "-" + lv.name, UUID: lv.id, Logical: &volume.LogicalName{Group: b.group.name, Volume: lv.name},
			Details: v.details, Past: v.isSnapshot, What: "LVM: " + b.what(lv),
		}
		// A volume of zeros, or one that is left out, still shows beside the group's disks.
		if spec.On = v.on; v.err != nil || len(v.on) == 0 {
			spec.On = onePerDisk
		}
		if v.err == nil {
			spec.Map, spec.Size, spec.ReadOnly, spec.Identity = v.mapper, v.Size(), lv.readOnly, lv.identity()
			b.scan.Add(spec)
			continue
		}
		// A copy says nothing of a volume that lies only on the other disks.
		if _, missing := errors.AsType[missingError](v.err); missing && b.isCopy && lv.onOnePV() {
			continue
		}
		b.scan.Fail(spec, v.err)
	}
}
