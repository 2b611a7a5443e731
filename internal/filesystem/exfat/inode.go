package exfat

import (
	"cmp"
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

type inode struct {
	fatcommon.Plain
	fs           *fileSystem
	number       uint64
	firstCluster uint32
	contiguous   bool
	// validBytes is how much was written. The rest reads as zeros, whatever its clusters hold.
	validBytes int64
	stat       filesystem.Stat
}

// idAt numbers a file by the place of its set in the volume. The lowest bit says
// that the folder has no chain, which decides where a set goes on after a cluster.
func idAt(off int64, contiguous bool) filesystem.ID {
	number := uint64(off / fatcommon.EntryBytes * 2)
	if contiguous {
		number++
	}
	return filesystem.ID{Number: number}
}

func (f *fileSystem) clusters(first uint32, size int64, contiguous bool) (fatcommon.Chain, error) {
	if contiguous {
		return f.Contiguous(first, size), nil
	}
	return f.Chain(first, size)
}

func (f *fileSystem) readSet(id filesystem.ID) (entrySet, error) {
	place := id.Number/2 - uint64(f.DataOffset/fatcommon.EntryBytes)
	if id.Space != 0 || place >= uint64(f.Clusters*f.ClusterBytes/fatcommon.EntryBytes) {
		return nil, fs.ErrNotExist
	}
	inHeap := int64(place) * fatcommon.EntryBytes
	cluster, skip := uint32(inHeap/f.ClusterBytes)+fatcommon.FirstCluster, inHeap%f.ClusterBytes
	set := make(entrySet, 0, 4*fatcommon.EntryBytes)
	// The first round reads as far as the cluster's end, and learns the set's size.
	for size := int64(fatcommon.EntryBytes); len(set) == 0 || !set.isComplete(); size = (1 + int64(set[fileSecondaryCount])) * fatcommon.EntryBytes {
		chain, err := f.clusters(cluster, skip+size, id.Number%2 == 1)
		if err != nil {
			return nil, err
		}
		if err := chain.Walk(skip+int64(len(set)), func(_ int64, entry []byte) bool {
			set = append(set, entry...)
			return !set.isComplete()
		}); err != nil {
			return nil, err
		}
	}
	if set[0] != typeFile || !set.hasStream() {
		return nil, errBrokenSet
	}
	if !set.isIntact() {
		return nil, filesystem.Damaged("its directory entries fail their checksum")
	}
	return set, nil
}

func (f *fileSystem) Inode(id filesystem.ID) (filesystem.Inode, error) {
	in := &inode{fs: f, number: id.Number}
	if id == f.Root() {
		// A chain that cannot be followed is reported when the folder is read.
		chain, _ := f.FolderChain(f.rootCluster)
		in.stat = filesystem.Stat{Mode: fatcommon.Mode(fatcommon.AttrDirectory), Size: chain.Size()}
	} else {
		set, err := f.readSet(id)
		if err != nil {
			return nil, err
		}
		stream := set.stream()
		in.stat, in.validBytes = set.stat(), int64(le.Uint64(stream[streamValidDataLength:]))
		in.firstCluster, in.contiguous = le.Uint32(stream[entryFirstCluster:]), stream[streamFlags]&flagNoFATChain != 0
	}
	limit := f.Clusters * f.ClusterBytes
	if in.stat.Mode.IsDir() {
		limit = min(limit, fatcommon.MaxFolderBytes)
	}
	if in.stat.Size < 0 || in.stat.Size > limit || in.validBytes < 0 {
		return nil, filesystem.Damaged("its size is impossible")
	}
	in.stat.Links, in.stat.Allocated = 1, f.Allocated(in.stat.Size)
	return in, nil
}

func (in *inode) Stat() filesystem.Stat { return in.stat }

func (in *inode) written(size int64) (rangemap.Mapper, error) {
	if in.contiguous {
		return in.fs.Contiguous(in.firstCluster, size), nil
	}
	return in.fs.Content(in.firstCluster, size)
}

func (in *inode) Content() (rangemap.Mapper, error) {
	if in.stat.Mode.IsDir() {
		return in.folderClusters()
	}
	valid := min(in.validBytes, in.stat.Size)
	chain, err := in.written(valid)
	if err != nil {
		return nil, err
	}
	return rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		if off >= valid {
			return rangemap.Hole(length), nil
		}
		run, err := chain.Map(off, length)
		run.Length = min(run.Length, valid-off)
		return run, err
	}), nil
}

func (in *inode) Lookup(name string) (filesystem.ID, error) { return in.fs.Lookup(in, in.number, name) }

// Upper implements [fatcommon.Folder].
func (in *inode) Upper(r rune) rune { return in.fs.upCase.upper(r) }

// Names implements [fatcommon.Folder].
func (in *inode) Names(yield func(entry filesystem.Entry, alias string) bool) error {
	return in.List(func(entry filesystem.Entry) bool { return yield(entry, "") })
}

func (in *inode) folderClusters() (fatcommon.Chain, error) {
	if in.number == fatcommon.RootNumber {
		return in.fs.FolderChain(in.fs.rootCluster)
	}
	return in.fs.clusters(in.firstCluster, in.stat.Size, in.contiguous)
}

// List leaves checksums to Inode, so that a file that fails its own is still named.
func (in *inode) List(yield func(filesystem.Entry) bool) error {
	chain, err := in.folderClusters()
	if err != nil {
		return err
	}
	var set entrySet
	var id filesystem.ID
	var damage error
	stopped := false
	err = chain.Walk(0, func(off int64, entry []byte) bool {
		if len(set) > 0 && entry[0]&typeSecondary != typeSecondary {
			set, damage = set[:0], errBrokenSet
		}
		if entry[0] == typeFile {
			id = idAt(off, in.contiguous)
		} else if len(set) == 0 {
			return entry[0] != typeEnd
		}
		if set = append(set, entry...); set.isComplete() {
			name, err := set.name()
			set, damage = set[:0], cmp.Or(damage, err)
			stopped = name != "" && !yield(filesystem.Entry{Name: name, ID: id})
		}
		return !stopped
	})
	if stopped {
		return nil
	}
	if len(set) > 0 {
		damage = errBrokenSet
	}
	return cmp.Or(err, damage)
}
