package xfs

import (
	"cmp"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// An entry in a data block is an inode number, a name after its length, perhaps a
// type, padding, and a tag that repeats the entry's offset. Free space is a mark and
// a length, and ends in a tag too.
const (
	entryNameLengthAt = 8
	entryNameAt       = 9
	entryTagBytes     = 2
	entryAlignment    = 8
	freeSpaceMark     = 0xffff
	freeSpaceLengthAt = 2

	// onlyBlockTailBytes end a directory of one block, and start with the count of its hashes.
	onlyBlockTailBytes = 8
	// directoryIndexAt is the offset in a directory at which data ends and the index starts.
	directoryIndexAt = 32 << 30

	// maxDamagedBlocks ends the listing of a directory that maps a great deal of rubbish.
	maxDamagedBlocks = 4096
)

var directoryDataClass = &blockClass{[]*blockKind{directoryDataBlock, directoryOnlyBlock}, func(sb *superblock, block []byte) bool {
	_, hashes, fit := sb.splitDataBlock(block)
	return fit && hashes.inOrder()
}}

// visitEntry is given each name in a directory, and returns whether to go on.
type visitEntry func(name []byte, inode uint64) bool

// List implements [filesystem.Inode].
func (in *inode) List(yield func(filesystem.Entry) bool) error {
	data, err := in.dataFork()
	if err != nil {
		return err
	}
	visit := func(name []byte, inode uint64) bool {
		return string(name) == "." || string(name) == ".." ||
			yield(filesystem.Entry{Name: string(name), ID: filesystem.ID{Number: inode}})
	}
	if data.format == formatLocal {
		return data.walkShortDirectory(visit)
	}
	return data.walkDataBlocks(visit)
}

// walkShortDirectory visits a directory that lies in its inode. Its header has the count
// of entries, the count of those that need wide inode numbers, and the parent. An entry
// has the name's length, an offset, the name, perhaps a type, and the inode number.
func (f fork) walkShortDirectory(visit visitEntry) error {
	const countAt, wideCountAt, parentAt, nameAt = 0, 1, 2, 3
	if f.in.size < parentAt || f.in.size > int64(len(f.area)) {
		return f.in.damaged("is a short directory of %d bytes", f.in.size)
	}
	b := f.area[:f.in.size]
	numberBytes := 4
	if b[wideCountAt] != 0 {
		numberBytes = 8
	}
	at := parentAt + numberBytes
	for range b[countAt] {
		if at >= len(b) || b[at] == 0 {
			return f.in.damaged("has a broken directory entry")
		}
		nameEnd := at + nameAt + int(b[at])
		end := nameEnd + f.in.fsys.fileTypeBytes() + numberBytes
		if end > len(b) {
			return f.in.damaged("has a broken directory entry")
		}
		number := uint64(be.Uint32(b[end-4:]))
		if numberBytes == 8 {
			number = be.Uint64(b[end-8:])
		}
		if !visit(b[at+nameAt:nameEnd], number) {
			return nil
		}
		at = end
	}
	if at != len(b) {
		return f.in.damaged("has more directory entries than it counts")
	}
	return nil
}

func (sb *superblock) fileTypeBytes() int {
	if sb.hasFileType {
		return 1
	}
	return 0
}

// walkDataBlocks visits every block that it can, and returns the first error.
func (f fork) walkDataBlocks(visit visitEntry) (firstErr error) {
	fsys := f.in.fsys
	if f.in.size == 0 || f.in.size > directoryIndexAt || f.in.size%int64(fsys.directoryBlockBytes) != 0 {
		return f.in.damaged("is a directory of %d bytes", f.in.size)
	}
	step := int64(fsys.directoryBlockBytes >> fsys.blockShift)
	seen := map[uint64]bool{}
	for fileBlock, damaged := int64(0), 0; fileBlock < f.in.size>>fsys.blockShift && damaged < maxDamagedBlocks; {
		e, err := f.extentAt(fileBlock)
		switch {
		case err != nil:
		case e.hole && e.count >= step && fileBlock > 0: // a block that became empty was freed
			fileBlock += e.count / step * step
			continue
		case seen[e.block]:
			err = f.in.damaged("has the same directory block twice")
		default:
			seen[e.block] = true
			var more bool
			if more, err = f.walkDataBlock(fileBlock, visit); err == nil && !more {
				return nil
			}
		}
		if err != nil {
			firstErr, damaged = cmp.Or(firstErr, err), damaged+1
		}
		fileBlock += step
	}
	return firstErr
}

func (f fork) walkDataBlock(fileBlock int64, visit visitEntry) (more bool, err error) {
	sb := f.in.fsys.superblock
	entries, _, err := f.dataBlock(fileBlock)
	if err != nil {
		return false, err
	}
	for at := sb.headerBytes(directoryDataBlock); at < len(entries); {
		name, size := sb.dataEntry(entries, at)
		if size == 0 {
			return false, f.in.damaged("has a broken directory entry in its block %d", fileBlock)
		}
		if name != nil && !visit(name, be.Uint64(entries[at:])) {
			return false, nil
		}
		at += size
	}
	return true, nil
}

// dataBlock returns a directory block as splitDataBlock does.
func (f fork) dataBlock(fileBlock int64) (entries []byte, hashes hashEntries, err error) {
	fsys := f.in.fsys
	block, err := f.block(fsys.directoryData, directoryDataClass, fileBlock, fsys.directoryBlockBytes)
	if err != nil {
		return nil, nil, err
	}
	entries, hashes, _ = fsys.splitDataBlock(block)
	return entries, hashes, nil
}

// splitDataBlock returns a block up to the end of its entries, and the hashes that
// follow them if it is the directory's only one.
func (sb *superblock) splitDataBlock(block []byte) (entries []byte, hashes hashEntries, fit bool) {
	if !sb.is(directoryOnlyBlock, block) {
		return block, nil, true
	}
	tail := len(block) - onlyBlockTailBytes
	start := int64(tail) - int64(be.Uint32(block[tail:]))*hashEntryBytes
	if start < int64(sb.headerBytes(directoryOnlyBlock)) {
		return nil, nil, false
	}
	return block[:start], block[start:tail], true
}

// dataEntry parses what is at an aligned offset. Free space has no name, and a broken
// entry has no size.
func (sb *superblock) dataEntry(entries []byte, at int) (name []byte, size int) {
	b := entries[at:]
	free := be.Uint16(b) == freeSpaceMark
	if free {
		size = int(be.Uint16(b[freeSpaceLengthAt:]))
	} else if len(b) > entryNameAt && b[entryNameLengthAt] > 0 {
		size = entryNameAt + int(b[entryNameLengthAt]) + sb.fileTypeBytes() + entryTagBytes
		size = (size + entryAlignment - 1) &^ (entryAlignment - 1)
	}
	if size == 0 || size > len(b) || size%entryAlignment != 0 || int(be.Uint16(b[size-entryTagBytes:])) != at {
		return nil, 0
	}
	if free {
		return nil, size
	}
	return b[entryNameAt:][:b[entryNameLengthAt]], size
}
