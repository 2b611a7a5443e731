package chain

import (
	"runtime"
	"sync"
	"sync/atomic"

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

// verifyStepGrains is how many grains are verified between reports of progress.
const verifyStepGrains = 1024

// findBadGrains inflates every grain of a layer, for as long as goOn agrees, and
// gives bad, in order, those that fail, with Err set.
func findBadGrains(l *Link, bad func(Piece), goOn func(done int64) bool) {
	var step []Piece
	for off := int64(0); off < l.size; {
		step = step[:0]
		for runs := 0; off < l.size && len(step) < verifyStepGrains && runs < 4*verifyStepGrains; runs++ {
			p := Piece{Run: l.Map(off, l.size-off), At: off}
			if off += p.Length; p.Kind == layer.Compressed {
				step = append(step, p)
			}
		}
		verifyGrains(step)
		for _, p := range step {
			if p.Err != nil {
				bad(p)
			}
		}
		if !goOn(off) {
			return
		}
	}
}

// verifyGrains inflates pieces on all cores, and sets Err in those that fail.
func verifyGrains(pieces []Piece) {
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(cores, int64(len(pieces))) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(pieces)); i = next.Add(1) - 1 {
				p := &pieces[i]
				grain := blockcache.NewBuffer(int(p.Grain.Size))
				p.Err = p.Grain.Source.Inflate(grain.B, p.Grain, p.Offset)
				grain.Free()
			}
		})
	}
	workers.Wait()
}
