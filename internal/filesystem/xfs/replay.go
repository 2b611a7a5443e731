package xfs

import (
	"errors"
	"fmt"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// The types of log items.
const (
	itemFreeIntent        = 0x1236
	itemFreeDone          = 0x1237
	itemInode             = 0x123b
	itemBuffer            = 0x123c
	itemQuota             = 0x123d
	itemQuotaOff          = 0x123e
	itemCreateInodes      = 0x123f
	itemReverseMapIntent  = 0x1240
	itemReverseMapDone    = 0x1241
	itemRefcountIntent    = 0x1242
	itemRefcountDone      = 0x1243
	itemRemapIntent       = 0x1244
	itemRemapDone         = 0x1245
	itemAttributeIntent   = 0x1246
	itemAttributeDone     = 0x1247
	itemExchangeIntent    = 0x1248
	itemExchangeDone      = 0x1249
	itemFirstRealtimeType = 0x124a // the intents to free, reverse-map and count realtime space
	itemLastRealtimeType  = 0x124f

	logIncompatAttributeIntents = 1
)

// replay is the state of a pass over the log.
type replay struct {
	*superblock
	metadata *overlay
	// maxSectors bounds the overlay by the length of the log.
	maxSectors   int
	transactions int
	// cancelled has the length, by first sector, of each buffer that the current transaction frees.
	cancelled map[int64]int64
	// written has, by first sector, when the blocks that are ahead of the replay were written.
	written    map[int64]lsn
	intents    map[intentKey]intent
	intentsMet int
	unfinished map[uint64]unfinishedWork
}

// recoverLog lays the log's changes over the metadata. After an error it has changed nothing.
func (fsys *fileSystem) recoverLog(noReplay bool) error {
	ring, err := fsys.openLog()
	if err != nil {
		return err
	}
	active, err := ring.findActive()
	if active.torn {
		fsys.warn("the log ends in an incomplete write, which was left out")
	}
	switch {
	case err != nil || active.empty():
		return err
	case noReplay:
		fsys.summary.Journal = filesystem.JournalPending
		return nil
	case fsys.logIncompat&^logIncompatAttributeIntents != 0:
		return fmt.Errorf("it uses the unknown feature %#x", fsys.logIncompat&^logIncompatAttributeIntents)
	}
	r := newReplay(fsys, active)
	if err := ring.walkTransactions(active, r.commit); err != nil {
		return err
	}
	sb, err := readSuperblock(r.metadata) // the file system may have grown
	if err != nil {
		return err
	}
	pending, err := r.finishIntents()
	if err != nil {
		return err
	}
	fsys.superblock, fsys.metadata, fsys.unfinished = sb, r.metadata, r.unfinished
	if len(pending) > 0 {
		fsys.summary.Journal = filesystem.JournalPending
		fsys.summary.Warnings = append(fsys.summary.Warnings, pending...)
	} else if r.transactions > 0 {
		fsys.summary.Journal = filesystem.JournalReplayed
	}
	return nil
}

func (fsys *fileSystem) openLog() (*logRing, error) {
	if fsys.logStart == 0 {
		return nil, errors.New("it is on another device")
	}
	start, err := fsys.locate(fsys.logStart, fsys.logBlocks)
	size := fsys.logBlocks << fsys.blockShift
	if err != nil || size < scanSectors*sectorBytes || size > maxLogBytes {
		return nil, errors.New("the superblock gives it an impossible place")
	}
	return &logRing{fsys.superblock, fsys.volume, start, position(size / sectorBytes)}, nil
}

func newReplay(fsys *fileSystem, active activeLog) *replay {
	// A sector of a real log changes fewer sectors than this, once there are enough
	// new inodes to fill the chunks that were made for them.
	const changedForEachLogSector, forEmptyChunks = 16, 1 << 18
	return &replay{
		superblock: fsys.superblock, metadata: &overlay{fsys.volume, map[int64]*sector{}},
		maxSectors: int(active.head-active.tail)*changedForEachLogSector + forEmptyChunks,
		written:    map[int64]lsn{}, intents: map[intentKey]intent{}, unfinished: map[uint64]unfinishedWork{},
	}
}

// commit applies a transaction. Its items are in no useful order, so they are taken in
// rounds: space is freed before it is used again, and inodes are made before they change.
func (r *replay) commit(at lsn, items []logItem) error {
	r.transactions++
	r.cancelled = map[int64]int64{}
	for _, round := range [...]struct {
		kind  uint16
		apply func(lsn, logItem) error
	}{{itemBuffer, r.cancelBuffer}, {itemCreateInodes, r.createInodes}, {itemBuffer, r.applyBuffer}, {itemInode, r.applyInode}} {
		for _, item := range items {
			if item.kind() != round.kind {
				continue
			}
			if err := round.apply(at, item); err != nil {
				return err
			}
			if len(r.metadata.sectors) > r.maxSectors {
				return errors.New("it changes more than a log of its length can")
			}
		}
	}
	for _, item := range items {
		switch kind := item.kind(); kind {
		case itemBuffer, itemCreateInodes, itemInode:
		case itemRemapIntent, itemRemapDone, itemAttributeIntent, itemAttributeDone, itemExchangeIntent, itemExchangeDone:
			if err := r.trackIntent(item); err != nil {
				return err
			}
		case itemFreeIntent, itemFreeDone, itemReverseMapIntent, itemReverseMapDone, itemRefcountIntent, itemRefcountDone,
			itemQuota, itemQuotaOff: // these only account for space
		default:
			if kind < itemFirstRealtimeType || kind > itemLastRealtimeType {
				return fmt.Errorf("it has an item of the unknown type %#x", kind)
			}
		}
	}
	return nil
}
