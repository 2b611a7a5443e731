package btrfs

// An inode lists its own names in reference items. The names in one folder share
// an item, and those that do not fit there get extended references.
//
//	reference           | index:64 | name's length:16 | name | ...
//	extended reference  | folder:64 | index:64 | name's length:16 | name | ...
const (
	extRefFolderBytes = 8
	refNameBytes      = 8
	refHeaderBytes    = 10
)

// link is a name in a folder.
type link struct {
	folder uint64
	name   string
}

// reference is an inode's record of one of its links.
type reference struct {
	link
	index  uint64
	holder key // of the item that it is in
}

func appendReferences(refs []reference, it item) ([]reference, error) {
	for b := it.data; len(b) > 0; {
		folder := it.offset
		if it.kind == typeInodeExtRef {
			if len(b) < extRefFolderBytes {
				return nil, it.malformed("inode reference")
			}
			folder, b = le.Uint64(b), b[extRefFolderBytes:]
		}
		if len(b) < refHeaderBytes {
			return nil, it.malformed("inode reference")
		}
		end := refHeaderBytes + int(le.Uint16(b[refNameBytes:]))
		if end == refHeaderBytes || end > len(b) {
			return nil, it.malformed("inode reference")
		}
		refs, b = append(refs, reference{link{folder, string(b[refHeaderBytes:end])}, le.Uint64(b), it.key}), b[end:]
	}
	return refs, nil
}
