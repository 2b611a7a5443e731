package fat

import (
	"io/fs"
	"math"
	"unicode"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

type inode struct {
	fatcommon.Plain
	fs           *fileSystem
	number       uint64
	firstCluster uint32
	stat         filesystem.Stat
}

func (f *fileSystem) Inode(id filesystem.ID) (filesystem.Inode, error) {
	in := &inode{fs: f, number: id.Number}
	if id == f.Root() {
		in.firstCluster, in.stat.Mode = f.rootCluster, fatcommon.Mode(fatcommon.AttrDirectory)
	} else if err := in.load(id); err != nil {
		return nil, err
	}
	in.stat.Links = 1
	if in.hasOwnArea() {
		in.stat.Size = f.rootBytes
	} else if in.stat.Mode.IsDir() {
		// A chain that cannot be followed is reported when the folder is read.
		chain, _ := f.FolderChain(in.firstCluster)
		in.stat.Size = chain.Size()
	}
	in.stat.Allocated = f.Allocated(in.stat.Size)
	return in, nil
}

func (in *inode) load(id filesystem.ID) error {
	if id.Space != 0 || id.Number > math.MaxInt64/2/fatcommon.EntryBytes {
		return fs.ErrNotExist
	}
	var entry shortEntry
	_, err := in.fs.WalkRange(int64(id.Number)*fatcommon.EntryBytes, fatcommon.EntryBytes, func(_ int64, b []byte) bool {
		entry = b
		return false
	})
	if err != nil {
		return err
	}
	in.firstCluster, in.stat = entry.firstCluster(in.fs.rootCluster != 0), entry.stat()
	return nil
}

// hasOwnArea reports whether this is a root directory that lies in no cluster.
func (in *inode) hasOwnArea() bool {
	return in.number == fatcommon.RootNumber && in.fs.rootCluster == 0
}

func (in *inode) Stat() filesystem.Stat { return in.stat }

func (in *inode) Content() (rangemap.Mapper, error) {
	return in.fs.Content(in.firstCluster, in.stat.Size)
}

func (in *inode) List(yield func(filesystem.Entry) bool) error {
	return in.Names(func(entry filesystem.Entry, _ string) bool { return yield(entry) })
}

func (in *inode) Lookup(name string) (filesystem.ID, error) { return in.fs.Lookup(in, in.number, name) }

// Upper implements [fatcommon.Folder].
func (in *inode) Upper(r rune) rune { return unicode.ToUpper(r) }

// Names implements [fatcommon.Folder]. An alias is the short name of a file that has a long one.
func (in *inode) Names(yield func(entry filesystem.Entry, alias string) bool) error {
	var long longName
	visit := func(off int64, b []byte) bool {
		switch entry := shortEntry(b); {
		case entry[0] == markEnd:
			return false
		case entry[0] == markDeleted:
		case entry[entryAttributes]&attrLongNameMask == attrLongName:
			long.add(b)
			return true
		case entry[entryAttributes]&attrVolumeID == 0 && !entry.isDots():
			name, alias := long.nameOf(entry), entry.name()
			if !isPathElement(name) {
				name, alias = alias, ""
			}
			if !yield(filesystem.Entry{Name: name, ID: filesystem.ID{Number: uint64(off / fatcommon.EntryBytes)}}, alias) {
				return false
			}
		}
		long.forget()
		return true
	}
	if in.hasOwnArea() {
		_, err := in.fs.WalkRange(in.fs.rootOffset, in.fs.rootBytes, visit)
		return err
	}
	chain, err := in.fs.FolderChain(in.firstCluster)
	if err != nil {
		return err
	}
	return chain.Walk(0, visit)
}
