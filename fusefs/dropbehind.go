package fusefs

import (
	"sync"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
)

const (
	// A read within streamSlackBytes of the last goes on with it, since read-ahead
	// arrives out of order. The reader is never keepBehindBytes behind that.
	streamSlackBytes = 8 << 20
	keepBehindBytes  = 12 << 20
	longStreamBytes  = 32 << 20
	dropStepBytes    = 4 << 20
)

// readPattern follows the reads of one file.
type readPattern struct {
	mu sync.Mutex
	// The sequential stream covers [start, end), and is cached from dropped on.
	start, dropped, end int64
}

// advance records a read, and returns the range that the stream has left behind.
func (p *readPattern) advance(off, length int64) (behind, behindLength int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if max(off-p.end, p.end-off) > streamSlackBytes {
		p.start, p.dropped, p.end = off, off, off
	}
	p.end = max(p.end, off+length)
	if p.end-p.start < longStreamBytes || p.end-keepBehindBytes-p.dropped < dropStepBytes {
		return 0, 0
	}
	behind, p.dropped = p.dropped, p.end-keepBehindBytes
	return behind, p.dropped - behind
}

// dropBehind follows a spliced read. A copy of a whole disk then reuses a few
// warm pages, where it would fill memory with a second copy of the image. With
// other readers about, what lies behind may be just what they are reading.
func (f *rawFile) dropBehind(off, length int64, r *channel.Request) {
	if off, length := f.pattern.advance(off, length); length > 0 && f.readers.Load() == 1 {
		r.Yield()
		f.fs.channel.Await(func() { f.fs.channel.Invalidate(f.id, off, length) })
	}
}
