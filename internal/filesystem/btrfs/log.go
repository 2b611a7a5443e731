package btrfs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
)

// An fsync does not commit the trees. It copies items of the inode, and of others
// that its names depend on, to the subvolume's log tree. A mount replays those.

// maxReplaySteps bounds the items and names that a replay handles, and so its
// time and memory. A log holds half a minute of work.
const maxReplaySteps = 1 << 22

var errLogTooLarge = fmt.Errorf("it takes more than %d steps", maxReplaySteps)

// changes is a replayed log. Extents, checksums and attributes stay in the log
// tree, which is asked before the subvolume's own.
type changes struct {
	log     tree
	inodes  map[uint64]*changedInode
	folders map[uint64]changedFolder
}

type changedInode struct {
	inodeItem
	// logged is false for an inode that only gained or lost a name.
	logged bool
}

// changedFolder has the names whose committed entries, if they have any, no longer count.
type changedFolder map[string]changedEntry

type changedEntry struct{ inode, index uint64 }

var removedEntry = changedEntry{}

// added returns the names that the log gives the folder, in the order of their making.
func (c changedFolder) added() []string {
	if len(c) == 0 {
		return nil
	}
	names := slices.DeleteFunc(slices.Collect(maps.Keys(c)), func(name string) bool { return c[name] == removedEntry })
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(cmp.Compare(c[a].index, c[b].index), cmp.Compare(a, b)) })
	return names
}

// budget is the steps that a replay has left.
type budget int

// spend passes on err, or takes steps from the budget.
func (b *budget) spend(steps int, err error) error {
	if *b -= budget(steps); err == nil && *b < 0 {
		return errLogTooLarge
	}
	return err
}

// replayLog replays the logs of all subvolumes, or of none.
func (f *fileSystem) replayLog() error {
	steps := budget(maxReplaySteps)
	replayed := make(map[uint64]*subvolume)
	for it, err := range (tree{f, f.super.logRootTree}).series(logObject, typeRoot) {
		if err := steps.spend(1, err); err != nil {
			return err
		}
		log, err := f.parseRoot(it)
		if err != nil {
			return err
		}
		committed, err := f.subvolume(it.offset)
		if errors.Is(err, fs.ErrNotExist) {
			continue // it was deleted after the fsync
		} else if err != nil {
			return err
		}
		if replayed[it.offset], err = replaySubvolume(committed, log, &steps); err != nil {
			return err
		}
	}
	maps.Copy(f.subvolumes, replayed)
	return nil
}

// loggedInode is what a log tree says of one inode.
type loggedInode struct {
	number     uint64
	item       inodeItem
	references []reference
	extents    []loggedExtent
	// A folder's entries are by index. Inside the complete ranges, it has no others.
	entries  []loggedEntry
	complete []indexRange
}

type loggedExtent struct {
	start, end uint64
	isHole     bool
}

type loggedEntry struct {
	index    uint64
	name     string
	location key
}

type indexRange struct{ first, last uint64 }

// readLog reads a whole log tree, so that damage shows before any of it is used.
func readLog(log tree, steps *budget) (inodes []*loggedInode, err error) {
	var current *loggedInode
	for it, err := range log.between(key{}, endKey) {
		if err := steps.spend(1, err); err != nil {
			return nil, err
		}
		if it.kind == typeInode {
			current = &loggedInode{number: it.object}
			// A file with no name was temporary, or goes with its folder's entry.
			if current.item, err = log.fs.parseInode(it); current.item.Links > 0 {
				inodes = append(inodes, current)
			}
		} else if current != nil && it.object == current.number {
			before := len(current.references)
			err = current.add(log.fs, it)
			err = steps.spend(len(current.references)-before, err)
		}
		if err != nil {
			return nil, err
		}
	}
	return inodes, nil
}

func (l *loggedInode) add(f *fileSystem, it item) (err error) {
	switch it.kind {
	case typeInodeRef, typeInodeExtRef:
		l.references, err = appendReferences(l.references, it)
	case typeDirLogIndex:
		if len(it.data) < 8 {
			return it.malformed("logged range")
		}
		l.complete = append(l.complete, indexRange{it.offset, le.Uint64(it.data)})
	case typeDirIndex:
		var entry dirEntry
		entry, err = parseDirIndex(it)
		l.entries = append(l.entries, loggedEntry{it.offset, string(entry.name), entry.location})
	case typeExtentData:
		var e extent
		e, err = f.parseExtent(it)
		l.extents = append(l.extents, loggedExtent{e.start, e.end, e.isHole()})
	}
	return err
}

// hasEntry reports whether the log has a name at an index of the folder.
func (l *loggedInode) hasEntry(index uint64, name []byte) bool {
	i, found := slices.BinarySearchFunc(l.entries, index, func(e loggedEntry, index uint64) int { return cmp.Compare(e.index, index) })
	return found && l.entries[i].name == string(name)
}
