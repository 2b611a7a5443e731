package ldm

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// A record starts with a status, flags, its revision and type in one byte, and its size.
const recordHeaderBytes = 8

// The revisions and types of records.
const (
	typeMask = 0x0f

	blankType     = 0x00
	groupType     = 0x05
	volumeType    = 0x51
	componentType = 0x32
	extentType    = 0x33
	diskType      = 0x34
	// binaryDiskType has its GUID as bytes and not as text.
	binaryDiskType = 0x44
)

// The flags that say which optional fields a record has.
const (
	volumeHasID1        = 0x08
	volumeHasID2        = 0x20
	volumeHasSize2      = 0x80
	volumeHasDriveHint  = 0x02
	componentHasStripes = 0x10
	extentHasColumn     = 0x08
)

// The layouts of a component.
const (
	striped      = 1
	concatenated = 2
	raid5        = 3
)

const (
	guidBytes        = 16
	volumeStateBytes = 14
)

// object is what all records have.
type object struct {
	id   uint64
	name string
	// commit is the database's count of commits when the record last changed.
	commit uint64
}

type volumeRecord struct {
	object
	state, guid, driveHint string
	size                   int64
	componentCount         uint64
	components             []*component // those that changed longest ago first
}

// component is one copy of a volume's data.
type component struct {
	object
	state                    string
	layout                   byte
	marks                    uint64 // zero in a healthy volume
	parent                   uint64
	chunkBytes               int64
	columnCount, extentCount uint64
	extents                  []*extent
}

// extent is what the format calls a partition. Its offsets and size are in bytes.
type extent struct {
	object
	marks                  uint64 // zero in a healthy volume
	diskAt, columnAt, size int64
	parent, diskID, column uint64
	disk                   *diskRecord
}

type diskRecord struct {
	object
	guid      string
	usedBytes int64
}

// fields reads a record from front to back. Past a fault it gives zeros.
type fields struct {
	rest        []byte
	sectorBytes int64
	faulty      bool
}

func (f *fields) take(n int) (raw []byte) {
	if n > len(f.rest) {
		f.faulty = true
		return make([]byte, n)
	}
	raw, f.rest = f.rest[:n], f.rest[n:]
	return raw
}

// fixed reads a number of n bytes.
func (f *fields) fixed(n int) (value uint64) {
	f.faulty = f.faulty || n > 8
	for _, b := range f.take(n) {
		value = value<<8 | uint64(b)
	}
	return value
}

// number and text read fields that start with their length.
func (f *fields) number() uint64 { return f.fixed(int(f.fixed(1))) }
func (f *fields) text() string   { return untilNUL(f.take(int(f.fixed(1)))) }

func (f *fields) guid() string {
	g := f.take(guidBytes)
	return fmt.Sprintf("%x-%x-%x-%x-%x", g[:4], g[4:6], g[6:8], g[8:10], g[10:])
}

func (f *fields) inBytes(sectors uint64) int64 {
	f.faulty = f.faulty || sectors > uint64(maxBytes/f.sectorBytes)
	return int64(sectors) * f.sectorBytes
}

func (db *database) addRecord(raw []byte, sectorBytes int64) error {
	flags, recordType, size := raw[2], raw[3], binary.BigEndian.Uint32(raw[4:])
	if recordType&typeMask == blankType {
		return nil
	}
	body := raw[recordHeaderBytes:]
	f := &fields{rest: body[:min(int64(size), int64(len(body)))], sectorBytes: sectorBytes}
	o := object{id: f.number(), name: f.text()}
	switch {
	case recordType == volumeType:
		db.volumes = append(db.volumes, f.volume(o, flags))
	case recordType == componentType:
		db.components = append(db.components, f.component(o, flags))
	case recordType == extentType:
		db.extents = append(db.extents, f.extent(o, flags))
	case recordType == diskType:
		db.disks[o.id] = &diskRecord{object: o, guid: strings.ToLower(f.text())}
	case recordType == binaryDiskType:
		db.disks[o.id] = &diskRecord{object: o, guid: f.guid()}
	case recordType&typeMask == groupType:
		db.groupName = o.name
	default:
		return fmt.Errorf("its record %q has the unknown type %#x", o.name, recordType)
	}
	if f.faulty {
		return fmt.Errorf("its record %q is not valid", o.name)
	}
	return nil
}

func (f *fields) volume(o object, flags byte) *volumeRecord {
	v := &volumeRecord{object: o}
	f.text() // "gen" or "raid5"
	f.text()
	v.state = untilNUL(f.take(volumeStateBytes))
	f.take(1)  // how reads are shared among the components
	f.number() // the volume's number
	f.take(4)  // flags
	v.componentCount, v.commit = f.number(), f.fixed(8)
	f.take(8)
	v.size = f.inBytes(f.number())
	f.take(4 + 1) // the last is a partition type
	v.guid = f.guid()
	for _, optional := range []byte{volumeHasID1, volumeHasID2, volumeHasSize2} {
		if flags&optional != 0 {
			f.text()
		}
	}
	if flags&volumeHasDriveHint != 0 {
		v.driveHint = f.text()
	}
	return v
}

func (f *fields) component(o object, flags byte) *component {
	c := &component{object: o, state: f.text(), layout: byte(f.fixed(1)), marks: f.fixed(4), extentCount: f.number(), columnCount: 1}
	c.commit = f.fixed(8)
	f.take(8)
	c.parent = f.number()
	if flags&componentHasStripes != 0 {
		f.number()
		c.chunkBytes, c.columnCount = f.inBytes(f.number()), f.number()
	}
	if c.layout == concatenated {
		c.columnCount = 1
	}
	return c
}

func (f *fields) extent(o object, flags byte) *extent {
	e := &extent{object: o, marks: f.fixed(4)}
	e.commit = f.fixed(8)
	e.diskAt, e.columnAt, e.size = f.inBytes(f.fixed(8)), f.inBytes(f.fixed(8)), f.inBytes(f.number())
	e.parent, e.diskID = f.number(), f.number()
	if flags&extentHasColumn != 0 {
		e.column = f.number()
	}
	return e
}
