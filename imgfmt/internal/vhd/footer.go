package vhd

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Names of the format, its identifier and its types.
const (
	Format = "vhd"
	kindID = "unique ID"

	Fixed        = "fixed"
	Dynamic      = "dynamic"
	differencing = "differencing"
)

const (
	sector = layer.SectorSize

	footerCookie     = "conectix"
	footerBytes      = 512
	footerChecksumAt = 64

	typeFixed        = 2
	typeDynamic      = 3
	typeDifferencing = 4

	version1 = 0x00010000
	// epoch is 2000-01-01 UTC, from which time stamps count.
	epoch = 946684800
)

type uniqueID [16]byte

func (u uniqueID) id() layer.ID {
	return layer.ID{Kind: kindID, Value: fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])}
}

type diskGeometry struct {
	Cylinders       uint16
	Heads           uint8
	SectorsPerTrack uint8
}

// footerFields is the specification's hard disk footer.
type footerFields struct {
	Cookie             [8]byte
	Features           uint32
	FileFormatVersion  uint32
	DataOffset         uint64
	TimeStamp          uint32
	CreatorApplication [4]byte
	CreatorVersion     uint32
	CreatorHostOS      [4]byte
	OriginalSize       uint64
	CurrentSize        uint64
	DiskGeometry       diskGeometry
	DiskType           uint32
	Checksum           uint32
	UniqueID           uniqueID
	SavedState         uint8
	Hidden             uint8 // Xen's mark for a disk that has children
	_                  [426]byte
}

// footer is one copy of the footer, and its place.
type footer struct {
	footerFields
	raw    []byte
	offset int64
	sound  bool // its checksum is right
}

// checksum is the one's complement of the sum of the bytes outside its own field.
func checksum(raw []byte, fieldAt int) uint32 {
	var sum uint32
	for i, b := range raw {
		if i < fieldAt || i >= fieldAt+4 {
			sum += uint32(b)
		}
	}
	return ^sum
}

// readFooter returns the footer at off, or nil if there is none.
func readFooter(f hostfs.File, off int64) (*footer, error) {
	if !hostfs.Contains(f, off, footerBytes-1) {
		return nil, nil
	}
	ft := &footer{raw: make([]byte, footerBytes), offset: off}
	if err := layer.Read(f, ft.raw[:min(footerBytes, f.Size()-off)], off); err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(ft.raw, []byte(footerCookie)) {
		return nil, nil
	}
	_, err := binary.Decode(ft.raw, be, &ft.footerFields)
	ft.sound = ft.Checksum == checksum(ft.raw, footerChecksumAt) || ft.hiddenWithoutChecksum()
	return ft, err
}

// footers is the two places where a footer may be. Either may be nil.
type footers struct{ head, tail *footer }

func readFooters(f hostfs.File) (found footers, err error) {
	if found.head, err = readFooter(f, 0); err != nil {
		return found, err
	}
	// Virtual PC before 2004 left out the last byte.
	for _, size := range []int64{footerBytes, footerBytes - 1} {
		if found.tail, err = readFooter(f, f.Size()-size); found.tail != nil || err != nil {
			break
		}
	}
	return found, err
}

// fixed reports whether the tail is a fixed disk's footer that fits the file.
// Only that outranks what the file starts with, which is then guest data.
func (p footers) fixed() bool {
	return p.tail != nil && p.tail.DiskType == typeFixed && p.tail.CurrentSize == uint64(p.tail.offset)
}

// paired reports whether the tail closes the sparse image that the head opens.
// One that does not may be guest data at the end of a truncated file.
func (p footers) paired() bool {
	if p.head == nil || p.tail == nil || p.tail.offset == 0 {
		return false
	}
	// Tools that give a disk a new ID may do so in the last footer only.
	renamed := p.tail.footerFields
	renamed.UniqueID, renamed.Checksum = p.head.UniqueID, p.head.Checksum
	return p.head.UniqueID == p.tail.UniqueID || renamed == p.head.footerFields && p.tail.sound && p.head.sound && p.head.TimeStamp != 0
}

// agree reports whether the two copies say the same.
func (p footers) agree() bool {
	if !p.head.byXen() {
		return bytes.Equal(p.head.raw, p.tail.raw)
	}
	// Early Xen tools hid a disk in the first copy only.
	head := p.head.footerFields
	head.Hidden, head.Checksum = p.tail.Hidden, p.tail.Checksum
	return head == p.tail.footerFields
}

func (ft *footer) sparse() bool {
	return ft != nil && (ft.DiskType == typeDynamic || ft.DiskType == typeDifferencing)
}

func timeOf(stamp uint32) time.Time {
	if stamp == 0 {
		return time.Time{}
	}
	return time.Unix(epoch+int64(stamp), 0).UTC()
}

func tag(raw [4]byte) string {
	return strings.ToValidUTF8(strings.TrimRight(string(raw[:]), " \x00"), "\ufffd")
}

func (ft *footer) info() layer.Info {
	g := ft.DiskGeometry
	info := layer.Info{
		Identity:   layer.Identity{Format: Format, Size: int64(ft.CurrentSize), IDs: []layer.ID{ft.UniqueID.id()}},
		Type:       Fixed,
		SectorSize: sector,
		Creator:    fmt.Sprintf("%s %d.%d (%s)", tag(ft.CreatorApplication), ft.CreatorVersion>>16, ft.CreatorVersion&0xffff, tag(ft.CreatorHostOS)),
		Created:    timeOf(ft.TimeStamp),
		Properties: []layer.Property{
			{Name: PropertyGeometry, Value: fmt.Sprintf("%d/%d/%d", g.Cylinders, g.Heads, g.SectorsPerTrack)},
			{Name: "original size", Value: fmt.Sprint(ft.OriginalSize)},
		},
	}
	if ft.SavedState != 0 {
		info.Properties = append(info.Properties, layer.Property{Name: "saved state", Value: "yes"})
		info.Hazards = []string{"its virtual machine is in a saved state, and would resume on a disk that has changed under it"}
	}
	return info
}

// PropertyGeometry names the cylinders, heads and sectors in a layer's properties.
const PropertyGeometry = "geometry"
