// Package ntfs reads NTFS. [Open] takes a volume and returns its files.
//
// Everything is a file, and every file is a record of the Master File Table
// (MFT), which is itself the file of record 0. A record holds attributes:
//
//	volume   | boot sector | ... | $MFT | ... | $MFTMirr | ... | backup boot sector |
//	$MFT     | 0 $MFT | 1 $MFTMirr | 2 $LogFile | 3 $Volume | 5 root | 10 $UpCase | ...
//	record   | header | $STANDARD_INFORMATION | $FILE_NAME | $DATA | ... | end |
//
// A small value is resident in its attribute. A large one lies in runs of
// clusters, which the attribute lists. When a file outgrows its base record, an
// $ATTRIBUTE_LIST there says which extension record has each attribute, and each
// piece of a long list of runs. A folder is a B-tree of names, whose root is an
// attribute and whose other nodes are blocks in another.
//
// A VCN is a cluster's number in a value, and an LCN its number on the volume.
//
// An inode's Number is that of its base record. Its Space is 0 for the file and
// counts the named streams from 1.
package ntfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var le = binary.LittleEndian

// The records of the system files.
const (
	recordMFT       = 0
	recordLogFile   = 2
	recordVolume    = 3
	recordRoot      = 5
	recordUpCase    = 10
	firstUserRecord = 16
)

// volume is an open file system. Nothing in it changes after [Open].
type volume struct {
	geometry
	source rangemap.Source
	mft    *rangemap.View
	// mirrored has the records that are taken from $MFTMirr.
	mirrored [mirrorRecords]record
	upcase   upcase
	// indexOrderKnown says that upcase is the table by which folders are sorted.
	indexOrderKnown bool
	summary         filesystem.Summary

	mftBlocks, attributeLists, indexBlocks, lznt1Units, wofUnits blockcache.Shelf
}

// Open is the [filesystem.Opener] for NTFS.
func Open(source rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	cache := env.Cache
	v := &volume{
		source: source, summary: filesystem.Summary{Windows: true},
		mftBlocks: cache.NewShelf(), attributeLists: cache.NewShelf(), indexBlocks: cache.NewShelf(),
		lznt1Units: cache.NewShelf(), wofUnits: cache.NewShelf(),
	}
	if err := v.readGeometry(); err != nil {
		return nil, err
	}
	v.summary.UnsharedUnit = 1 << v.clusterShift
	if err := v.openMFT(); err != nil {
		return nil, fmt.Errorf("$MFT: %w", err)
	}
	if err := v.checkVolumeInformation(); err != nil {
		return nil, err
	}
	v.loadUpcase()
	root, err := v.inode(v.Root())
	if err != nil {
		return nil, fmt.Errorf("the root folder: %w", err)
	}
	if !root.stat.Mode.IsDir() {
		return nil, filesystem.Damaged("the root is not a folder")
	}
	v.checkHibernation(root)
	v.checkLog()
	return v, nil
}

func (v *volume) Summary() filesystem.Summary { return v.summary }

func (v *volume) Root() filesystem.ID { return filesystem.ID{Number: recordRoot} }

func (v *volume) Inode(id filesystem.ID) (filesystem.Inode, error) {
	n, err := v.inode(id)
	if err != nil {
		return nil, err
	}
	return n, nil
}

func (v *volume) warn(format string, args ...any) {
	v.summary.Warnings = append(v.summary.Warnings, fmt.Sprintf(format, args...))
}

// open returns the bytes of a file that the reader itself needs.
func (v *volume) open(id filesystem.ID) (*rangemap.View, error) {
	n, err := v.inode(id)
	if err != nil {
		return nil, err
	}
	content, err := n.Content()
	if err != nil {
		return nil, err
	}
	return rangemap.NewView(content, n.stat.Size), nil
}

// partBits is how many bits of a cache key number the parts of one file.
const partBits = 31

// partKey names a part of a file in the cache, so that finding it there needs no runs.
func partKey(number uint64, part int64) int64 { return int64(number)<<partBits | part }

// errStoredLost says that a salvaged image has lost a unit's own bytes. A volume that
// cannot even locate them gives another error, which is never turned into zeros.
var errStoredLost = errors.New("its compressed bytes are lost")

// withStored lends use the size bytes at off in from.
func withStored(from io.ReaderAt, off int64, size int, use func([]byte) error) error {
	if rangemap.AnyLost(from, off, int64(size)) {
		return errStoredLost
	}
	stored := blockcache.NewBuffer(size)
	defer stored.Free()
	if err := rangemap.ReadFull(from, stored.B, off); err != nil {
		return err
	}
	return use(stored.B)
}

// zerosIfLost makes zeros of a unit that could not be decompressed, where that is
// because a salvaged image has lost some of it.
func zerosIfLost(unit []byte, err error) error {
	if errors.Is(err, errStoredLost) {
		clear(unit)
		return nil
	}
	return err
}
