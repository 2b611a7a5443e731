package fusefs

import (
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// countPatience is how long a stat waits for the count of a file's blocks.
const countPatience = time.Second

func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	off, size := int64(in.Offset), int64(0)
	f, isRaw := fs.node(in.NodeId).(*rawFile)
	if isRaw {
		size = f.volume.Size()
	} else {
		size = int64(len(fs.handles.get(in.Fh).text))
	}
	switch {
	case off < 0 || off >= size:
		return fuse.Status(syscall.ENXIO)
	case in.Whence == unix.SEEK_HOLE && isRaw:
		off = f.nextHole(off)
	case in.Whence == unix.SEEK_HOLE:
		off = size
	case isRaw:
		if off = rangemap.NextData(f.source(), off); off == size {
			return fuse.Status(syscall.ENXIO)
		}
	}
	out.Offset = uint64(off)
	return fuse.OK
}

// nextHole remembers its answer, as some programs ask again for each block they copy.
func (f *rawFile) nextHole(off int64) int64 {
	if run := f.dataRun.Load(); run != nil && run[0] <= off && off < run[1] {
		return run[1]
	}
	end := rangemap.NextHole(f.source(), off)
	if !f.changing {
		f.dataRun.Store(&[2]int64{off, end})
	}
	return end
}

// usage is the count of a file's allocated bytes, which takes a walk over all
// its tables.
type usage struct {
	mu         sync.Mutex
	counting   chan struct{} // closed when the walk under way ends
	known      bool
	generation uint64
	bytes      int64
}

// allocated returns the bytes that are not holes, and whether that is up to
// date. Where the walk is not wanted or takes too long, it returns the last
// count, or else the most that there can be.
func (f *rawFile) allocated(count bool) (bytes int64, exact bool) {
	u := &f.usage
	var generation uint64
	if f.changing {
		generation = f.fs.generation.Load()
	}
	current := func() bool { return u.known && u.generation >= generation }
	u.mu.Lock()
	defer u.mu.Unlock()
	if count && !current() {
		if u.counting == nil {
			u.counting = make(chan struct{})
			go f.count(generation)
		}
		counted := u.counting
		u.mu.Unlock()
		select {
		case <-counted:
		case <-time.After(countPatience):
		}
		u.mu.Lock()
	}
	if current() {
		return u.bytes, true
	}
	if bytes = u.bytes; !u.known {
		bytes = f.volume.Size() - blockBytes // less than the size, so that cp still looks for holes
	}
	// tar takes a file with no blocks for one hole, and does not read it.
	return max(bytes, 1), false
}

func (f *rawFile) count(generation uint64) {
	var bytes int64
	for _, length := range f.source().DataRanges(0, f.volume.Size()) {
		select {
		case <-f.fs.channel.Done():
			return
		default:
			bytes += length
		}
	}
	u := &f.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	close(u.counting)
	u.counting, u.known, u.generation, u.bytes = nil, true, generation, bytes
}
