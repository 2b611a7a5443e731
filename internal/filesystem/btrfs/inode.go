package btrfs

import (
	"bytes"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The layout of an inode item.
const (
	inodeGeneration = 0
	inodeSize       = 16
	inodeAllocated  = 24
	inodeLinks      = 40
	inodeUID        = 44
	inodeGID        = 48
	inodeMode       = 52
	inodeDevice     = 56
	inodeFlags      = 64
	inodeAccessed   = 112
	inodeChanged    = 124
	inodeModified   = 136
	inodeBorn       = 148
	inodeItemBytes  = 160

	inodeFlagNoDataSum = 1 << 0
	// minorBits is the width of the minor number in the kernel's own form of a device number.
	minorBits = 20
	// maxTargetBytes is Linux's PATH_MAX.
	maxTargetBytes = 4096
)

// inodeItem is what an inode records of itself.
type inodeItem struct {
	filesystem.Stat
	generation uint64
	noDataSum  bool
}

func (f *fileSystem) parseInode(it item) (inodeItem, error) {
	b := it.data
	if len(b) < inodeItemBytes {
		return inodeItem{}, it.malformed("inode")
	}
	mode, known := filesystem.ModeOf(le.Uint32(b[inodeMode:]))
	size := int64(le.Uint64(b[inodeSize:]))
	if !known || size < 0 {
		return inodeItem{}, it.malformed("inode")
	}
	device := le.Uint32(b[inodeDevice:])
	parsed := inodeItem{
		Stat: filesystem.Stat{
			Mode: mode, UID: le.Uint32(b[inodeUID:]), GID: le.Uint32(b[inodeGID:]), Links: le.Uint32(b[inodeLinks:]),
			Size: size, Allocated: int64(f.roundUp(min(le.Uint64(b[inodeAllocated:]), maxAddress))),
			Major: device >> minorBits, Minor: device & (1<<minorBits - 1),
			Accessed: parseTime(b[inodeAccessed:]), Modified: parseTime(b[inodeModified:]), Changed: parseTime(b[inodeChanged:]),
		},
		generation: le.Uint64(b[inodeGeneration:]),
		noDataSum:  le.Uint64(b[inodeFlags:])&inodeFlagNoDataSum != 0,
	}
	// Kernels before 4.0 left the time of birth unset.
	if le.Uint64(b[inodeBorn:]) != 0 {
		parsed.Born = parseTime(b[inodeBorn:])
	}
	return parsed, nil
}

func parseTime(b []byte) time.Time { return time.Unix(int64(le.Uint64(b)), int64(le.Uint32(b[8:]))) }

// roundUp returns the first sector boundary at or after n.
func (f *fileSystem) roundUp(n uint64) uint64 {
	mask := uint64(f.super.sectorBytes - 1)
	return (n + mask) &^ mask
}

func (s *subvolume) inodeItem(number uint64) (parsed inodeItem, found bool, err error) {
	if changed := s.replayed.inodes[number]; changed != nil {
		return changed.inodeItem, true, nil
	}
	it, found, err := s.get(key{number, typeInode, 0})
	if !found {
		return inodeItem{}, false, err
	}
	parsed, err = s.fs.parseInode(it)
	return parsed, err == nil, err
}

// inode implements [filesystem.Inode].
type inode struct {
	subvolume *subvolume
	number    uint64
	item      inodeItem
}

func (n *inode) Stat() filesystem.Stat { return n.item.Stat }

// logged reports whether the log has the inode's attributes, and its new extents.
func (n *inode) logged() bool {
	changed := n.subvolume.replayed.inodes[n.number]
	return changed != nil && changed.logged
}

func (n *inode) Content() (rangemap.Mapper, error) { return n, nil }

func (n *inode) Target() (string, error) {
	if n.item.Size > maxTargetBytes {
		return "", filesystem.Damaged("the link with inode %d has a target of %d bytes", n.number, n.item.Size)
	}
	target := make([]byte, n.item.Size)
	if err := rangemap.ReadFull(rangemap.NewView(n, n.item.Size), target, 0); err != nil {
		return "", err
	}
	// Some versions of mkfs.btrfs and btrfs-convert count a closing NUL.
	if target, _, _ = bytes.Cut(target, []byte{0}); len(target) == 0 {
		return "", filesystem.Damaged("the link with inode %d has no target", n.number)
	}
	return string(target), nil
}

func (n *inode) Attributes() ([]filesystem.Attribute, error) {
	from := n.subvolume.tree
	if n.logged() {
		from = n.subvolume.replayed.log
	}
	var attributes []filesystem.Attribute
	for it, err := range from.series(n.number, typeXattr) {
		if err != nil {
			return nil, err
		}
		for rest := it.data; len(rest) > 0; {
			var entry dirEntry
			if entry, rest = cutDirEntry(rest); entry.name == nil {
				return nil, it.malformed("extended attribute")
			}
			attributes = append(attributes, filesystem.Attribute{Name: string(entry.name), Value: rangemap.Bytes(entry.value)})
		}
	}
	return attributes, nil
}
