package ext

import (
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Attributes lie after an inode's fields, and in one block that inodes may share:
//
//	area  | magic or header | entry | entry | 0 (4) | ... | value | value |
//	entry | name length 1 | prefix 1 | value offset 2 | value inode 4 | value size 4 | hash 4 | name |
const (
	xattrMagic      = 0xea020000
	xattrMagicBytes = 4

	xattrBlockCount       = 0x08
	xattrBlockChecksum    = 0x10
	xattrBlockHeaderBytes = 0x20

	xattrPrefix      = 1
	xattrValueOffset = 2
	xattrValueInode  = 4
	xattrValueSize   = 8
	xattrName        = 16

	maxXattrBytes = 1 << 24
)

// The prefixes with a meaning of their own.
const (
	prefixAccessACL  = 2
	prefixDefaultACL = 3
	prefixSystem     = 7
)

// shownPrefixes leaves out, as Linux does, those of inline data and encryption.
var shownPrefixes = map[uint8]string{
	1: "user.", prefixAccessACL: filesystem.AccessACL, prefixDefaultACL: filesystem.DefaultACL,
	4: "trusted.", 6: "security.", 10: "gnu.",
}

type xattr struct {
	prefix      uint8
	name, value []byte
	// valueInode holds the value if it is not 0.
	valueInode, valueBytes uint32
}

func align4(n int) int { return (n + 3) &^ 3 }

// appendXattrs decodes the entries from an offset in an area.
func (in *inode) appendXattrs(xattrs []xattr, area []byte, at int) ([]xattr, error) {
	for at+4 <= len(area) && le.Uint32(area[at:]) != 0 {
		entry := area[at:]
		entryBytes := xattrName + int(entry[0])
		if entryBytes > len(entry) {
			return nil, in.damaged("an attribute is cut short")
		}
		x := xattr{
			prefix: entry[xattrPrefix], name: entry[xattrName:entryBytes],
			valueInode: le.Uint32(entry[xattrValueInode:]), valueBytes: le.Uint32(entry[xattrValueSize:]),
		}
		if x.valueInode == 0 && x.valueBytes > 0 {
			start := int64(le.Uint16(entry[xattrValueOffset:]))
			if start+int64(x.valueBytes) > int64(len(area)) {
				return nil, in.damaged("an attribute's value is out of bounds")
			}
			x.value = area[start:][:x.valueBytes]
		}
		xattrs = append(xattrs, x)
		at += align4(entryBytes)
	}
	return xattrs, nil
}

func (in *inode) xattrsInInode() ([]xattr, error) {
	start := in.raw.fieldBytes()
	area := in.raw[start:]
	if start == oldInodeBytes || len(area) < xattrMagicBytes || le.Uint32(area) != xattrMagic {
		return nil, nil
	}
	return in.appendXattrs(nil, area[xattrMagicBytes:], 0)
}

// inlineRest returns the inline data for which i_block has no room.
func (in *inode) inlineRest() ([]byte, error) {
	xattrs, err := in.xattrsInInode()
	if err != nil {
		return nil, err
	}
	for _, x := range xattrs {
		if x.prefix == prefixSystem && string(x.name) == "data" && x.valueInode == 0 {
			return x.value, nil
		}
	}
	return nil, in.damaged("its inline data is missing")
}

// xattrBlock returns 0 for none.
func (in *inode) xattrBlock() int64 {
	number := int64(in.raw.u32(inodeXattrBlock))
	if in.fs.Incompat&incompat64Bit != 0 {
		number |= int64(in.raw.u16(inodeXattrBlockHigh)) << 32
	}
	return number
}

func (f *fileSystem) readXattrBlock(number int64) ([]byte, error) {
	return f.xattrBlocks.Block(number, int(f.blockBytes), func(block []byte) error {
		if err := f.readBlock(block, number); err != nil {
			return err
		}
		if le.Uint32(block) != xattrMagic || le.Uint32(block[xattrBlockCount:]) != 1 {
			return filesystem.Damaged("block %d holds no attributes", number)
		}
		seed := crc32cWord(crc32cWord(f.ChecksumSeed, uint32(number)), uint32(number>>32))
		if f.checksummed && crc32cAround(seed, block, xattrBlockChecksum) != le.Uint32(block[xattrBlockChecksum:]) {
			return filesystem.Damaged("the attributes in block %d fail their checksum", number)
		}
		return nil
	})
}

func (in *inode) Attributes() (attributes []filesystem.Attribute, err error) {
	xattrs, err := in.xattrsInInode()
	if err != nil {
		return nil, err
	}
	if number := in.xattrBlock(); number != 0 {
		block, err := in.fs.readXattrBlock(number)
		if err != nil {
			return nil, err
		}
		if xattrs, err = in.appendXattrs(xattrs, block, xattrBlockHeaderBytes); err != nil {
			return nil, err
		}
	}
	seen := map[string]bool{}
	for _, x := range xattrs {
		prefix, shown := shownPrefixes[x.prefix]
		name := prefix + string(x.name)
		isACL := x.prefix == prefixAccessACL || x.prefix == prefixDefaultACL
		// Only the first of a name counts, so no inode has more than two ACLs to convert.
		if !shown || isACL && len(x.name) > 0 || seen[name] {
			continue
		}
		seen[name] = true
		value := rangemap.Bytes(x.value)
		if x.valueInode != 0 {
			if value, err = in.valueInInode(x); err != nil {
				return nil, err
			}
		}
		if isACL {
			if value, err = in.convertACL(value); err != nil {
				return nil, err
			}
		}
		attributes = append(attributes, filesystem.Attribute{Name: name, Value: value})
	}
	return attributes, nil
}

// valueInInode returns a value that ea_inode gave an inode of its own.
func (in *inode) valueInInode(x xattr) (*rangemap.View, error) {
	holder, err := in.fs.readInode(x.valueInode)
	if err != nil {
		return nil, err
	}
	if !holder.has(flagEAInode) || holder.size != int64(x.valueBytes) || holder.size > maxXattrBytes {
		return nil, in.damaged("inode %d does not hold its attribute", x.valueInode)
	}
	// The access time's place has a checksum, unless Lustre wrote it and named the owner instead.
	fromLustre := holder.raw.u32(inodeModifyTime) == in.number && holder.raw.u32(inodeGeneration) == in.raw.u32(inodeGeneration)
	return rangemap.Slice(in.fs.xattrValues.Unit(int64(holder.number), int(holder.size), func(value []byte) error {
		if err := rangemap.ReadFull(rangemap.NewView(holder, holder.size), value, 0); err != nil {
			return err
		}
		if !fromLustre && crc32c(in.fs.ChecksumSeed, value) != holder.raw.u32(inodeAccessTime) {
			return holder.damaged("the attribute that it holds fails its checksum")
		}
		return nil
	}), 0, holder.size), nil
}

// A stored ACL is a version, and then entries of a tag, permissions and, only
// where the tag needs one, an ID.
const (
	aclVersion   = 1
	aclWordBytes = 4
	maxACLBytes  = 64 << 10
)

func (in *inode) convertACL(value *rangemap.View) (*rangemap.View, error) {
	if value.Size() < aclWordBytes || value.Size() > maxACLBytes || value.Size()%aclWordBytes != 0 {
		return nil, in.damaged("its ACL has an impossible size")
	}
	stored := make([]byte, value.Size())
	if err := rangemap.ReadFull(value, stored, 0); err != nil {
		return nil, err
	}
	if le.Uint32(stored) != aclVersion {
		return nil, in.damaged("its ACL has an unknown version")
	}
	var entries []filesystem.ACLEntry
	for rest := stored[aclWordBytes:]; len(rest) > 0; rest = rest[aclWordBytes:] {
		entry := filesystem.ACLEntry{Tag: le.Uint16(rest), Permissions: le.Uint16(rest[2:])}
		if entry.HasID() {
			if rest = rest[aclWordBytes:]; len(rest) == 0 {
				return nil, in.damaged("its ACL is cut short")
			}
			entry.ID = le.Uint32(rest)
		}
		entries = append(entries, entry)
	}
	return rangemap.Bytes(filesystem.EncodeACL(entries)), nil
}
