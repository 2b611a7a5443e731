// Package ext reads ext2, ext3 and ext4. [Open] is its [filesystem.Opener].
//
// The volume is cut into block groups. The superblock sizes them, and each
// group's descriptor says where its part of the inode table lies:
//
//	byte 1024
//	| superblock | group descriptors | bitmaps | inode table | blocks ... | next group
//	                     |                       ^    |
//	                     +-----------------------+    v
//	        inode | mode, size, times | i_block | more times | attributes |
//	                                       |
//	                an extent tree, an indirect map, or the data itself
//
// A folder is a file of directory entries, with a tree of name hashes (the
// htree) hidden among them. The journal is a file too. Its committed blocks are
// laid over the volume, and its fast commits over the inodes.
package ext

import (
	"encoding/binary"
	"math"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le, be = binary.LittleEndian, binary.BigEndian

const rootInode = 2

type fileSystem struct {
	*superblock
	volume  rangemap.Source
	summary filesystem.Summary
	// fastCommitted holds the inodes that fast commits changed.
	fastCommitted map[uint32]*loggedInode

	descriptorBlocks, inodeBlocks, indirectBlocks blockcache.Shelf
	directoryBlocks, xattrBlocks, xattrValues     blockcache.Shelf
	extentNodes                                   [maxExtentDepth]blockcache.Shelf // by depth
	repeatedBlocks                                blockcache.Shelf                 // by inode
}

// Open implements [filesystem.Opener].
func Open(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	f, err := openAsItLies(volume, env.Cache)
	if err != nil {
		return nil, err
	}
	if f.Incompat&incompatRecover != 0 {
		f = f.withJournal(env)
	}
	if f.State&stateErrors != 0 {
		f.warn("the guest has recorded errors in this file system")
	}
	if f.State&stateClean == 0 && f.Compat&compatHasJournal == 0 {
		f.warn("it was not cleanly unmounted and has no journal, so recent changes may be incomplete")
	}
	if f.blocks > volume.Size()/f.blockBytes {
		f.warn("the file system is larger than its volume, so files at its end cannot be read")
	}
	return f, nil
}

func openAsItLies(volume rangemap.Source, cache *blockcache.Cache) (*fileSystem, error) {
	super, err := readSuperblock(volume)
	if err != nil {
		return nil, err
	}
	f := &fileSystem{
		superblock: super, volume: volume,
		descriptorBlocks: cache.NewShelf(), inodeBlocks: cache.NewShelf(), indirectBlocks: cache.NewShelf(),
		directoryBlocks: cache.NewShelf(), xattrBlocks: cache.NewShelf(), xattrValues: cache.NewShelf(),
		repeatedBlocks: cache.NewShelf(),
	}
	if f.ROCompat&roCompatSharedBlocks == 0 {
		f.summary.UnsharedUnit = f.blockBytes
	}
	for depth := range f.extentNodes {
		f.extentNodes[depth] = cache.NewShelf()
	}
	return f, nil
}

func (f *fileSystem) warn(warning string) { f.summary.Warnings = append(f.summary.Warnings, warning) }

func (f *fileSystem) Summary() filesystem.Summary { return f.summary }

func (f *fileSystem) Root() filesystem.ID { return filesystem.ID{Number: rootInode} }

func (f *fileSystem) Inode(id filesystem.ID) (filesystem.Inode, error) {
	if id.Space != 0 || id.Number > math.MaxUint32 || id.Number != rootInode && id.Number < uint64(f.FirstInode) {
		return nil, filesystem.Damaged("inode %d is not one that a file may have", id.Number)
	}
	in, err := f.currentInode(uint32(id.Number))
	if err != nil {
		return nil, err
	}
	if in.raw.u16(inodeLinks) == 0 {
		return nil, in.damaged("it is deleted")
	}
	if id.Number == rootInode && !in.mode.IsDir() {
		return nil, in.damaged("the root is no folder")
	}
	return in, nil
}

// checkBlocks makes sure that a range of blocks can hold a file's data or metadata.
func (f *fileSystem) checkBlocks(first, count int64) error {
	if first <= superblockOffset/f.blockBytes || first > f.blocks-count {
		return filesystem.Damaged("block %d is outside the file system", first)
	}
	return nil
}

func (f *fileSystem) readBlock(block []byte, number int64) error {
	if err := f.checkBlocks(number, 1); err != nil {
		return err
	}
	return rangemap.ReadFull(f.volume, block, number*f.blockBytes)
}
