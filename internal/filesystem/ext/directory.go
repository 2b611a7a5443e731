package ext

import (
	"cmp"
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// A block of a folder is full of directory entries, each up to the next:
//
//	| inode 4 | record length 2 | name length 1 | type 1 | name | slack |
//
// With metadata_csum, the last is a tail that has a checksum for its name.
const (
	direntRecordLength = 4
	direntNameLength   = 6
	direntName         = 8
	minDirentBytes     = 12
	// direntTailHeader is the first 8 bytes of a tail.
	direntTailHeader = 0xde00000c_00000000

	maxNameBytes = 255
	// An inline folder starts with its parent's number, in place of "." and "..".
	inlineParentBytes = 4
	// maxDamagedBlocks is where a listing gives up, since a folder may claim to be vast.
	maxDamagedBlocks = 256
)

// dirent is a directory entry in use, with its slack.
type dirent []byte

func (d dirent) name() []byte      { return d[direntName:][:d[direntNameLength]] }
func (d dirent) id() filesystem.ID { return filesystem.ID{Number: uint64(le.Uint32(d))} }

func (d dirent) isDot() bool {
	return d[direntNameLength] <= 2 && (string(d.name()) == "." || string(d.name()) == "..")
}

// recordBytes returns an entry's length, for which 16 bits are too few in the largest blocks.
func (s *superblock) recordBytes(entry []byte) int {
	stored := int(le.Uint16(entry[direntRecordLength:]))
	if s.LogBlockSize == maxLogBlockSize && (stored == 0 || stored == 0xffff) {
		return int(s.blockBytes)
	}
	return stored
}

// scan visits the entries of a block or an inline area until visit returns false.
func (in *inode) scan(area []byte, visit func(dirent) bool) (stopped bool, err error) {
	for len(area) > 0 {
		if len(area) < minDirentBytes {
			return false, in.damaged("a directory entry is cut short")
		}
		length, nameBytes, used := in.fs.recordBytes(area), int(area[direntNameLength]), le.Uint32(area) != 0
		if length < max(minDirentBytes, direntName+nameBytes) || length%4 != 0 || length > len(area) || used && nameBytes == 0 {
			return false, in.damaged("a directory entry has an impossible length")
		}
		if entry := dirent(area[:length]); used && !entry.isDot() && !visit(entry) {
			return true, nil
		}
		area = area[length:]
	}
	return false, nil
}

func (in *inode) directoryBlock(logical int64) ([]byte, error) {
	return in.fs.directoryBlocks.Block(in.cacheIndex(logical), int(in.fs.blockBytes), func(block []byte) error {
		run, err := in.mapBlocks(logical, 1)
		if err != nil {
			return err
		}
		if run.physical == 0 || logical*in.fs.blockBytes >= in.size {
			return in.damaged("the folder has no block %d", logical)
		}
		if err := in.fs.readBlock(block, run.physical); err != nil {
			return err
		}
		if in.fs.checksummed && !in.directoryBlockIsIntact(block) {
			return in.damaged("block %d of the folder fails its checksum", logical)
		}
		return nil
	})
}

func (in *inode) directoryBlockIsIntact(block []byte) bool {
	// An index can end in what is left of a tail, so it is ruled out first.
	if at := in.fs.indexOffset(block); at != 0 {
		return indexIsIntact(in.seed(), block, at)
	}
	tail := len(block) - minDirentBytes
	return le.Uint64(block[tail:]) == direntTailHeader && le.Uint32(block[tail+direntName:]) == crc32c(in.seed(), block[:tail])
}

func (in *inode) scanBlock(logical int64, visit func(dirent) bool) (stopped bool, err error) {
	block, err := in.directoryBlock(logical)
	if err != nil {
		return false, err
	}
	return in.scan(block, visit)
}

// scanAll visits a whole folder in the order of its blocks, and goes on past damaged ones.
func (in *inode) scanAll(visit func(dirent) bool) error {
	if in.has(flagInlineData) {
		return in.scanInline(visit)
	}
	if in.size == 0 || in.size > in.fs.volume.Size() {
		return in.damaged("a folder cannot have %d bytes", in.size)
	}
	blocks := (in.size-1)/in.fs.blockBytes + 1
	var firstErr error
	seen := map[int64]bool{}
	for logical, damaged := int64(0), 0; logical < blocks && damaged < maxDamagedBlocks; logical++ {
		run, err := in.mapBlocks(logical, 1)
		if err == nil && run.physical == 0 && logical > 0 {
			// Linux lets a folder have holes, except where "." belongs.
			run, _ = in.mapBlocks(logical, blocks-logical)
			logical += max(run.count, 1) - 1
			continue
		}
		if err == nil && seen[run.physical] {
			err = in.damaged("the folder has block %d twice", run.physical)
		}
		if err == nil {
			seen[run.physical] = true
			var stopped bool
			if stopped, err = in.scanBlock(logical, visit); stopped {
				return nil
			}
		}
		if err != nil {
			firstErr = cmp.Or(firstErr, err)
			damaged++
		}
	}
	return firstErr
}

func (in *inode) scanInline(visit func(dirent) bool) error {
	stopped, err := in.scan(in.raw.iBlock()[inlineParentBytes:], visit)
	if stopped || err != nil {
		return err
	}
	rest, err := in.inlineRest()
	if err == nil {
		_, err = in.scan(rest, visit)
	}
	return err
}

func (in *inode) List(yield func(filesystem.Entry) bool) error {
	if in.logged != nil {
		return in.logged.list(yield)
	}
	if in.has(flagEncrypted) {
		return in.listEncrypted(yield)
	}
	return in.scanAll(func(entry dirent) bool {
		return yield(filesystem.Entry{Name: string(entry.name()), ID: entry.id()})
	})
}

func (in *inode) Lookup(name string) (filesystem.ID, error) {
	switch {
	case name == "" || len(name) > maxNameBytes:
		return filesystem.ID{}, fs.ErrNotExist
	case in.logged != nil:
		return in.logged.lookup(name)
	case in.has(flagEncrypted):
		return in.lookupEncrypted(name)
	case in.has(flagCasefold):
		return in.lookupCasefolded(name)
	}
	return in.find(in.hasherOf(name), func(entry dirent) bool { return string(entry.name()) == name })
}

// find returns the first entry that matches. With a hasher it looks only where
// the index points, unless there is none or it is damaged.
func (in *inode) find(hash hasher, matches func(dirent) bool) (filesystem.ID, error) {
	var found filesystem.ID
	visit := func(entry dirent) bool {
		if matches(entry) {
			found = entry.id()
		}
		return found.Number == 0
	}
	var err error
	if hash == nil || !in.isIndexed() || in.scanIndexed(hash, visit) != nil {
		err = in.scanAll(visit)
	}
	if found.Number != 0 {
		return found, nil
	}
	return found, cmp.Or(err, fs.ErrNotExist)
}
