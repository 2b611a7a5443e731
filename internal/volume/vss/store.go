package vss

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
)

const (
	descriptorBytes = 32
	// maxDescriptors bounds the block lists that one scan loads. At 12 bytes
	// for each descriptor, it allows for 512 GiB of saved blocks.
	maxDescriptors = 1 << 25
	// mapEntryCost is the extra memory of a forwarder or an overlay, in descriptors.
	mapEntryCost = 3
	// copyIDAt is where a store's first block has the ID that vssadmin shows.
	copyIDAt = blockHeaderBytes + 16
)

// The flags of a block descriptor. The rest of the low byte does not affect reading.
const (
	flagForwarder = 1
	flagOverlay   = 2
	flagUnused    = 4
	knownFlags    = 0xff
)

// budget is how many more descriptors a scan's stores may load.
type budget struct {
	limit int64
	spent atomic.Int64
}

func newBudget(limit int64) *budget { return &budget{limit: limit} }

func (b *budget) spend(descriptors int64) error {
	if b.spent.Add(descriptors) > b.limit {
		return fmt.Errorf("the shadow copies that have been read have more than the limit of %d blocks", b.limit)
	}
	return nil
}

// change says where the content is that a block had when its store began.
type change struct {
	block uint32
	// to is a block of the store's volume. For a forwarder, it is the block to
	// which the content was moved, and which is looked up in the next store.
	to uint32
	// rank is twice the change's place in the list, plus 1 for a forwarder.
	rank uint32
}

func (c change) forwards() bool { return c.rank&1 != 0 }

// overlay is sectors that were written to the shadow copy itself. Older copies do not see them.
type overlay struct {
	block, to uint32
	sectors   uint32 // a bit for each
}

// index is a block list in the order of its blocks.
type index struct {
	changes  []change
	overlays []overlay
	// targets are the blocks that forwarders lead to.
	targets []uint32
}

type store struct {
	storePlace
	index func() (*index, error)
}

func newStore(place storePlace, b *budget) *store {
	return &store{place, sync.OnceValues(func() (*index, error) {
		list := &blockList{budget: b, movedFrom: map[uint32]uint32{}, overlays: map[uint32]overlay{}}
		err := errors.New("it has no block list")
		if place.BlockListAt != 0 {
			err = walkChain(place.on, place.BlockListAt, typeBlockList, payloadBytes, list.addBlock)
		}
		if err != nil {
			return nil, fmt.Errorf("the shadow copy store %s on %s cannot be read: %w", place.ID, place.on, err)
		}
		return list.sorted(), nil
	})}
}

// copyID returns the shadow copy's own ID, or "" if there is none to be read.
func (s *store) copyID() string {
	raw := make([]byte, copyIDAt+binary.Size(guid{}))
	if _, err := readBlock(s.on, raw, s.HeaderAt, typeStoreHeader); err != nil || decode[guid](raw[copyIDAt:]) == (guid{}) {
		return ""
	}
	return decode[guid](raw[copyIDAt:]).String()
}

// blockList replays a store's descriptors, which are in the order of events.
type blockList struct {
	budget    *budget
	changes   []change
	overlays  map[uint32]overlay
	movedFrom map[uint32]uint32 // by a forwarder's target, the block whose content that holds
}

func (l *blockList) addBlock(off int64, payload []byte) error {
	mapped := len(l.overlays) + len(l.movedFrom)
	for raw := range slices.Chunk(payload, descriptorBytes) {
		if !l.add(raw) {
			return fmt.Errorf("the block list at byte %d has a descriptor that is not valid", off)
		}
	}
	return l.budget.spend(int64(payloadBytes/descriptorBytes + mapEntryCost*(len(l.overlays)+len(l.movedFrom)-mapped)))
}

func (l *blockList) add(raw []byte) (valid bool) {
	le := binary.LittleEndian
	original, forwardTo, savedAt, flags, sectors := le.Uint64(raw), le.Uint64(raw[8:]), le.Uint64(raw[16:]), le.Uint32(raw[24:]), le.Uint32(raw[28:])
	if flags&flagUnused != 0 || flags == 0 && savedAt == 0 {
		return true
	}
	if flags&flagForwarder != 0 {
		savedAt = forwardTo
	}
	if both := original | savedAt; both%blockBytes != 0 || both >= maxVolumeBytes || flags > knownFlags {
		return false
	}
	block, to := uint32(original/blockBytes), uint32(savedAt/blockBytes)
	if flags&flagOverlay != 0 {
		// A later overlay only adds sectors to the block of the first.
		l.overlays[block] = overlay{block, cmp.Or(l.overlays[block].to, to), l.overlays[block].sectors | sectors}
		return flags&flagForwarder == 0
	}
	// What is now saved or moved on is the content that a forwarder had put here.
	if owner, moved := l.movedFrom[block]; moved {
		delete(l.movedFrom, block)
		block = owner
	}
	if flags&flagForwarder != 0 && to != block {
		l.movedFrom[to] = block
	}
	l.changes = append(l.changes, change{block, to, uint32(len(l.changes))<<1 | flags&flagForwarder})
	return true
}

// sorted keeps the last change of each block.
func (l *blockList) sorted() *index {
	slices.SortFunc(l.changes, func(a, b change) int { return cmp.Or(cmp.Compare(a.block, b.block), cmp.Compare(b.rank, a.rank)) })
	return &index{
		changes:  slices.CompactFunc(l.changes, func(a, b change) bool { return a.block == b.block }),
		overlays: slices.SortedFunc(maps.Values(l.overlays), func(a, b overlay) int { return cmp.Compare(a.block, b.block) }),
		targets:  slices.Sorted(maps.Keys(l.movedFrom)),
	}
}

// lookUp returns the item of the block that holds off, or nil, and for how many
// of length bytes that answer holds.
func lookUp[T any](items []T, blockOf func(T) uint32, off, length int64) (item *T, same int64) {
	i := sort.Search(len(items), func(i int) bool { return int64(blockOf(items[i])) >= off/blockBytes })
	if i == len(items) {
		return nil, length
	}
	start := int64(blockOf(items[i])) * blockBytes
	if start > off {
		return nil, min(length, start-off)
	}
	return &items[i], min(length, start+blockBytes-off)
}
