package xfs

import (
	"io/fs"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// staleAddress is in an index entry whose name was removed.
const staleAddress = 0

var directoryIndexClass = &blockClass{[]*blockKind{hashTreeNode, directoryLeaf, directoryOnlyLeaf}, soundHashBlock}

// nameSearch looks for a name. Where case is ignored, an exact match still wins.
type nameSearch struct {
	name     string
	caseless bool

	inode uint64
	found bool
}

// Lookup implements [filesystem.Inode].
func (in *inode) Lookup(name string) (filesystem.ID, error) {
	data, err := in.dataFork()
	search := nameSearch{name: name, caseless: in.fsys.caseless}
	switch {
	case err != nil:
	case name == "." || name == "..": // which short directories do not store
	case data.format == formatLocal:
		err = data.walkShortDirectory(search.consider)
	default:
		err = data.searchIndex(&search)
	}
	if err == nil && !search.found {
		err = fs.ErrNotExist
	}
	if err != nil {
		return filesystem.ID{}, err
	}
	return filesystem.ID{Number: search.inode}, nil
}

func (f fork) searchIndex(search *nameSearch) error {
	fsys, hash := f.in.fsys, search.hash()
	root := int64(directoryIndexAt) >> fsys.blockShift
	if f.in.size == int64(fsys.directoryBlockBytes) {
		_, hashes, err := f.dataBlock(0)
		if err != nil {
			return err
		}
		if hashes != nil {
			_, err = f.searchHashes(hashes, hash, search)
			return err
		}
	}
	index := hashTree{f, fsys.directoryIndexes, directoryIndexClass, root, fsys.directoryBlockBytes}
	return index.walkLeaves(hash, func(_ []byte, hashes hashEntries) (bool, error) {
		return f.searchHashes(hashes, hash, search)
	})
}

// searchHashes tries the entries with a hash, and reports whether the next leaf may have more.
func (f fork) searchHashes(hashes hashEntries, hash uint32, search *nameSearch) (more bool, err error) {
	for i := hashes.search(hash); i < hashes.len(); i++ {
		if hashes.hash(i) != hash {
			return false, nil
		}
		if address := hashes.value(i); address != staleAddress {
			name, inode, err := f.entryAt(int64(address) * entryAlignment)
			if err != nil || !search.consider(name, inode) {
				return false, err
			}
		}
	}
	return hashes.len() == 0 || hashes.hash(hashes.len()-1) == hash, nil
}

// entryAt returns the entry at a byte offset in a directory.
func (f fork) entryAt(off int64) (name []byte, inode uint64, err error) {
	sb := f.in.fsys.superblock
	at := int(off & int64(sb.directoryBlockBytes-1))
	entries, _, err := f.dataBlock((off - int64(at)) >> sb.blockShift)
	if err != nil {
		return nil, 0, err
	}
	if at >= sb.headerBytes(directoryDataBlock) && at < len(entries) {
		if name, _ = sb.dataEntry(entries, at); name != nil {
			return name, be.Uint64(entries[at:]), nil
		}
	}
	return nil, 0, f.in.damaged("has an index that points to no directory entry")
}

func (s *nameSearch) hash() (hash uint32) {
	for i := range len(s.name) {
		c := s.name[i]
		if s.caseless {
			c = foldCase(c)
		}
		hash = bits.RotateLeft32(hash, 7) ^ uint32(c)
	}
	return hash
}

// consider is a [visitEntry].
func (s *nameSearch) consider(name []byte, inode uint64) bool {
	exact := string(name) == s.name
	if exact || s.caseless && !s.found && s.matchesFolded(name) {
		s.inode, s.found = inode, true
	}
	return !exact
}

func (s *nameSearch) matchesFolded(name []byte) bool {
	if len(name) != len(s.name) {
		return false
	}
	for i, c := range name {
		if foldCase(c) != foldCase(s.name[i]) {
			return false
		}
	}
	return true
}

// foldCase lowers a byte as the ascii-ci feature does, which despite its name takes it for Latin-1.
func foldCase(c byte) byte {
	if 'A' <= c && c <= 'Z' || 'À' <= c && c <= 'Þ' && c != '×' {
		return c + 'a' - 'A'
	}
	return c
}
