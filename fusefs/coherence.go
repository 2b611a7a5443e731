package fusefs

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// keptOutdated is how many of a file's outdated ranges are kept although their
// pages have been dropped. Before Linux 6.16, the kernel writes back a copy of a
// page, which can arrive after the page itself has gone.
const keptOutdated = 1024

// coherence keeps the kernel's caches of files that share bytes in step. A change
// is applied first, and then dropped from each cache that holds the old bytes.
type coherence struct {
	written atomic.Int64 // when a disk last changed, in Unix nanoseconds

	// applying is held from the start of a change until it is recorded. The
	// write-back of a mapping holds it alone, as it must know of every change.
	applying sync.RWMutex

	// mu guards what follows, and each file's cache. Nobody waits while holding it.
	mu sync.Mutex
	// watched holds the files of writable disks that have been read into the cache.
	watched []*rawFile
	queued  uint64 // the number of the latest invalidation
	// queue holds the unfinished invalidations, which are sent one by one, in order.
	queue []*invalidation
	held  []heldWriteBack
}

// fileCache is what is known of the kernel's cache of one file.
type fileCache struct {
	pages cachedPages
	// dropping is the latest invalidation of its pages, and caused is the latest
	// that one of its write-backs needed.
	dropping, caused *invalidation
	// outdated holds the ranges that have changed since the kernel read them, oldest
	// first. A mapping writes back whole pages, and must not bring old bytes back.
	outdated []outdatedRange
}

type outdatedRange struct {
	span
	dropping *invalidation
}

// invalidation drops a range of one file from the kernel's cache. Nil stands for
// one that has finished.
type invalidation struct {
	number uint64
	node   uint64
	span   span
	done   chan struct{}
}

func (i *invalidation) finished() bool {
	if i == nil {
		return true
	}
	select {
	case <-i.done:
		return true
	default:
		return false
	}
}

// later returns the one that finishes last.
func later(a, b *invalidation) *invalidation {
	if a == nil || b != nil && b.number > a.number {
		return b
	}
	return a
}

// filling is called before a read that fills the cache, so a change that the
// read misses finds its pages here.
func (c *coherence) filling(f *rawFile, read span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.cache.pages.words == nil {
		f.cache.pages, c.watched = newCachedPages(f.volume.Size()), append(c.watched, f)
	}
	f.cache.pages.add(read)
	// The kernel reads a page only when its older copy has been written back and dropped.
	if !slices.ContainsFunc(f.cache.outdated, func(o outdatedRange) bool { return o.within(read).length() > 0 }) {
		return
	}
	var left []outdatedRange
	for _, o := range f.cache.outdated {
		for _, part := range o.appendOutside(nil, read) {
			left = append(left, outdatedRange{part, o.dropping})
		}
	}
	f.cache.outdated = left
}

// outdate records a change to a range of f in every cache but that of except. It
// returns the invalidation after which all of them show the change. The caller holds mu.
func (fs *fileSystem) outdate(f *rawFile, changed span, except *rawFile) (last *invalidation) {
	for _, other := range fs.coherent.watched {
		if other == except {
			continue
		}
		for piece := range f.volume.Pieces(changed.start, changed.length()) {
			for start, n := range other.volume.Covering(piece.Disk, piece.Offset, piece.Length) {
				covering := span{start, start + n}
				if units, cached := other.cache.pages.take(covering); cached {
					other.cache.dropping = fs.invalidate(other.id, units)
				}
				// An earlier change may have taken these pages, and not yet have dropped them.
				last = later(last, other.cache.dropping)
				if other.writers.Load() > 0 {
					other.noteOutdated(covering, piece)
				}
			}
		}
	}
	return last
}

// noteOutdated records exactly those bytes of a range that lie in a changed piece of a disk.
func (f *rawFile) noteOutdated(covering span, changed volume.Piece) {
	cache := &f.cache
	for own := range f.volume.Pieces(covering.start, covering.length()) {
		shared := span{own.Offset, own.Offset + own.Length}.within(span{changed.Offset, changed.Offset + changed.Length})
		if shift := covering.start + own.Done - own.Offset; own.Disk == changed.Disk && shared.length() > 0 {
			cache.outdated = append(cache.outdated, outdatedRange{span{shared.start + shift, shared.end + shift}, cache.dropping})
		}
	}
	for len(cache.outdated) > keptOutdated && cache.outdated[0].dropping.finished() {
		cache.outdated = cache.outdated[1:]
	}
}

// invalidate queues an invalidation. The caller holds mu.
func (fs *fileSystem) invalidate(node uint64, s span) *invalidation {
	c := &fs.coherent
	c.queued++
	i := &invalidation{c.queued, node, s, make(chan struct{})}
	if c.queue = append(c.queue, i); len(c.queue) == 1 {
		go fs.sendInvalidations(i)
	}
	return i
}

// sendInvalidations works through the queue, from its first entry.
func (fs *fileSystem) sendInvalidations(i *invalidation) {
	c := &fs.coherent
	for i != nil {
		fs.channel.Invalidate(i.node, i.span.start, i.span.length())
		c.mu.Lock()
		close(i.done)
		if i, c.queue = nil, c.queue[1:]; len(c.queue) > 0 {
			i = c.queue[0]
		}
		c.mu.Unlock()
	}
}

// await waits for an invalidation. It calls yield first, as that may wait for other requests.
func (fs *fileSystem) await(i *invalidation, yield func()) {
	if !i.finished() {
		yield()
		fs.channel.Await(func() { <-i.done })
	}
}
