package vss

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	volumeHeaderAt    = 0x1e00
	catalogEntryBytes = 128
	// maxCopies is twice what Windows keeps of one volume, as offline copies stay listed.
	maxCopies        = 1024
	maxCatalogBlocks = 64
)

// The types of a catalog's entries.
const (
	entryEmpty = iota
	entryFree
	entryCopy
	entryStore
)

// copyOffline marks a copy that Windows no longer shows, but whose store older ones need.
const copyOffline = 0x100

type volumeHeader struct {
	Block               blockHeader
	CatalogAt           int64
	_                   int64 // the most that the stores may take
	VolumeID, StorageID guid
}

type copyEntry struct {
	_           uint64 // the type
	VolumeBytes int64
	StoreID     guid
	Sequence    uint64
	Flags       uint64
	Created     uint64 // in steps of 100 ns since 1601
}

func (e copyEntry) created() time.Time {
	const stepsPerSecond, secondsTo1970 = 10_000_000, 11_644_473_600
	return time.Unix(int64(e.Created/stepsPerSecond)-secondsTo1970, 0).UTC()
}

type storeEntry struct {
	_                uint64 // the type
	BlockListAt      int64
	ID               guid
	HeaderAt         int64
	_                int64 // the list of the store's own ranges
	BitmapAt         int64
	_                [2]uint64 // the store's file, and its size
	PreviousBitmapAt int64
}

// storePlace is a store, and the volume that its offsets are in.
type storePlace struct {
	storeEntry
	on *volume.Volume
}

type catalog struct {
	volumeHeader
	on     *volume.Volume
	copies []copyEntry // oldest first
	stores []storePlace
}

// readCatalog returns nil for a volume without one. A part of a catalog is of no
// use, as an entry that is lost may be a store that the rest depend on.
func readCatalog(v *volume.Volume) (*catalog, error) {
	raw := make([]byte, binary.Size(volumeHeader{}))
	if err := rangemap.ReadIntact(v, raw, volumeHeaderAt); err != nil {
		if fsType := v.Probe().Type; fsType != "ntfs" && fsType != "ReFS" {
			err = nil // no other file system has shadow copies
		}
		return nil, err
	}
	c := &catalog{volumeHeader: decode[volumeHeader](raw), on: v}
	if c.Block.Signature != signature || c.Block.Type != typeVolumeHeader {
		return nil, nil
	}
	blocks := 0
	err := walkChain(v, c.CatalogAt, typeCatalog, payloadBytes, func(_ int64, payload []byte) error {
		if blocks++; blocks > maxCatalogBlocks {
			return fmt.Errorf("it is longer than the limit of %d blocks", maxCatalogBlocks)
		}
		return c.addEntries(payload)
	})
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(c.copies, olderFirst)
	return c, nil
}

func (c *catalog) addEntries(payload []byte) error {
	for raw := range slices.Chunk(payload, catalogEntryBytes) {
		switch entryType := binary.LittleEndian.Uint32(raw); entryType {
		case entryEmpty, entryFree:
		case entryCopy:
			c.copies = append(c.copies, decode[copyEntry](raw))
		case entryStore:
			c.stores = append(c.stores, storePlace{decode[storeEntry](raw), c.on})
		default:
			return fmt.Errorf("it has an entry of the unknown type %d", entryType)
		}
	}
	if len(c.copies) > maxCopies {
		return fmt.Errorf("it has more than the limit of %d shadow copies", maxCopies)
	}
	return nil
}
