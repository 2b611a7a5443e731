package vmdk

import (
	"encoding/binary"
	"os"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

const newTableBytes = newTableEntries * entryBytes

// newHostedHeader returns the header of an extent that has no tables yet, and
// where the room for its descriptor, which may be empty, ends.
func newHostedHeader(size int64, descriptor string) (h *hostedHeader, end int64) {
	h = &hostedHeader{
		Magic: [4]byte([]byte(hostedMagic)), Version: 1, Flags: flagNewlineTest | flagRedundant,
		Capacity: uint64(size / sector), GrainSize: newGrainBytes / sector, NumGTEsPerGT: newTableEntries,
		NewlineTest: [4]byte([]byte(newlineTest)),
	}
	if descriptor == "" {
		return h, sector
	}
	room := max(newDescriptorBytes, layer.RoundUp(int64(len(descriptor))+1, sector))
	h.DescriptorOffset, h.DescriptorSize = 1, uint64(room/sector)
	return h, sector + room
}

func (h *hostedHeader) encode() []byte {
	raw, _ := binary.Append(nil, le, h) // h has a fixed size
	return raw
}

// newTable is the grain table that is being filled, of an extent that is written in order.
type newTable struct {
	number  int64
	entries []byte // nil while it has no grain
}

func (t *newTable) takes(grain int64) bool {
	return t.entries == nil || t.number == grain/newTableEntries
}

func (t *newTable) set(grain, at int64) {
	if t.entries == nil {
		t.number, t.entries = grain/newTableEntries, make([]byte, newTableBytes)
	}
	le.PutUint32(t.entries[grain%newTableEntries*entryBytes:], uint32(at/sector))
}

// take returns the table, and starts the next.
func (t *newTable) take() (number int64, entries []byte) {
	entries, t.entries = t.entries, nil
	return t.number, entries
}

// writeSparse writes a hosted extent. Its tables are all there, as the
// specification asks, but the empty ones are holes in the host file.
func writeSparse(f *os.File, size int64, descriptor string, content transfer.Content) error {
	h, end := newHostedHeader(size, descriptor)
	tables := h.geometry().tables()
	var firstTables []int64 // of each directory
	for _, offset := range []*uint64{&h.RGDOffset, &h.GDOffset} {
		*offset = uint64(end / sector)
		end += layer.RoundUp(tables*entryBytes, sector)
		firstTables = append(firstTables, end)
		var directory []byte
		for range tables {
			directory, end = le.AppendUint32(directory, uint32(end/sector)), end+newTableBytes
		}
		if _, err := f.WriteAt(directory, bytesOf(*offset)); err != nil {
			return err
		}
	}
	end = layer.RoundUp(end, newGrainBytes)
	h.OverHead = uint64(end / sector)
	if _, err := f.WriteAt(append(h.encode(), descriptor...), 0); err != nil {
		return err
	}

	var table newTable
	endTable := func() error {
		number, entries := table.take()
		for _, first := range firstTables {
			if _, err := f.WriteAt(entries, first+number*newTableBytes); err != nil {
				return err
			}
		}
		return nil
	}
	err := content.CopyUnits(f, newGrainBytes, func(grain int64) (at int64, err error) {
		if !table.takes(grain) {
			err = endTable()
		}
		at, end = end, end+newGrainBytes
		table.set(grain, at)
		return at, err
	})
	if err == nil {
		err = endTable()
	}
	if err != nil {
		return err
	}
	return f.Truncate(end)
}
