package qcow2

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// These limits are QEMU's too.
const (
	maxSnapshots          = 1 << 16
	maxSnapshotTableBytes = 64 << 20
)

// snapshotFields starts an entry of the snapshot table. Extra data, the ID and the
// name follow, and the next entry starts at a multiple of 8 bytes.
type snapshotFields struct {
	L1TableOffset     uint64
	L1Size            uint32
	IDSize, NameSize  uint16
	DateSec, DateNsec uint32
	VMClockNsec       uint64
	VMStateSize       uint32
	ExtraDataSize     uint32
}

const (
	snapshotFieldsBytes = 40
	// diskSizeAt is where extra data that is long enough holds the disk's size.
	diskSizeAt = 8
)

type snapshot struct {
	recordAt  int64 // in the file
	name      string
	created   time.Time
	table     l1Table
	diskBytes uint64
}

// readSnapshots reads the table as far as it is sound. The present state of the
// disk does not depend on it.
func (im *image) readSnapshots() error {
	leftOut := func(at int64, why string, args ...any) error {
		missing := int(im.NbSnapshots) - len(im.snapshots)
		return layer.ErrorAt(im.file, at, "%d of %d snapshots are left out: %s", missing, im.NbSnapshots, fmt.Sprintf(why, args...)).Advise(layer.AdviceCopy)
	}
	start := layer.Offset(im.SnapshotsOffset)
	switch {
	case im.NbSnapshots > maxSnapshots:
		return leftOut(snapshotsAt, "that is past the limit of %d", maxSnapshots)
	case im.NbSnapshots > 0 && (start == 0 || !im.aligned(start)):
		return leftOut(snapshotsAt, "their table cannot lie at byte %d", start)
	}
	for at := start; len(im.snapshots) < int(im.NbSnapshots); {
		var raw [snapshotFieldsBytes]byte
		var fields snapshotFields
		if err := layer.Read(im.file, raw[:], at); layer.FromHost(err) {
			return err
		} else if err != nil {
			return leftOut(at, "their table is cut off")
		}
		if _, err := binary.Decode(raw[:], be, &fields); err != nil {
			return err
		}
		end := at + snapshotFieldsBytes + int64(fields.ExtraDataSize) + int64(fields.IDSize) + int64(fields.NameSize)
		switch {
		case end-start > maxSnapshotTableBytes:
			return leftOut(at, "their table is past the limit of %d MiB", maxSnapshotTableBytes>>20)
		case end > im.file.Size():
			return leftOut(at, "their table is cut off")
		case fields.IDSize == 0 && fields.NameSize == 0:
			return leftOut(at, "their table is damaged")
		}
		s, err := im.readSnapshot(&fields, at, end)
		if err != nil {
			return err
		}
		im.snapshots, im.snapshotTable = append(im.snapshots, s), layer.Span{Start: start, End: end}
		at = layer.RoundUp(end, 8)
	}
	return nil
}

// readSnapshot reads the rest of the entry that lies between at and end.
func (im *image) readSnapshot(fields *snapshotFields, at, end int64) (snapshot, error) {
	rest := make([]byte, end-at-snapshotFieldsBytes)
	if err := layer.Read(im.file, rest, at+snapshotFieldsBytes); err != nil {
		return snapshot{}, err
	}
	extra, names := rest[:fields.ExtraDataSize], rest[fields.ExtraDataSize:]
	s := snapshot{
		recordAt: at, name: cmp.Or(text(names[fields.IDSize:]), text(names[:fields.IDSize])),
		created: time.Unix(int64(fields.DateSec), int64(fields.DateNsec)).UTC(),
		table:   l1Table{layer.Offset(fields.L1TableOffset), int64(fields.L1Size)}, diskBytes: im.Size,
	}
	if len(extra) >= diskSizeAt+8 {
		s.diskBytes = be.Uint64(extra[diskSizeAt:])
	}
	return s, nil
}

func (im *image) openSnapshot(s snapshot) (layer.Layer, error) {
	if s.diskBytes > layer.MaxDiskBytes {
		return nil, layer.TooLarge(im.file.Name())
	}
	if err := im.checkL1(s.table, s.recordAt); err != nil {
		return nil, err
	}
	info := im.describe()
	info.Size, info.Created = int64(s.diskBytes), s.created
	info.Properties = append(info.Properties, layer.Property{Name: "at snapshot", Value: s.name})
	return im.newState(s.table, info), nil
}
