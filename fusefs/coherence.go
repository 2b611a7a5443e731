package fusefs

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// coherence keeps the kernel's caches of files that share bytes in step.
type coherence struct {
	// watched holds the files of writable disks that the kernel may have cached.
	watched atomic.Pointer[[]*rawFile]
	written atomic.Int64 // when a disk last changed, in Unix nanoseconds

	mu      sync.Mutex
	pending map[chan struct{}]bool // invalidations under way in the background
}

// watch is called before a read fills the cache, so a write that the read
// misses finds the file here.
func (c *coherence) watch(f *rawFile) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.cached.Load() {
		return
	}
	watched := []*rawFile{f}
	if old := c.watched.Load(); old != nil {
		watched = append(watched, *old...)
	}
	c.watched.Store(&watched)
	f.cached.Store(true)
}

type staleRange struct {
	node        uint64
	off, length int64
}

// overlaps returns where the files that pass a test may have cached a range of f.
func (c *coherence) overlaps(f *rawFile, off, length int64, test func(*rawFile) bool) (stale []staleRange) {
	watched := c.watched.Load()
	if watched == nil {
		return nil
	}
	for _, other := range *watched {
		if !test(other) {
			continue
		}
		for piece := range f.volume.Pieces(off, length) {
			for start, n := range other.volume.Covering(piece.Disk, piece.Offset, piece.Length) {
				stale = append(stale, staleRange{other.id, start, n})
			}
		}
	}
	return stale
}

func (fs *fileSystem) invalidate(stale []staleRange) {
	for _, r := range stale {
		fs.channel.Invalidate(r.node, r.off, r.length)
	}
}

// change has apply alter a range of f, and drops that range from every cache that
// covers it. It calls yield before it waits for the kernel.
//
// The write-back of a mapping leaves its own file's pages alone, and does not
// wait: two such writes could each wait for the other's pages. The next fsync,
// msync or close does.
func (fs *fileSystem) change(f *rawFile, off, length int64, writeBack bool, yield func(), apply func() error) error {
	c := &fs.coherent
	drop := func(stale []staleRange) {
		if len(stale) > 0 {
			yield()
			fs.channel.Await(func() { fs.invalidate(stale) })
		}
	}
	if !writeBack {
		// Dropping a mapping's dirty page writes it back, which afterwards would
		// undo the change. The kernel sees to f's own pages.
		drop(c.overlaps(f, off, length, func(other *rawFile) bool { return other != f && other.writers.Load() > 0 }))
	}
	err := apply() // even if it fails, it may have changed some of the range
	fs.generation.Add(1)
	c.written.Store(time.Now().UnixNano())
	stale := c.overlaps(f, off, length, func(other *rawFile) bool { return other != f || !writeBack })
	if !writeBack {
		drop(stale)
	} else if len(stale) > 0 {
		c.background(func() { fs.invalidate(stale) })
	}
	return err
}

func (c *coherence) background(work func()) {
	done := make(chan struct{})
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending == nil {
		c.pending = make(map[chan struct{}]bool)
	}
	c.pending[done] = true
	go func() {
		work()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.pending, done)
		close(done)
	}()
}

// underWay returns a channel for each invalidation that has been started, which
// is closed when it ends.
func (c *coherence) underWay() []chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.pending))
}
