package ldm

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	// maxConfigBytes is four times the whole database that Windows makes.
	maxConfigBytes  = 4 << 20
	vblkHeaderBytes = 16
	vmdbMajor       = 4
)

// A change to the database first writes the new records, then commits, and then removes the old.
const (
	vmdbConsistent = 1
	vmdbCommitting = 3

	recordOutgoing = 1
	recordIncoming = 2
)

type tableOfContents struct {
	_       [36]byte
	Regions [2]struct {
		Name            [10]byte
		Sector, Sectors uint64 // from the start of the database
		_               uint64
	}
}

type recordCounts struct {
	Volumes, Components, Extents, Disks uint32
	_                                   [3]uint32
}

type vmdb struct {
	Magic                    [4]byte
	_                        uint32
	VBLKBytes, FirstVBLKAt   uint32
	Status, Major, _         uint16
	GroupName                [31]byte
	_                        [64]byte
	Commits, PendingCommits  uint64
	Counted, CountedIfCommit recordCounts
}

// database is one disk's copy of the description of its group.
type database struct {
	groupName   string
	commits     uint64
	interrupted bool
	volumes     []*volumeRecord
	components  []*component
	extents     []*extent
	disks       map[uint64]*diskRecord // by ID
}

func readDatabase(from io.ReaderAt, h header) (*database, error) {
	for _, off := range h.tocsAt {
		toc, sound := readSealed[tableOfContents](from, h.databaseAt+off, "TOCBLOCK")
		for _, region := range toc.Regions {
			if !sound || untilNUL(region.Name[:]) != "config" || region.Sector > uint64(maxBytes/h.sectorBytes) {
				continue
			}
			if region.Sectors > uint64(maxConfigBytes/h.sectorBytes) {
				return nil, fmt.Errorf("it is larger than the limit of %d bytes", maxConfigBytes)
			}
			config := make([]byte, int64(region.Sectors)*h.sectorBytes)
			if err := rangemap.ReadFull(from, config, h.databaseAt+int64(region.Sector)*h.sectorBytes); err != nil {
				return nil, err
			}
			return parseDatabase(config, h.sectorBytes)
		}
	}
	return nil, errors.New("no copy of its table of contents is sound")
}

func parseDatabase(config []byte, sectorBytes int64) (*database, error) {
	var h vmdb
	if _, err := binary.Decode(config, binary.BigEndian, &h); err != nil || string(h.Magic[:]) != "VMDB" || h.Major != vmdbMajor ||
		h.VBLKBytes < vblkHeaderBytes+recordHeaderBytes || h.VBLKBytes > maxConfigBytes || int64(h.FirstVBLKAt) > int64(len(config)) {
		return nil, errors.New("its VMDB header is not valid")
	}
	db := &database{groupName: untilNUL(h.GroupName[:]), commits: h.Commits, interrupted: h.Status != vmdbConsistent, disks: map[uint64]*diskRecord{}}
	ignored, want := uint16(recordIncoming), h.Counted
	if h.Status == vmdbCommitting {
		ignored, want, db.commits = recordOutgoing, h.CountedIfCommit, h.PendingCommits
	}
	records, err := joinVBLKs(config[h.FirstVBLKAt:], int(h.VBLKBytes))
	if err != nil {
		return nil, err
	}
	for _, raw := range records {
		if binary.BigEndian.Uint16(raw) == ignored {
			continue
		}
		if err := db.addRecord(raw, sectorBytes); err != nil {
			return nil, err
		}
	}
	got := recordCounts{Volumes: uint32(len(db.volumes)), Components: uint32(len(db.components)), Extents: uint32(len(db.extents)), Disks: uint32(len(db.disks))}
	if got != want || db.commits == 0 {
		return nil, errors.New("it does not have the records that its header counts")
	}
	return db, db.link()
}

// joinVBLKs returns the records, each of which has one or more VBLKs in any order.
func joinVBLKs(area []byte, vblkBytes int) (records [][]byte, err error) {
	type fragment struct {
		number, of uint16
		data       []byte
	}
	be, byRecord := binary.BigEndian, map[uint32][]fragment{}
	for raw := range slices.Chunk(area, vblkBytes) {
		if len(raw) == vblkBytes && bytes.HasPrefix(raw, []byte("VBLK")) && be.Uint16(raw[14:]) > 0 {
			id := be.Uint32(raw[8:])
			byRecord[id] = append(byRecord[id], fragment{be.Uint16(raw[12:]), be.Uint16(raw[14:]), raw[vblkHeaderBytes:]})
		}
	}
	for _, id := range slices.Sorted(maps.Keys(byRecord)) {
		fragments := byRecord[id]
		slices.SortFunc(fragments, func(a, b fragment) int { return cmp.Compare(a.number, b.number) })
		var record []byte
		for i, f := range fragments {
			if int(f.number) != i || int(f.of) != len(fragments) {
				return nil, fmt.Errorf("the VBLKs of record %d do not fit together", id)
			}
			record = append(record, f.data...)
		}
		records = append(records, record)
	}
	return records, nil
}

// link gives each record its children, in order.
func (db *database) link() error {
	slices.SortStableFunc(db.volumes, func(a, b *volumeRecord) int { return cmp.Compare(a.id, b.id) })
	slices.SortStableFunc(db.components, func(a, b *component) int { return cmp.Compare(a.commit, b.commit) })
	slices.SortStableFunc(db.extents, func(a, b *extent) int {
		return cmp.Or(cmp.Compare(a.column, b.column), cmp.Compare(a.columnAt, b.columnAt))
	})
	volumes, components := map[uint64]*volumeRecord{}, map[uint64]*component{}
	for _, v := range db.volumes {
		volumes[v.id] = v
	}
	for _, c := range db.components {
		if components[c.id] = c; volumes[c.parent] != nil {
			volumes[c.parent].components = append(volumes[c.parent].components, c)
		}
	}
	for _, e := range db.extents {
		if e.disk = db.disks[e.diskID]; e.disk == nil {
			return fmt.Errorf("its extent %q is on a disk that it does not list", e.name)
		}
		if e.disk.usedBytes = max(e.disk.usedBytes, e.diskAt+e.size); components[e.parent] != nil {
			components[e.parent].extents = append(components[e.parent].extents, e)
		}
	}
	return nil
}

// startingAt returns the volume that has an extent at the start of a range of a
// disk's data, and whether the range holds all of that volume in order.
func (db *database) startingAt(diskGUID string, off, length int64) (found *volumeRecord, whole bool) {
	for _, v := range db.volumes {
		for _, c := range v.components {
			if slices.ContainsFunc(c.extents, func(e *extent) bool { return e.disk.guid == diskGUID && e.diskAt == off }) {
				elsewhere := func(e *extent) bool { return e.disk.guid != diskGUID || e.diskAt != off+e.columnAt }
				return v, c.layout == concatenated && v.size <= length && !slices.ContainsFunc(c.extents, elsewhere)
			}
		}
	}
	return nil, false
}
