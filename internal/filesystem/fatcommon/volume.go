// Package fatcommon holds what FAT and exFAT share: cluster chains, folders of
// 32-byte entries, timestamps, and the index of names that neither has on disk.
//
// A directory entry names a file's first cluster, and each cluster's slot in
// the FAT names the next:
//
//	entry -> 3
//	FAT      | 0 | 1 | 2: free | 3: 4 | 4: 6 | 5: free | 6: end |
//	clusters         |         | data | data |         | data   |
package fatcommon

import (
	"encoding/binary"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le = binary.LittleEndian

const (
	// FirstCluster is the number of the first cluster that exists.
	FirstCluster = 2
	// EndMarks is how many of a slot's highest values end a chain. The one below marks a bad cluster.
	EndMarks = 8
	// EntryBytes is the size of a directory entry.
	EntryBytes = 32
	// MaxFolderBytes is exFAT's limit. FAT's is lower, but not every writer keeps to it.
	MaxFolderBytes = 256 << 20
	// RootNumber is the number of the root, which has no entry.
	RootNumber = 1

	pageBytes = 4096
)

// The attributes of an entry.
const (
	AttrReadOnly  = 0x01
	AttrDirectory = 0x10
)

// Layout is what a boot sector says. Offsets and sizes are in bytes.
type Layout struct {
	FATOffset, DataOffset  int64
	ClusterBytes, Clusters int64
	// SlotBits is the size of a slot in the FAT, and SlotMask the part of it that counts.
	SlotBits int64
	SlotMask uint32
}

// Volume reads clusters and their chains.
type Volume struct {
	Layout
	source                 rangemap.Source
	pages, chains, indexes blockcache.Shelf
	// latestLarge is the one thing that is kept outside the cache.
	latestLarge atomic.Pointer[largeIndex]
}

// NewVolume takes a layout whose FAT has a slot for every cluster.
func NewVolume(source rangemap.Source, layout Layout, cache *blockcache.Cache) *Volume {
	return &Volume{Layout: layout, source: source, pages: cache.NewShelf(), chains: cache.NewShelf(), indexes: cache.NewShelf()}
}

// IsCluster reports whether a cluster exists.
func (v *Volume) IsCluster(number uint32) bool {
	return number >= FirstCluster && int64(number) < FirstCluster+v.Clusters
}

// Allocated rounds a size up to whole clusters.
func (v *Volume) Allocated(size int64) int64 { return v.clustersFor(size) * v.ClusterBytes }

func (v *Volume) clustersFor(size int64) int64 { return (size + v.ClusterBytes - 1) / v.ClusterBytes }

// Warnings returns what the volume's size and its dirty flag mean for its files.
func (v *Volume) Warnings(dirty bool) (warnings []string) {
	if dirty {
		warnings = append(warnings, "it was not cleanly unmounted and has no journal, so recent changes may be incomplete")
	}
	if v.DataOffset+v.Clusters*v.ClusterBytes > v.source.Size() {
		warnings = append(warnings, "the file system is larger than its volume, so files at its end cannot be read")
	}
	return warnings
}

// restOfPage returns the cached bytes from an offset on, at least as many as are needed.
func (v *Volume) restOfPage(off, needed int64) ([]byte, error) {
	if off < 0 || off > v.source.Size()-needed {
		return nil, rangemap.ErrPastEnd
	}
	start := off - off%pageBytes
	if off+needed > start+pageBytes { // Only a slot of FAT12 can cross pages.
		b := make([]byte, needed)
		return b, rangemap.ReadFull(v.source, b, off)
	}
	page, err := v.pages.Block(start, int(min(pageBytes, v.source.Size()-start)), func(page []byte) error {
		return rangemap.ReadFull(v.source, page, start)
	})
	if err != nil {
		return nil, err
	}
	return page[off-start:], nil
}

// Visitor receives a directory entry with its offset in the volume, and reports whether to go on.
type Visitor func(off int64, entry []byte) bool

// WalkRange visits the entries in a range of the volume, and reports whether the visitor stopped.
func (v *Volume) WalkRange(off, length int64, visit Visitor) (stopped bool, err error) {
	var page []byte
	for end := off + length; off < end; off, page = off+EntryBytes, page[EntryBytes:] {
		if len(page) < EntryBytes {
			if page, err = v.restOfPage(off, EntryBytes); err != nil {
				return false, err
			}
		}
		if !visit(off, page[:EntryBytes]) {
			return true, nil
		}
	}
	return false, nil
}

// Mode makes up a mode for an entry's attributes, as Linux does.
func Mode(attributes uint8) fs.FileMode {
	switch {
	case attributes&AttrDirectory != 0:
		return fs.ModeDir | 0o755
	case attributes&AttrReadOnly != 0:
		return 0o444
	}
	return 0o644
}

// Time decodes a date (in the high half) and a time of day, as UTC. The time
// counts pairs of seconds, and centiseconds add up to two more.
func Time(stamp uint32, centiseconds uint8) time.Time {
	if stamp == 0 {
		return time.Time{}
	}
	year, month, day := 1980+int(stamp>>25), time.Month(max(stamp>>21&15, 1)), int(max(stamp>>16&31, 1))
	t := time.Date(year, month, day, int(stamp>>11&31), int(stamp>>5&63), int(stamp&31)*2, 0, time.UTC)
	return t.Add(time.Duration(centiseconds) * 10 * time.Millisecond)
}

// Plain is the part of a [filesystem.Inode] that has no links and no extended attributes.
type Plain struct{}

// Target implements [filesystem.Inode].
func (Plain) Target() (string, error) { return "", fs.ErrInvalid }

// Attributes implements [filesystem.Inode].
func (Plain) Attributes() ([]filesystem.Attribute, error) { return nil, nil }
