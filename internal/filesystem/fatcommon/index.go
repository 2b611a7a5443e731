package fatcommon

import (
	"cmp"
	"hash/maphash"
	"io/fs"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Folder is what [Volume.Lookup] needs of a folder.
type Folder interface {
	// Names is [filesystem.Inode.List], with each entry's other name, or "".
	Names(yield func(entry filesystem.Entry, alias string) bool) error
	// Upper returns the upper case by which names are compared.
	Upper(rune) rune
}

// An index is records in the order of their hashes, and then a byte that is 1
// if the folder could be read whole. The seeds are secret, so no volume can make
// two names share a hash.
type indexRecord struct{ hash, number uint64 }

const indexRecordBytes = 16

var exactSeed, foldedSeed = maphash.MakeSeed(), maphash.MakeSeed()

// largeIndex is an index that the cache may refuse, or soon drop.
type largeIndex struct {
	folderNumber uint64
	index        []byte
	damage       error
}

const minLargeIndexBytes = 64 << 10

// Lookup finds a name in any case, but prefers the very name. It indexes the
// folder, since looking up each name would otherwise take quadratic time.
func (v *Volume) Lookup(folder Folder, folderNumber uint64, name string) (filesystem.ID, error) {
	if large := v.latestLarge.Load(); large != nil && large.folderNumber == folderNumber {
		return findName(large.index, large.damage, folder, name)
	}
	build := func() ([]byte, error) {
		index, damage := buildIndex(folder)
		if len(index) >= minLargeIndexBytes {
			v.latestLarge.Store(&largeIndex{folderNumber, index, damage})
		}
		return index, damage
	}
	index, err := v.indexes.Derived(int64(folderNumber), func() ([]byte, error) {
		index, _ := build()
		return index, nil
	})
	if err != nil {
		return filesystem.ID{}, err
	}
	id, err := findName(index, nil, folder, name)
	if err != nil && index[len(index)-1] == 0 {
		index, damage := build() // for the reason, which the cache does not keep
		return findName(index, damage, folder, name)
	}
	return id, err
}

func buildIndex(folder Folder) ([]byte, error) {
	var records []indexRecord
	err := folder.Names(func(entry filesystem.Entry, alias string) bool {
		records = append(records,
			indexRecord{maphash.String(exactSeed, entry.Name), entry.ID.Number},
			indexRecord{maphash.String(foldedSeed, fold(folder, entry.Name)), entry.ID.Number})
		if alias != "" {
			records = append(records, indexRecord{maphash.String(foldedSeed, fold(folder, alias)), entry.ID.Number})
		}
		return true
	})
	slices.SortStableFunc(records, func(a, b indexRecord) int { return cmp.Compare(a.hash, b.hash) })
	index := make([]byte, 0, len(records)*indexRecordBytes+1)
	for _, r := range records {
		index = le.AppendUint64(le.AppendUint64(index, r.hash), r.number)
	}
	if err != nil {
		return append(index, 0), err
	}
	return append(index, 1), nil
}

// findName blames a miss on the folder's damage, if it has any.
func findName(index []byte, damage error, folder Folder, name string) (filesystem.ID, error) {
	id, found := findHash(index, maphash.String(exactSeed, name))
	if !found {
		id, found = findHash(index, maphash.String(foldedSeed, fold(folder, name)))
	}
	if !found {
		return id, cmp.Or(damage, fs.ErrNotExist)
	}
	return id, nil
}

func findHash(index []byte, hash uint64) (filesystem.ID, bool) {
	i, found := sort.Find(len(index)/indexRecordBytes, func(i int) int {
		return cmp.Compare(hash, le.Uint64(index[i*indexRecordBytes:]))
	})
	if !found {
		return filesystem.ID{}, false
	}
	return filesystem.ID{Number: le.Uint64(index[i*indexRecordBytes+8:])}, true
}
