package ext

import "sort"

// An index hides in the slack of ".." in a folder's first block, and in blocks
// that hold one unused entry:
//
//	root  | "." | ".." | 0 (4) | hash version | info length | levels | flags | table
//	node  | unused entry 8 | table
//	table | limit 2 | count 2 | block 4 | hash 4 | block 4 | ... | reserved 4 | checksum 4 |
//
// A block holds the names from its hash on. The hash is odd if names with that
// same hash are in the block before too.
const (
	rootHashVersion = 0x1c
	rootInfoLength  = 0x1d
	rootLevels      = 0x1e
	rootTable       = 0x20
	nodeTable       = 0x08

	rootInfoBytes   = 8
	indexEntryBytes = 8
	indexBlockMask  = 0x0fffffff
	maxIndexDepth   = 3 // with largedir
	// maxCollidingBlocks is where reading the whole folder takes over, which cannot loop.
	maxCollidingBlocks = 16
)

// hasher gives the hash of the wanted name in an index of some hash version, if it can.
type hasher func(version uint8) (hash uint32, ok bool)

func (in *inode) hasherOf(name string) hasher {
	return func(version uint8) (uint32, bool) {
		hash, ok := in.fs.hashName(version, name)
		return hash.major, ok
	}
}

func (in *inode) isIndexed() bool {
	return in.fs.Compat&compatDirIndex != 0 && in.flags&(flagIndex|flagInlineData) == flagIndex
}

// indexOffset returns where a block's table lies, or 0 if it is not shaped like an index.
func (s *superblock) indexOffset(block []byte) int {
	switch first := s.recordBytes(block); {
	case first == len(block) && le.Uint32(block) == 0:
		return nodeTable
	case first == minDirentBytes && s.recordBytes(block[first:]) == len(block)-first && block[rootInfoLength] == rootInfoBytes:
		return rootTable
	}
	return 0
}

type indexTable []byte

func (t indexTable) limit() int        { return int(le.Uint16(t)) }
func (t indexTable) count() int        { return int(le.Uint16(t[2:])) }
func (t indexTable) hash(i int) uint32 { return le.Uint32(t[i*indexEntryBytes:]) }
func (t indexTable) block(i int) int64 {
	return int64(le.Uint32(t[i*indexEntryBytes+4:]) & indexBlockMask)
}

func (t indexTable) fits() bool {
	return t.count() > 0 && t.count() <= t.limit() && t.limit()*indexEntryBytes <= len(t)
}

func indexIsIntact(seed uint32, block []byte, tableAt int) bool {
	table := indexTable(block[tableAt:])
	if !table.fits() || (table.limit()+1)*indexEntryBytes > len(table) {
		return false
	}
	tail := table[table.limit()*indexEntryBytes:][:indexEntryBytes]
	crc := crc32c(seed, block[:tableAt+table.count()*indexEntryBytes])
	return crc32cAround(crc, tail, checksumBytes) == le.Uint32(tail[checksumBytes:])
}

// indexBlock reads a block that must have a table at an offset.
func (in *inode) indexBlock(logical int64, tableAt int) ([]byte, error) {
	block, err := in.directoryBlock(logical)
	if err == nil && (in.fs.indexOffset(block) != tableAt || !indexTable(block[tableAt:]).fits()) {
		return nil, in.damaged("block %d of the folder is no index", logical)
	}
	return block, err
}

// indexSearch visits the blocks that may hold the names with one hash.
type indexSearch struct {
	hash   uint32
	budget int
}

func (in *inode) scanIndexed(hashOf hasher, visit func(dirent) bool) error {
	root, err := in.indexBlock(0, rootTable)
	if err != nil {
		return err
	}
	hash, ok := hashOf(root[rootHashVersion])
	if !ok || root[rootLevels] >= maxIndexDepth {
		return in.damaged("the folder's index is of no known kind")
	}
	_, err = in.descend(&indexSearch{hash, maxCollidingBlocks}, root[rootTable:], root[rootLevels], visit)
	return err
}

func (in *inode) descend(search *indexSearch, table indexTable, levels uint8, visit func(dirent) bool) (stopped bool, err error) {
	// The first entry has no hash, and covers all below the second's.
	first := sort.Search(table.count()-1, func(i int) bool { return table.hash(i+1) > search.hash })
	for i := first; i < table.count() && (i == first || table.hash(i)&^1 == search.hash); i++ {
		var block []byte
		if levels > 0 {
			if block, err = in.indexBlock(table.block(i), nodeTable); err == nil {
				stopped, err = in.descend(search, block[nodeTable:], levels-1, visit)
			}
		} else if search.budget--; search.budget < 0 || table.block(i) == 0 {
			err = in.damaged("the folder's index leads nowhere")
		} else {
			stopped, err = in.scanBlock(table.block(i), visit)
		}
		if stopped || err != nil {
			break
		}
	}
	return stopped, err
}
