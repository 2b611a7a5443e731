package ext

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// loggedInode is what fast commits say of an inode, laid over what it was before.
type loggedInode struct {
	raw rawInode // nil while neither the table nor a commit has it
	// base has the ranges and names that did not change. It is nil for a new inode.
	base *inode
	// baseErr is why the table does not have the inode. That is damage, unless a
	// commit creates it.
	baseErr error
	ranges  []extent          // in order, and apart
	names   map[string]uint32 // 0 for one that was removed
}

func (f *fileSystem) newLoggedInode(number uint32) *loggedInode {
	base, err := f.readInode(number)
	if err != nil {
		return &loggedInode{baseErr: err}
	}
	return &loggedInode{raw: base.raw, base: base}
}

// currentInode returns an inode as the last fast commit left it.
func (f *fileSystem) currentInode(number uint32) (*inode, error) {
	logged := f.fastCommitted[number]
	if logged == nil {
		return f.readInode(number)
	}
	if logged.raw == nil {
		return nil, logged.baseErr
	}
	in, err := f.decodeInode(number, logged.raw)
	if err == nil {
		in.logged = logged
	}
	return in, err
}

// setRaw takes the start of the inode. Another generation is another file.
func (l *loggedInode) setRaw(start rawInode, inodeBytes int) {
	if l.raw != nil && l.raw.u32(inodeGeneration) != start.u32(inodeGeneration) {
		*l = loggedInode{}
	}
	raw := make(rawInode, inodeBytes)
	if errors.Is(l.baseErr, errNeverUsed) {
		l.baseErr = nil
	}
	copy(raw, l.raw)
	copy(raw, start)
	l.raw = raw
}

// markNew says that the table is right not to have the inode. Its slot may hold
// anything, since tables are cleared only some time after mkfs.
func (l *loggedInode) markNew() {
	if l.raw != nil {
		l.baseErr = nil
	}
}

func (l *loggedInode) setName(name string, number uint32) {
	if l.names == nil {
		l.names = map[string]uint32{}
	}
	l.names[name] = number
}

// firstEndingAfter returns the index of the first range that has a block from logical on.
func (l *loggedInode) firstEndingAfter(logical int64) int {
	return sort.Search(len(l.ranges), func(i int) bool { return l.ranges[i].end() > logical })
}

// setRange replaces whatever the extent overlaps.
func (l *loggedInode) setRange(e extent) {
	if e.count == 0 {
		return
	}
	from, to := l.firstEndingAfter(e.logical), l.firstEndingAfter(e.end())
	var pieces []extent
	if from < len(l.ranges) && l.ranges[from].logical < e.logical {
		before := l.ranges[from]
		before.count = e.logical - before.logical
		pieces = append(pieces, before)
	}
	pieces = append(pieces, e)
	if to < len(l.ranges) && l.ranges[to].logical < e.end() {
		after := l.ranges[to]
		pieces = append(pieces, extent{e.end(), after.skip(e.end() - after.logical)})
		to++
	}
	l.ranges = slices.Replace(l.ranges, from, to, pieces...)
}

func (l *loggedInode) mapBlocks(logical, wanted int64) (blockRun, error) {
	if i := l.firstEndingAfter(logical); i < len(l.ranges) {
		next := l.ranges[i]
		if next.logical <= logical {
			return next.skip(logical - next.logical), nil
		}
		wanted = min(wanted, next.logical-logical)
	}
	if l.base == nil || l.base.has(flagInlineData) {
		return hole(wanted), l.baseErr
	}
	run, err := l.base.mapBlocks(logical, wanted)
	run.count = min(run.count, wanted)
	return run, err
}

func (l *loggedInode) lookup(name string) (filesystem.ID, error) {
	switch number, changed := l.names[name]; {
	case number != 0:
		return filesystem.ID{Number: uint64(number)}, nil
	case !changed && l.base != nil:
		return l.base.Lookup(name)
	case !changed && l.baseErr != nil:
		return filesystem.ID{}, l.baseErr
	}
	return filesystem.ID{}, fs.ErrNotExist
}

func (l *loggedInode) list(yield func(filesystem.Entry) bool) error {
	for _, name := range slices.Sorted(maps.Keys(l.names)) {
		number := l.names[name]
		if number != 0 && name != "." && name != ".." && !yield(filesystem.Entry{Name: name, ID: filesystem.ID{Number: uint64(number)}}) {
			return nil
		}
	}
	if l.base == nil {
		return l.baseErr
	}
	return l.base.List(func(entry filesystem.Entry) bool {
		_, changed := l.names[entry.Name]
		return changed || yield(entry)
	})
}
