package fusefs

import (
	"bytes"
	"slices"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
)

const (
	sectorBytes = 512
	// maxHeld leaves places for the reads that an invalidation may wait for.
	maxHeld = channel.MaxBackground / 2
)

// heldWriteBack is a write-back whose answer waits for an invalidation.
type heldWriteBack struct {
	file    *rawFile
	release chan struct{}
}

// writeBack takes whole pages of a shared mapping of f, and applies what the
// mapping has changed in them.
//
// munmap waits for nothing but this answer, so the answer waits until the other
// files show the change. The exception is when an invalidation of f is queued
// before: that one may be waiting for these very pages. fsync and close wait
// in any case.
func (fs *fileSystem) writeBack(f *rawFile, off int64, pages []byte, r *channel.Request) error {
	c := &fs.coherent
	needed, mayWait, err := fs.applyWriteBack(f, off, pages, r)
	if !mayWait || needed.finished() {
		return err
	}
	r.Yield()
	release := c.hold(f)
	fs.channel.Await(func() {
		select {
		case <-needed.done:
		case <-release:
		}
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = slices.DeleteFunc(c.held, func(h heldWriteBack) bool { return h.release == release })
	return err
}

// applyWriteBack returns the invalidation after which the other files show every
// write-back of f so far, and whether it is safe to wait for that.
func (fs *fileSystem) applyWriteBack(f *rawFile, off int64, pages []byte, r *channel.Request) (needed *invalidation, mayWait bool, err error) {
	c := &fs.coherent
	c.applying.Lock()
	defer c.applying.Unlock()
	parts := c.current(f, span{off, off + int64(len(pages))})
	// The sectors that this mapping left alone may be changed in another file's, even
	// in one that is being made just now. Writing them would outdate its stores.
	onDisk := r.Buffer(len(pages))
	if _, err := f.volume.ReadAt(onDisk, off); err == nil {
		parts = differing(parts, off, pages, onDisk)
	}
	for _, part := range parts {
		if _, err = f.volume.WriteAt(pages[part.start-off:part.end-off], part.start); err != nil {
			break
		}
	}
	fs.countChange()

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, part := range parts {
		f.cache.caused = later(f.cache.caused, fs.outdate(f, part, f))
	}
	return f.cache.caused, f.cache.dropping.finished(), err
}

// current returns the parts of a range of f's cache that are not outdated.
func (c *coherence) current(f *rawFile, s span) (parts []span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	parts = []span{s}
	for _, o := range f.cache.outdated {
		if o.within(s).length() > 0 {
			var left []span
			for _, part := range parts {
				left = part.appendOutside(left, o.span)
			}
			parts = left
		}
	}
	return parts
}

// differing narrows parts to the sectors in which a and b, which both start at off, differ.
func differing(parts []span, off int64, a, b []byte) (narrowed []span) {
	for _, part := range parts {
		for start, end := part.start, int64(0); start < part.end; start = end {
			end = min(start-start%sectorBytes+sectorBytes, part.end)
			switch last := len(narrowed) - 1; {
			case bytes.Equal(a[start-off:end-off], b[start-off:end-off]):
			case last >= 0 && narrowed[last].end == start:
				narrowed[last].end = end
			default:
				narrowed = append(narrowed, span{start, end})
			}
		}
	}
	return narrowed
}

// hold makes room for one more write-back of f to wait. If there are too many, an
// earlier one of f is let go, since a munmap waits for all the file's pages.
func (c *coherence) hold(f *rawFile) (release chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.held) == maxHeld {
		oldest := max(slices.IndexFunc(c.held, func(h heldWriteBack) bool { return h.file == f }), 0)
		close(c.held[oldest].release)
		c.held = slices.Delete(c.held, oldest, oldest+1)
	}
	release = make(chan struct{})
	c.held = append(c.held, heldWriteBack{f, release})
	return release
}
