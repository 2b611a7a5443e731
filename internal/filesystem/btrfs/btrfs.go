// Package btrfs reads Btrfs volumes. [Open] is a [filesystem.Opener], and what it
// returns is also a [filesystem.Subvolumes].
//
// Everything but the superblock has a logical address, which a chunk maps to one
// or more devices. All metadata is items in B-trees, sorted by key:
//
//	superblock, at 64 KiB of each device
//	├─ chunk tree         logical address → stripes on devices
//	├─ root tree          tree's number → its root node; which subvolume is the default
//	│  ├─ checksum tree   logical address → a checksum for each sector of data
//	│  └─ subvolumes      inode's number → inode, names, attributes, entries, extents
//	└─ log root tree      subvolume's number → what was synced since the last commit
//
//	key            | object:64 | type:8 | offset:64 |
//	interior node  | header | key, child's address, generation | ...
//	leaf           | header | key, offset, size | ... free ... | items' data |
//
// A pointer records the generation of its node, and every node has a checksum, so
// a copy that is damaged or was never written is passed over for another. Data is
// verified in the same way, unless its inode says that it has no checksums.
package btrfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le = binary.LittleEndian

// fileSystem is an open Btrfs, on all of its devices that are at hand.
type fileSystem struct {
	super   *superblock
	devices []*device
	chunks  chunkMap
	summary filesystem.Summary

	nodes        blockcache.Shelf
	decompressed blockcache.Shelf

	roots     tree
	checksums func() (tree, error)
	root      filesystem.ID

	mu         sync.RWMutex
	subvolumes map[uint64]*subvolume
}

// Open opens the file system that volume is a device of.
func Open(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	f := &fileSystem{nodes: env.Cache.NewShelf(), decompressed: env.Cache.NewShelf(), subvolumes: make(map[uint64]*subvolume)}
	if err := f.assemble(volume, env.Siblings); err != nil {
		return nil, err
	}
	if err := f.super.checkFeatures(); err != nil {
		return nil, err
	}
	if err := f.loadChunks(); err != nil {
		return nil, err
	}
	f.roots, f.checksums = tree{f, f.super.rootTree}, sync.OnceValues(f.findChecksumTree)
	if err := f.findDefaultSubvolume(); err != nil {
		return nil, err
	}
	if f.super.logRootTree.address != 0 {
		f.summary.Journal = filesystem.JournalPending
		if env.NoReplay {
			return f, nil
		}
		if err := f.replayLog(); err != nil {
			f.warn("the log cannot be replayed, so what was synced since the last commit is not shown: %v", err)
		} else {
			f.summary.Journal = filesystem.JournalReplayed
		}
	}
	return f, nil
}

func (f *fileSystem) warn(format string, args ...any) {
	f.summary.Warnings = append(f.summary.Warnings, fmt.Sprintf(format, args...))
}

func (f *fileSystem) Summary() filesystem.Summary { return f.summary }

func (f *fileSystem) Root() filesystem.ID { return f.root }

func (f *fileSystem) TopLevel() filesystem.ID { return rootFolder(topLevelTree) }

func (f *fileSystem) Subvolume(number uint64) (filesystem.ID, error) {
	if _, err := f.subvolume(number); err != nil {
		return filesystem.ID{}, err
	}
	return rootFolder(number), nil
}

func (f *fileSystem) Inode(id filesystem.ID) (filesystem.Inode, error) {
	if id.Number == placeholderInode {
		return placeholder{}, nil
	}
	s, err := f.subvolume(id.Space)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, filesystem.Damaged("subvolume %d is missing", id.Space)
	} else if err != nil {
		return nil, err
	}
	item, found, err := s.inodeItem(id.Number)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, filesystem.Damaged("inode %d of subvolume %d is missing", id.Number, id.Space)
	}
	return &inode{s, id.Number, item}, nil
}
