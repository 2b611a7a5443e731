package lvm

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// A classic snapshot's store holds the chunks in which it differs from its origin.
// Each table lists exceptions, as pairs of a chunk of the origin and one of the
// store, up to the first that is zero:
//
//	chunk 0   1       2 ...
//	| header | table | as many chunks as a table lists | table | ...
const (
	storeMagic     = 0x70416e53 // "SnAp"
	storeValidAt   = 4
	storeVersionAt = 8
	storeChunkAt   = 12 // in sectors
	storeVersion   = 1

	exceptionBytes = 16
	maxChunkBytes  = 1 << 20 // LVM makes none over 512 KiB
	// maxExceptions is for all of a scan's snapshots, whose tables are kept in memory.
	maxExceptions = 1 << 24
)

var errDamagedStore = errors.New("its snapshot store is damaged")

// exception says that a chunk of the origin is replaced by one of the store.
type exception struct{ origin, store int64 }

type snapshot struct {
	origin, store rangemap.Source
	chunkBytes    int64
	exceptions    []exception // in the origin's order
}

// snapshot makes v the snapshot that a segment describes.
func (b *builder) snapshot(v *built, text *section) error {
	if v.lv.merging == "" {
		v.detail("type", "snapshot")
		v.detail("origin", text.text("origin"))
	}
	origin, err := b.use(v, text.text("origin"))
	if err != nil {
		return err
	}
	store, err := b.use(v, storeName(text))
	if err != nil {
		return err
	}
	// The origin of a sparse volume is a hidden one of zeros.
	v.isSnapshot = v.lv.merging == "" && origin.lv.visible && !v.lv.succeeds(origin.lv)
	s := &snapshot{origin: origin.View, store: store.View, chunkBytes: sectorBytes}
	v.set(s, origin.Size())
	header := make([]byte, sectorBytes)
	if err := rangemap.ReadIntact(store, header, 0); err != nil {
		return err
	}
	if le.Uint32(header) == 0 { // the kernel has never used it
		return nil
	}
	s.chunkBytes = int64(le.Uint32(header[storeChunkAt:])) * sectorBytes
	switch {
	case le.Uint32(header) != storeMagic || le.Uint32(header[storeVersionAt:]) != storeVersion || s.chunkBytes == 0 || s.chunkBytes > maxChunkBytes:
		return errDamagedStore
	case le.Uint32(header[storeValidAt:]) == 0:
		return errors.New("the kernel has given this snapshot up, as it does when the store runs full")
	}
	if err := s.readTables(&b.exceptionBudget); err != nil {
		return err
	}
	// Should a chunk be listed twice, the later copy comes first and counts.
	slices.SortFunc(s.exceptions, func(a, b exception) int {
		return cmp.Or(cmp.Compare(a.origin, b.origin), cmp.Compare(b.store, a.store))
	})
	s.exceptions = slices.CompactFunc(s.exceptions, func(a, b exception) bool { return a.origin == b.origin })
	return nil
}

func storeName(text *section) string {
	return cmp.Or(text.text("merging_store"), text.text("cow_store"))
}

func (s *snapshot) readTables(budget *int) error {
	table, entry, storeChunks := bufio.NewReader(nil), make([]byte, exceptionBytes), s.store.Size()/s.chunkBytes
	for chunk := int64(1); chunk < storeChunks; chunk += 1 + s.chunkBytes/exceptionBytes {
		table.Reset(io.NewSectionReader(s.store, chunk*s.chunkBytes, s.chunkBytes))
		for i := range s.chunkBytes / exceptionBytes {
			if _, err := io.ReadFull(table, entry); err != nil {
				return err
			}
			origin, store := le.Uint64(entry), le.Uint64(entry[8:])
			switch {
			case store == 0:
				// Zeros end the list, unless they only stand in for the rest of it.
				return rangemap.ReadIntact(s.store, entry, chunk*s.chunkBytes+i*exceptionBytes)
			case store >= uint64(storeChunks) || origin > uint64(maxBytes/s.chunkBytes):
				return errDamagedStore
			case *budget == 0:
				return fmt.Errorf("the snapshots are over the limit of %d changed chunks; activate it with LVM on a loop device", maxExceptions)
			}
			*budget--
			s.exceptions = append(s.exceptions, exception{int64(origin), int64(store)})
		}
	}
	return nil
}

func (s *snapshot) Map(off, length int64) (rangemap.Run, error) {
	chunk, within := off/s.chunkBytes, off%s.chunkBytes
	rest := s.exceptions[sort.Search(len(s.exceptions), func(i int) bool { return s.exceptions[i].origin >= chunk }):]
	switch {
	case len(rest) == 0:
		return rangemap.At(s.origin, off, length), nil
	case rest[0].origin > chunk:
		return rangemap.At(s.origin, off, rest[0].origin*s.chunkBytes-off), nil
	}
	chunks := int64(1)
	for chunks*s.chunkBytes-within < length && chunks < int64(len(rest)) && rest[chunks] == (exception{chunk + chunks, rest[0].store + chunks}) {
		chunks++
	}
	return rangemap.At(s.store, rest[0].store*s.chunkBytes+within, chunks*s.chunkBytes-within), nil
}

// succeeds reports whether a snapshot is the one in use, and its origin only a
// template. Both then count as systems, since to pass over the one that the
// guest boots would silently show old files.
func (lv *logicalVolume) succeeds(origin *logicalVolume) bool {
	return origin != nil && !lv.frozen && (origin.frozen || origin.skipped && !lv.skipped)
}
