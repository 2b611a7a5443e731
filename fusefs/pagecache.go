package fusefs

import (
	"errors"
	"sync"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
)

// This file steers the kernel's cache of a read-only file. What the host caches
// anyway is dropped behind a long sequential read, and what had to be inflated
// is kept whole.

const (
	// A read within streamSlackBytes of the last goes on with it, since read-ahead
	// arrives out of order. The reader is never keepBehindBytes behind that.
	streamSlackBytes = 8 << 20
	keepBehindBytes  = 12 << 20
	longStreamBytes  = 32 << 20
	dropStepBytes    = 4 << 20

	usualGrainBytes = 64 << 10
	// maxScatteredBytes is less than the kernel's first read-ahead.
	maxScatteredBytes = 8 << 10
)

// readPattern follows the reads of one file.
type readPattern struct {
	mu sync.Mutex
	// The sequential stream covers [start, end), and is cached from dropped on.
	start, dropped, end int64
	lastGrain           int64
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
// warm pages, where it would fill memory with a second copy of the image.
func (f *rawFile) dropBehind(off, length int64, r *channel.Request) {
	if off, length := f.pattern.advance(off, length); length > 0 {
		r.Yield()
		f.fs.channel.Await(func() { f.fs.channel.Invalidate(f.id, off, length) })
	}
}

// jumped records a read of a grain, and reports whether it is far from the last.
func (p *readPattern) jumped(grain int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := p.lastGrain
	p.lastGrain = grain
	return max(grain-last, last-grain) > usualGrainBytes
}

type grainJob struct {
	file *rawFile
	off  int64
}

// storeGrain follows a read that was copied. If it took a scattered bit of a
// compressed grain, the rest goes to the kernel too, from another core.
func (f *rawFile) storeGrain(off, length int64) {
	if length > maxScatteredBytes {
		return
	}
	err := f.volume.Borrow(off, 1, func(int, int64, int64) error { return nil })
	if grain := off &^ (usualGrainBytes - 1); errors.Is(err, errors.ErrUnsupported) && f.pattern.jumped(grain) {
		select {
		case f.fs.grains() <- grainJob{f, grain}:
		default:
		}
	}
}

func (fs *fileSystem) startStoring() chan<- grainJob {
	jobs := make(chan grainJob, 8)
	go func() {
		buffer := make([]byte, usualGrainBytes)
		for {
			select {
			case job := <-jobs:
				grain := buffer[:min(usualGrainBytes, job.file.volume.Size-job.off)]
				// Part of a page would be taken for all of it.
				if _, err := job.file.volume.ReadAt(grain, job.off); err == nil {
					fs.channel.Store(job.file.id, job.off, grain)
				}
			case <-fs.channel.Done():
				return
			}
		}
	}()
	return jobs
}
