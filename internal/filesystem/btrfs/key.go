package btrfs

import "math"

// itemType says what an item's data is, and what its key's offset means.
type itemType uint8

const (
	typeInode       itemType = 1
	typeInodeRef    itemType = 12  // the offset is the folder's inode
	typeInodeExtRef itemType = 13  // the offset is a hash of the folder and the name
	typeXattr       itemType = 24  // the offset is the name's hash
	typeDirLogIndex itemType = 72  // the offset is the first index that the log speaks for
	typeDirItem     itemType = 84  // the offset is the name's hash
	typeDirIndex    itemType = 96  // the offset counts the entries as they were made
	typeExtentData  itemType = 108 // the offset is in the file
	typeChecksums   itemType = 128 // the offset is a logical address
	typeRoot        itemType = 132 // the offset is a generation, or the subvolume of a log
	typeRootRef     itemType = 156 // the offset is the nested subvolume
	typeChunk       itemType = 228 // the offset is a logical address
)

// The objects that have fixed numbers.
const (
	topLevelTree   = 5
	rootTreeFolder = 6
	checksumTree   = 7
	// Subvolumes and inodes are numbered from firstFreeObject to lastFreeObject.
	firstFreeObject = 256
	lastFreeObject  = 1<<64 - 256
	chunkObject     = 256
	checksumObject  = 1<<64 - 10
	logObject       = 1<<64 - 6
)

const (
	keyBytes  = 17
	maxOffset = math.MaxUint64
)

// key names an item, and gives its place in a tree.
type key struct {
	object uint64
	kind   itemType
	offset uint64
}

// endKey comes after the key of every item.
var endKey = key{math.MaxUint64, math.MaxUint8, maxOffset}

func parseKey(b []byte) key { return key{le.Uint64(b), itemType(b[8]), le.Uint64(b[9:])} }

func (k key) less(other key) bool {
	if k.object != other.object {
		return k.object < other.object
	}
	if k.kind != other.kind {
		return k.kind < other.kind
	}
	return k.offset < other.offset
}

// sameSeries reports whether two keys differ in nothing but their offsets.
func (k key) sameSeries(other key) bool { return k.object == other.object && k.kind == other.kind }
