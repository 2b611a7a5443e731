package chain

import (
	"cmp"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// grainBatch is the compressed pieces of one read. The reader inflates them,
// with help from whichever cores have nothing else to inflate.
type grainBatch struct {
	shared  *shared
	jobs    []grainJob
	next    atomic.Int64
	helpers sync.WaitGroup
}

type grainJob struct {
	Piece
	dst []byte
	err error
}

var (
	grainBatches = sync.Pool{New: func() any { return new(grainBatch) }}
	inflating    atomic.Int64 // goroutines that are working on a batch

	// idleHelpers takes a batch only if a helper is waiting for one.
	idleHelpers = sync.OnceValue(func() chan<- *grainBatch {
		batches := make(chan *grainBatch)
		for range runtime.GOMAXPROCS(0) - 1 {
			go func() {
				for b := range batches {
					b.work()
					b.helpers.Done()
				}
			}()
		}
		return batches
	})
	cores = int64(runtime.GOMAXPROCS(0))
)

func newGrainBatch(c *shared) *grainBatch {
	b := grainBatches.Get().(*grainBatch)
	b.shared = c
	return b
}

func (b *grainBatch) add(p Piece, dst []byte) { b.jobs = append(b.jobs, grainJob{Piece: p, dst: dst}) }

// finish inflates the batch, tells fail of each piece that it could not, and frees it.
func (b *grainBatch) finish(fail func(at int64, err error)) {
	b.next.Store(0)
	for range min(int64(len(b.jobs)), cores-inflating.Load()) - 1 {
		b.helpers.Add(1)
		select {
		case idleHelpers() <- b:
		default:
			b.helpers.Done()
		}
	}
	b.work()
	b.helpers.Wait()
	for i := range b.jobs {
		if job := &b.jobs[i]; job.err != nil {
			if err := b.shared.lose(job.dst, job.err); err != nil {
				fail(job.At, err)
			}
		}
	}
	clear(b.jobs)
	b.shared, b.jobs = nil, b.jobs[:0]
	grainBatches.Put(b)
}

func (b *grainBatch) work() {
	inflating.Add(1)
	defer inflating.Add(-1)
	for i := b.next.Add(1) - 1; i < int64(len(b.jobs)); i = b.next.Add(1) - 1 {
		job := &b.jobs[i]
		job.err = b.shared.readGrain(job.dst, &job.Run)
	}
}

// readGrain caches a grain only if part of it is wanted, since the rest is then
// likely to be. A whole one is inflated straight into dst.
func (c *shared) readGrain(dst []byte, run *layer.Run) error {
	g := run.Grain
	inflate := func(grain []byte) error { return g.Source.Inflate(grain, g, run.Offset) }
	view, cached := c.cache.Peek(g.Key)
	if !cached {
		if len(dst) == int(g.Size) {
			return inflate(dst)
		}
		var err error
		if view, err = c.cache.GetGrain(g.Key, int(g.Size), inflate); err != nil {
			return err
		}
	}
	copy(dst, view.B[g.Skip:])
	view.Release()
	return nil
}

// verifyStepBytes is how much of a layer is verified between reports of progress.
const verifyStepBytes = 64 << 20

// findBadGrains inflates every grain of a layer, for as long as goOn agrees, and
// returns in order those that fail, with Err set.
func findBadGrains(l *Link, goOn func(done int64, failures int) bool) (bad []Piece) {
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(int(cores))
	for off, reported, more := int64(0), int64(0), true; off < l.size && more; {
		p := Piece{Run: l.Map(off, l.size-off), At: off}
		if p.Kind == layer.Compressed {
			group.Go(func() error {
				grain := blockcache.NewBuffer(int(p.Grain.Size))
				defer grain.Free()
				if err := p.Grain.Source.Inflate(grain.B, p.Grain, p.Offset); err != nil {
					mu.Lock()
					defer mu.Unlock()
					bad = append(bad, p)
					bad[len(bad)-1].Err = err
				}
				return nil
			})
		}
		if off += p.Length; off-reported >= verifyStepBytes {
			mu.Lock()
			reported, more = off, goOn(off, len(bad))
			mu.Unlock()
		}
	}
	_ = group.Wait() // the failures are in bad
	slices.SortFunc(bad, func(a, b Piece) int { return cmp.Compare(a.At, b.At) })
	return bad
}
