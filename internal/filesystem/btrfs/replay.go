package btrfs

import (
	"maps"
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// replay works out what Linux would make of one subvolume's log.
type replay struct {
	*subvolume // with the changes so far
	steps      *budget
	// links has all the names of each inode whose links must be counted anew, with
	// the key of the reference item that holds each.
	links map[uint64]map[link]key
}

func replaySubvolume(committed *subvolume, log tree, steps *budget) (*subvolume, error) {
	inodes, err := readLog(log, steps)
	if err != nil {
		return nil, err
	}
	r := &replay{
		subvolume: &subvolume{committed.tree, committed.number, changes{log, make(map[uint64]*changedInode), make(map[uint64]changedFolder)}},
		steps:     steps, links: make(map[uint64]map[link]key),
	}
	// Every inode must exist before a name leads to it, and an inode's own record of
	// its names has the last word.
	for _, stage := range []func(*loggedInode) error{r.updateInode, r.removeEntries, r.addEntries, r.applyReferences} {
		for _, logged := range inodes {
			if err := stage(logged); err != nil {
				return nil, err
			}
		}
	}
	return r.subvolume, r.countLinks()
}

func (r *replay) updateInode(logged *loggedInode) error {
	old, existed, err := r.inodeItem(logged.number)
	if err != nil {
		return err
	}
	item := logged.item
	switch {
	case existed && item.generation == 0: // the log only makes sure that it exists
		if item = old; old.Mode.IsRegular() && logged.item.Mode.IsRegular() && logged.item.Size != 0 {
			item.Size = logged.item.Size
		}
	case item.Mode.IsDir(): // its size follows its entries
		item.Size = old.Size
	}
	if existed { // most kernels do not log the time of birth
		item.Born = old.Born
	}
	if item.Allocated, err = r.allocatedAfter(logged, old.Allocated, item); err != nil {
		return err
	}
	r.replayed.inodes[logged.number] = &changedInode{item, true}
	_, err = r.linksOf(logged.number)
	return err
}

// allocatedAfter returns the space that a file takes once it is cut to its new
// size, and the logged extents have replaced what they cover.
func (r *replay) allocatedAfter(logged *loggedInode, allocated int64, item inodeItem) (int64, error) {
	end := r.fs.roundUp(uint64(item.Size))
	for _, e := range append(logged.extents, loggedExtent{end, maxOffset, true}) {
		if !e.isHole {
			allocated += int64(e.end - e.start)
		}
		stop := e.end
		if e.end != maxOffset {
			stop = min(stop, end)
		}
		for at := e.start; at < stop; {
			old, _, err := r.findExtent(logged.number, at)
			if err := r.steps.spend(1, err); err != nil {
				return 0, err
			}
			if !old.isHole() {
				allocated -= int64(min(old.end, stop) - at)
			}
			at = old.end
		}
	}
	return max(allocated, 0), nil
}

// removeEntries removes the committed entries that the log would have if they still existed.
func (r *replay) removeEntries(folder *loggedInode) error {
	for _, indexes := range folder.complete {
		for it, err := range r.between(key{folder.number, typeDirIndex, indexes.first}, key{folder.number, typeDirIndex, indexes.last}) {
			if err := r.steps.spend(1, err); err != nil {
				return err
			}
			entry, err := parseDirIndex(it)
			if err == nil && !folder.hasEntry(it.offset, entry.name) {
				err = r.unlink(link{folder.number, string(entry.name)})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// addEntries passes over entries whose inodes were never synced, and over
// subvolumes, which only a commit makes.
func (r *replay) addEntries(folder *loggedInode) error {
	for _, entry := range folder.entries {
		if entry.location.kind != typeInode {
			continue
		}
		inode := entry.location.object
		_, exists, err := r.inodeItem(inode)
		if exists {
			err = r.link(inode, reference{link{folder.number, entry.name}, entry.index, key{inode, typeInodeRef, folder.number}})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// applyReferences lets each logged reference item replace the one with its key.
func (r *replay) applyReferences(logged *loggedInode) error {
	kept, replaced := make(map[link]bool), make(map[key]bool)
	for _, ref := range logged.references {
		_, exists, err := r.inodeItem(ref.folder)
		if exists && ref.folder != logged.number { // the root folder refers to itself
			kept[ref.link], replaced[ref.holder] = true, true
			err = r.link(logged.number, ref)
		}
		if err != nil {
			return err
		}
	}
	for name, holder := range r.links[logged.number] {
		if replaced[holder] && !kept[name] {
			if err := r.unlink(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// countLinks also empties the folders that are gone, since their files may have other names.
func (r *replay) countLinks() error {
	for pending := slices.Sorted(maps.Keys(r.links)); len(pending) > 0; pending = pending[1:] {
		number := pending[0]
		item, err := r.change(number)
		if err != nil {
			return err
		}
		if item.Links = uint32(len(r.links[number])); item.Links > 0 || !item.Mode.IsDir() {
			continue
		}
		var names []string
		err = r.list(number, func(name string, location key) bool {
			if names = append(names, name); location.kind == typeInode {
				pending = append(pending, location.object)
			}
			return true
		})
		if err := r.steps.spend(len(names)+len(r.replayed.folders[number]), err); err != nil {
			return err
		}
		for _, name := range names {
			if err := r.unlink(link{number, name}); err != nil {
				return err
			}
		}
	}
	return nil
}

// link makes a name lead to an inode, in place of any other.
func (r *replay) link(inode uint64, ref reference) error {
	links, err := r.linksOf(inode)
	if err != nil {
		return err
	}
	if err := r.unlink(ref.link); err != nil {
		return err
	}
	links[ref.link] = ref.holder
	return r.setEntry(ref.link, changedEntry{inode, ref.index})
}

// unlink removes a name, if it exists.
func (r *replay) unlink(name link) error {
	location, found, err := r.lookup(name.folder, name.name)
	if !found {
		return err
	}
	if location.kind == typeInode {
		links, err := r.linksOf(location.object)
		if err != nil {
			return err
		}
		delete(links, name)
	}
	return r.setEntry(name, removedEntry)
}

func (r *replay) setEntry(name link, entry changedEntry) error {
	folder, err := r.change(name.folder)
	if err != nil {
		return err
	}
	// A folder's size counts each name twice, as it is stored.
	growth := 2 * int64(len(name.name))
	if entry == removedEntry {
		growth = -growth
	}
	folder.Size = max(folder.Size+growth, 0)
	if r.replayed.folders[name.folder] == nil {
		r.replayed.folders[name.folder] = make(changedFolder)
	}
	r.replayed.folders[name.folder][name.name] = entry
	return nil
}

// change returns an inode that may be changed.
func (r *replay) change(number uint64) (*changedInode, error) {
	if changed := r.replayed.inodes[number]; changed != nil {
		return changed, nil
	}
	item, found, err := r.inodeItem(number)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, filesystem.Damaged("inode %d of subvolume %d is missing", number, r.number)
	}
	r.replayed.inodes[number] = &changedInode{inodeItem: item}
	return r.replayed.inodes[number], nil
}

// linksOf returns an inode's names so far, for the caller to change.
func (r *replay) linksOf(inode uint64) (map[link]key, error) {
	if links := r.links[inode]; links != nil {
		return links, nil
	}
	links := make(map[link]key)
	for it, err := range r.between(key{inode, typeInodeRef, 0}, key{inode, typeInodeExtRef, maxOffset}) {
		var refs []reference
		if err == nil {
			refs, err = appendReferences(nil, it)
		}
		if err := r.steps.spend(1+len(refs), err); err != nil {
			return nil, err
		}
		for _, ref := range refs {
			links[ref.link] = ref.holder
		}
	}
	r.links[inode] = links
	return links, nil
}
