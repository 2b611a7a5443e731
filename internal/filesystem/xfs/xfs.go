// Package xfs reads XFS, versions 4 and 5. [Open] is a [filesystem.Opener].
//
// A volume is cut into allocation groups of equal size. The number of a block or
// an inode is its group's number followed by its place in the group, so a reader
// needs none of the trees that track free space and free inodes:
//
//	| group 0                     | group 1            | group 2 ...
//	| superblock | inodes, blocks | ... | log | ...    |
//
//	inode      | core | data fork | attribute fork |
//	fork       the bytes themselves, a list of extents, or the root of a B+tree of extents
//	directory  | data blocks ... | at 32 GiB: hash tree | at 64 GiB: free space |
//	attributes | hash tree, with names and short values in its leaves | long values |
//
// Version 5 gives every inode and metadata block a checksum, and a header that says
// where it lies, who owns it and when it was written. Metadata is big-endian.
//
// The log is a ring of records. Records hold operations, operations make up
// transactions, and a transaction's items change parts of blocks and inodes:
//
//	log          | newer records |head    stale    tail| older records |
//	record       | header sectors | operation | operation | ...
//	transaction  | start | header | item: format, regions | item ... | commit |
//
// Replaying it yields an overlay of sectors in memory. The content of files is
// never logged, and so is mapped straight to the volume.
package xfs

import (
	"encoding/binary"
	"fmt"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// sectorBytes is the size of a "basic block", the unit of disk addresses and of
// the log, whatever the device's own sector size is.
const sectorBytes = 512

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

type fileSystem struct {
	*superblock
	volume   rangemap.Source
	metadata *overlay
	// unfinished is what the log leaves to do for an inode, by its number.
	unfinished map[uint64]unfinishedWork
	summary    filesystem.Summary

	inodes, extentTrees, directoryData, directoryIndexes, attributeTrees blockcache.Shelf
}

// Open opens the XFS file system on a volume.
func Open(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	metadata := &overlay{volume: volume}
	sb, err := readSuperblock(metadata)
	if err != nil {
		return nil, err
	}
	fsys := &fileSystem{
		superblock: sb, volume: volume, metadata: metadata,
		inodes: env.Cache.NewShelf(), extentTrees: env.Cache.NewShelf(), attributeTrees: env.Cache.NewShelf(),
		directoryData: env.Cache.NewShelf(), directoryIndexes: env.Cache.NewShelf(),
	}
	if err := fsys.recoverLog(env.NoReplay); err != nil {
		fsys.summary.Journal = filesystem.JournalPending
		fsys.warn("the log was not replayed, so recent changes may be missing: %v", err)
	}
	if !fsys.reflinks {
		fsys.summary.UnsharedUnit = int64(fsys.blockBytes)
	}
	if fsys.needsRepair {
		fsys.warn("xfs_repair was interrupted on this volume")
	}
	if size := fsys.blocks << fsys.blockShift; size > volume.Size() {
		fsys.warn("the volume holds only %d of the file system's %d bytes", volume.Size(), size)
	}
	return fsys, nil
}

func (fsys *fileSystem) warn(format string, args ...any) {
	fsys.summary.Warnings = append(fsys.summary.Warnings, fmt.Sprintf(format, args...))
}

// Summary implements [filesystem.FileSystem].
func (fsys *fileSystem) Summary() filesystem.Summary { return fsys.summary }

// Root implements [filesystem.FileSystem].
func (fsys *fileSystem) Root() filesystem.ID { return filesystem.ID{Number: fsys.rootInode} }
