package layer

import (
	"maps"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Pages is a numbered set of metadata pages in one file, such as grain tables
// or sector bitmaps. They are read through the cache. A changed page stays out
// of the cache, and off the disk, until Flush.
//
// A format that writes guards its Pages with one read-write lock: a read lock
// for as long as Map holds a View, and the write lock to Edit or Forget.
type Pages struct {
	cache *blockcache.Cache
	file  hostfs.File
	owner uint64
	dirty map[int64]*dirtyPage
	// reserved holds some of the offsets that are known to have host space.
	reserved map[int64]bool
}

const maxRemembered = 4096

type dirtyPage struct {
	*blockcache.Buffer
	homes []int64
}

// NewPages returns an empty set.
func NewPages(c *blockcache.Cache, f hostfs.File) Pages {
	return Pages{cache: c, file: f, owner: blockcache.NewOwner()}
}

// View returns a page of size bytes, which load fills if need be.
func (p *Pages) View(index int64, size int, load func([]byte) error) (blockcache.View, error) {
	if d := p.dirty[index]; d != nil {
		return blockcache.View{B: d.B}, nil
	}
	return p.cache.Get(blockcache.Key{Owner: p.owner, Index: index}, size, load)
}

// Edit returns a page for changing. Flush will write it at each of the offsets
// in homes, where space is reserved now, while a full disk can still be
// reported to the writer.
func (p *Pages) Edit(index int64, size int, load func([]byte) error, homes ...int64) ([]byte, error) {
	if d := p.dirty[index]; d != nil {
		return d.B, nil
	}
	for _, home := range homes {
		if !p.reserved[home] {
			if err := p.file.Reserve(home, int64(size)); err != nil {
				return nil, err
			}
			if p.reserved == nil || len(p.reserved) == maxRemembered {
				p.reserved = make(map[int64]bool)
			}
			p.reserved[home] = true
		}
	}
	view, err := p.View(index, size, load)
	if err != nil {
		return nil, err
	}
	defer view.Release()
	d := &dirtyPage{blockcache.NewBuffer(size), slices.Clone(homes)}
	copy(d.B, view.B)
	if p.dirty == nil {
		p.dirty = make(map[int64]*dirtyPage)
	}
	p.dirty[index] = d
	return d.B, nil
}

// IsDirty reports whether the disk is behind on a page.
func (p *Pages) IsDirty(index int64) bool { return p.dirty[index] != nil }

// Dirty returns the number of changed pages.
func (p *Pages) Dirty() int64 { return int64(len(p.dirty)) }

// Write is bytes and their place in a file.
type Write struct {
	Offset int64
	Data   []byte
}

// Changes returns the writes that bring the disk up to date, in the order of the
// pages' numbers. Their data lasts until Forget.
func (p *Pages) Changes() []Write {
	writes := make([]Write, 0, len(p.dirty))
	for _, index := range slices.Sorted(maps.Keys(p.dirty)) {
		for _, home := range p.dirty[index].homes {
			writes = append(writes, Write{home, p.dirty[index].B})
		}
	}
	return writes
}

// Flush writes the changed pages. It neither syncs nor needs the lock.
func (p *Pages) Flush() error {
	for _, w := range p.Changes() {
		if _, err := p.file.WriteAt(w.Data, w.Offset); err != nil {
			return err
		}
	}
	return nil
}

// Forget moves the changed pages, which the disk now has, to the cache.
func (p *Pages) Forget() {
	for index, d := range p.dirty {
		p.Invalidate(index)
		view, _ := p.cache.Get(blockcache.Key{Owner: p.owner, Index: index}, len(d.B), func(b []byte) error {
			copy(b, d.B)
			return nil
		})
		view.Release()
		d.Free()
	}
	clear(p.dirty)
}

// Invalidate drops the cached copy of a page that was written directly.
func (p *Pages) Invalidate(index int64) { p.cache.Remove(blockcache.Key{Owner: p.owner, Index: index}) }
