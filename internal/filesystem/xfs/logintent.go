package xfs

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// Work that takes several transactions is announced by an intent, and closed by an
// item of the next type that has the same ID. The kernel finishes those left open.
const (
	intentIDAt   = 8
	intentBodyAt = 16

	// An intent to remap lists extents, each to map into a file or to unmap from it.
	remapCountAt     = 4
	remapInodeAt     = 0
	remapBlockAt     = 8
	remapFileBlockAt = 16
	remapBlocksAt    = 24
	remapFlagsAt     = 28
	remapBytes       = 32

	remapTypeMask      = 0xff
	remapTypeMap       = 1
	remapTypeUnmap     = 2
	remapUnwritten     = 1 << 30
	remapAttributeFork = 1 << 31
	// maxRemapsOfInode is far above the two or three that a locked inode can have open.
	maxRemapsOfInode = 64

	// The other intents start with an inode number. An exchange has a second one after
	// it, and a change of an attribute its operation.
	intentSecondFieldAt = 8
	intentFieldsBytes   = 16
	// Operations above this one are on parent pointers.
	lastUserAttributeOperation = 3
)

var errBadIntent = errors.New("it has a broken intent")

// unfinishedWork is what replay leaves to the reader of an inode.
type unfinishedWork struct {
	// remaps finish a reflink, a copy on write or a swap of extents.
	remaps      []extent
	addedBlocks int64
	// treeChangesOwner says that the inode got its tree of extents from another one.
	// The blocks' new owner is not logged, so they may still name the old one.
	treeChangesOwner bool
	// exchanging says that the content is partly that of another file.
	exchanging bool
}

type intentKey struct {
	kind uint16
	id   uint64
}

type intent struct {
	logItem
	order int
}

func (r *replay) changeWork(inode uint64, change func(*unfinishedWork)) {
	work := r.unfinished[inode]
	change(&work)
	r.unfinished[inode] = work
}

func (r *replay) trackIntent(item logItem) error {
	if len(item.format) < intentBodyAt {
		return errBadIntent
	}
	switch kind, id := item.kind(), le.Uint64(item.format[intentIDAt:]); kind {
	case itemRemapDone, itemAttributeDone, itemExchangeDone:
		delete(r.intents, intentKey{kind - 1, id})
	default:
		item.format, item.regions = slices.Clone(item.format), nil // so that its record is not kept
		r.intents[intentKey{kind, id}] = intent{item, r.intentsMet}
		r.intentsMet++
	}
	return nil
}

// finishIntents finishes the open intents that it can, and returns a warning for each
// kind that it cannot.
func (r *replay) finishIntents() (pending []string, err error) {
	var exchanges, attributes int
	for _, open := range slices.SortedFunc(maps.Values(r.intents), func(a, b intent) int { return cmp.Compare(a.order, b.order) }) {
		body := open.format[intentBodyAt:]
		if len(body) < intentFieldsBytes {
			return nil, errBadIntent
		}
		switch open.kind() {
		case itemRemapIntent:
			if int64(le.Uint32(open.format[remapCountAt:]))*remapBytes != int64(len(body)) {
				return nil, errBadIntent
			}
			for remap := range slices.Chunk(body, remapBytes) {
				if le.Uint32(remap[remapFlagsAt:])&remapAttributeFork != 0 {
					attributes++
				} else if err := r.finishRemap(remap); err != nil {
					return nil, err
				}
			}
		case itemExchangeIntent:
			exchanges++
			for _, inode := range []uint64{le.Uint64(body), le.Uint64(body[intentSecondFieldAt:])} {
				r.changeWork(inode, func(w *unfinishedWork) { w.exchanging = true })
			}
		case itemAttributeIntent:
			if body[intentSecondFieldAt] <= lastUserAttributeOperation {
				attributes++
			}
		}
	}
	if exchanges > 0 {
		pending = append(pending, fmt.Sprintf("the log was replayed but for %d unfinished exchanges of ranges, whose files cannot be read", exchanges))
	}
	if attributes > 0 {
		pending = append(pending, fmt.Sprintf("the log was replayed but for %d unfinished changes to extended attributes", attributes))
	}
	return pending, nil
}

func (r *replay) finishRemap(remap []byte) error {
	inode, flags := le.Uint64(remap[remapInodeAt:]), le.Uint32(remap[remapFlagsAt:])
	e := extent{
		fileBlock: int64(le.Uint64(remap[remapFileBlockAt:])), count: int64(le.Uint32(remap[remapBlocksAt:])),
		block: le.Uint64(remap[remapBlockAt:]), hole: flags&remapTypeMask == remapTypeUnmap, unwritten: flags&remapUnwritten != 0,
	}
	if !e.hole && flags&remapTypeMask != remapTypeMap || e.count == 0 || uint64(e.fileBlock)>>fileBlockBits != 0 ||
		len(r.unfinished[inode].remaps) >= maxRemapsOfInode {
		return errBadIntent
	}
	r.changeWork(inode, func(w *unfinishedWork) {
		w.remaps = append(w.remaps, e)
		if e.hole {
			w.addedBlocks -= e.count
		} else {
			w.addedBlocks += e.count
		}
	})
	return nil
}
