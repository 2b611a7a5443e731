package lvm

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

const (
	raidMagic = 0x64526d44 // "DmRd"
	// With raidExtended, the superblock goes on after ChunkSectors.
	raidExtended  = 1
	raidReshaping = 1
	// raidComplete is the value of a sector up to which something is done, once all is.
	raidComplete = math.MaxUint64
)

// raidSuperblock starts the metadata volume that goes with each image of a RAID volume.
type raidSuperblock struct {
	Magic, Features   uint32
	Images, Position  uint32
	Events            uint64
	Failed            uint64 // a bit for each of the first 64 images
	RecoveredToSector uint64
	ResyncedToSector  uint64
	Level             int32
	Layout            uint32
	ChunkSectors      uint32
	Extension         raidExtension
}

type raidExtension struct {
	Flags        uint32
	_            [24]byte
	_            uint64
	DataSector   uint64
	_            [16]byte
	MoreFailed   [3]uint64
	Incompatible uint32
}

func (sb *raidSuperblock) hasFailed(position int) bool {
	words := append([]uint64{sb.Failed}, sb.Extension.MoreFailed[:]...)
	return words[position/64]>>(position%64)&1 != 0
}

// raidImage is one member of a RAID volume, unless err says why it cannot be used.
type raidImage struct {
	data *built
	raidSuperblock
	err error
}

func isRAID(segmentType string) bool { return strings.HasPrefix(segmentType, "raid") }

// spareBytes returns how much of a segment's size is only room that a reshape
// has added to each image with data.
func spareBytes(text *section, extentBytes int64) int64 {
	dataImages := int64(len(text.list("raids")) / 2)
	if level := strings.TrimPrefix(text.segmentType(), "raid"); strings.HasPrefix(level, "6") {
		dataImages -= 2
	} else if level != "10" {
		dataImages--
	}
	return max(scale(dataImages, scale(text.number("reshape_count"), extentBytes)), 0)
}

// raid maps a segment of one of the RAID types, which run on the MD driver.
func (b *builder) raid(v *built, s segment) (rangemap.Mapper, error) {
	v.detail("type", s.text.segmentType())
	if strings.HasPrefix(s.text.segmentType(), "raid0") {
		return b.raid0(v, s)
	}
	names := s.text.list("raids")
	if len(names) == 0 || len(names)%2 != 0 || len(names)/2 > raid.MaxMembers {
		return nil, malformed("a wrong list of RAID images")
	}
	var images []*raidImage
	for pair := range slices.Chunk(names, 2) {
		images = append(images, b.readImage(v, pair[0], pair[1], len(images)))
	}
	present := slices.DeleteFunc(slices.Clone(images), func(image *raidImage) bool { return image.err != nil })
	if len(present) == 0 {
		return nil, images[0].err
	}
	newest := slices.MaxFunc(present, func(a, b *raidImage) int { return cmp.Compare(a.Events, b.Events) })
	array, err := newest.array(images)
	if err != nil {
		return nil, err
	}
	var lack error
	for _, image := range images {
		lack = cmp.Or(lack, image.err)
	}
	array.Salvaged, array.Dirty = b.salvaged, newest.ResyncedToSector != raidComplete
	view, err := array.View()
	if errors.Is(err, raid.ErrTooFew) {
		return nil, lack
	} else if err != nil {
		return nil, err
	}
	if lack != nil {
		b.warn("%s is read degraded: %v", b.what(v.lv), lack)
		if array.Level.HasParity() && array.Dirty {
			b.warn("%s is both dirty and degraded, so what is computed from parity may be wrong in stripes that were being written", b.what(v.lv))
		}
	}
	return s.fittedTo(view)
}

// fittedTo returns an array's view as the segment's map, if it covers all of that.
func (s segment) fittedTo(array *rangemap.View) (rangemap.Mapper, error) {
	if array.Size() < s.size {
		return nil, malformed("a RAID volume that is larger than its images")
	}
	return array, nil
}

func (b *builder) readImage(v *built, metadataName, dataName string, position int) *raidImage {
	image := &raidImage{}
	metadata, err := b.use(v, metadataName)
	if err == nil {
		image.data, err = b.use(v, dataName)
	}
	raw := make([]byte, sectorBytes)
	if err == nil {
		err = rangemap.ReadFull(metadata, raw, 0)
	}
	_, _ = binary.Decode(raw, le, &image.raidSuperblock) // fits a sector
	if image.Features&raidExtended == 0 {
		image.Extension = raidExtension{}
	}
	switch {
	case err != nil:
		image.err = err
	case image.Magic != raidMagic:
		image.err = fmt.Errorf("its image %d has no RAID superblock; let LVM activate the volume once", position)
	case image.data.lv.rebuild || image.RecoveredToSector != raidComplete:
		image.err = fmt.Errorf("its image %d was still being rebuilt", position)
	}
	return image
}

// array returns what the newest image says of all, and marks those that are stale.
func (newest *raidImage) array(images []*raidImage) (raid.Array, error) {
	a := raid.Array{
		Level: raid.Level(newest.Level), Layout: newest.Layout, ChunkBytes: int64(newest.ChunkSectors) * sectorBytes,
		Members: make([]raid.Member, len(images)), MemberBytes: maxBytes,
	}
	switch {
	case newest.Extension.Flags&raidReshaping != 0:
		return a, errors.New("it is being reshaped, so its data lies in two layouts; let LVM finish that")
	case newest.Extension.Incompatible != 0:
		return a, errors.New("its RAID superblock has unknown features; activate it with LVM on a loop device")
	// Only the images of a mirror can be added, removed or moved up with no new superblock.
	case a.Level != 1 && int(newest.Images) != len(images):
		return a, errors.New("its RAID superblock does not fit its images; let LVM finish any conversion")
	}
	for i, image := range images {
		if image.err != nil {
			continue
		}
		position := int(min(image.Position, raid.MaxMembers))
		if newest.Events-image.Events > 1 || newest.hasFailed(position) || a.Level != 1 && position != i {
			image.err = fmt.Errorf("its image %d is stale; refresh the volume with lvchange", i)
			continue
		}
		start := int64(min(image.Extension.DataSector, maxBytes/sectorBytes)) * sectorBytes
		a.Members[i] = raid.Member{Data: rangemap.Slice(image.data.View, start, image.data.Size()-start), WriteMostly: image.data.lv.writeMostly}
		a.MemberBytes = min(a.MemberBytes, a.Members[i].Data.Size())
	}
	if a.Missing() == len(images) {
		a.MemberBytes = 0
	}
	return a, nil
}

// raid0 maps a volume that is only striped, and so needs no superblocks.
func (b *builder) raid0(v *built, s segment) (rangemap.Mapper, error) {
	names := s.text.list("raid0_lvs")
	for i, name := range s.text.list("raids") {
		if i%2 == 1 { // each comes after its metadata volume
			names = append(slices.Clip(names), name)
		}
	}
	array := raid.Array{ChunkBytes: scale(s.text.number("stripe_size"), sectorBytes)}
	for _, name := range names {
		image, err := b.use(v, name)
		if err != nil {
			return nil, err
		}
		array.Members = append(array.Members, raid.Member{Data: image.View})
	}
	view, err := array.View()
	if err != nil {
		return nil, err
	}
	return s.fittedTo(view)
}
