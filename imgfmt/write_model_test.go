package imgfmt

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// writeOp is a write, a discard if it has no data, or a sync if it has no length.
type writeOp struct {
	off, length int64
	data        []byte
}

func (op writeOp) isSync() bool { return op.length == 0 }

func (op writeOp) run(d *Disk) error {
	switch {
	case op.isSync():
		return d.Sync()
	case op.data == nil:
		return d.Discard(op.off, op.length)
	}
	_, err := d.WriteAt(op.data, op.off)
	return err
}

func (op writeOp) apply(model []byte) {
	clear(model[op.off:][:op.length])
	copy(model[op.off:], op.data)
}

// writeRand is seeded by the test's name, so that layouts get different workloads.
func writeRand(t *testing.T, seed uint64) *rand.Rand {
	return rand.New(rand.NewPCG(uint64(crc32.ChecksumIEEE([]byte(t.Name()))), seed))
}

// randomWriteOp returns an operation on at most longest bytes of [start, end).
func randomWriteOp(rng *rand.Rand, start, end, longest int64) writeOp {
	unit := []int64{1, 512, 512, 4096}[rng.IntN(4)]
	op := writeOp{off: max(start, (start+rng.Int64N(end-start))/unit*unit), length: (1 + rng.Int64N(longest>>rng.IntN(5))/unit) * unit}
	if rng.IntN(16) == 0 {
		op.off = max(start, end-op.length)
	}
	op.length = min(op.length, end-op.off)
	kind := rng.IntN(12)
	switch {
	case kind < 2:
		return writeOp{}
	case kind < 4:
		return op
	}
	op.data = make([]byte, op.length)
	if kind > 4 {
		_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())}).Read(op.data) // never fails
	}
	if kind == 5 {
		clear(op.data[op.length/8 : op.length-op.length/8])
	}
	return op
}

func wantRangeAsModel(d *Disk, model []byte, off, end int64) error {
	got := make([]byte, end-off)
	if _, err := d.ReadAt(got, off); err != nil {
		return err
	}
	if !bytes.Equal(got, model[off:end]) {
		return fmt.Errorf("bytes %d to %d differ from the model", off, end)
	}
	return nil
}

// wantWritten holds a closed image against the model, by every reader there is.
func wantWritten(t *testing.T, w writeTarget, model []byte) {
	t.Helper()
	testimg.WantSame(t, "the reopened image", writtenImage(t, w.top()), model)
	wantCheckClean(t, w.top())
	if w.judge != nil {
		testimg.WantSame(t, "the outside reader's disk", w.judge(t, w.top()), model)
	}
}

func TestWritesMatchAModel(t *testing.T) {
	eachWriteLayout(t, 4<<20+1536, nil, func(t *testing.T, w writeTarget) {
		rng, model, d := writeRand(t, 1), bytes.Clone(w.content), w.open(t)
		parentsUnchanged := pinFiles(t, d.Layers()[1:]...)
		for step := range 200 {
			op := randomWriteOp(rng, 0, d.Size(), 400<<10>>(step%3*3))
			writeMust(t, op.run(d))
			op.apply(model)
			writeMust(t, wantRangeAsModel(d, model, max(op.off-70<<10, 0), min(op.off+op.length+70<<10, d.Size())))
			if step%50 == 25 {
				writeMust(t, d.Close())
				d = w.open(t)
			}
		}
		// Copying tools skip what DataRanges leaves out.
		rest := bytes.Clone(model)
		for off, length := range d.DataRanges(0, d.Size()) {
			clear(rest[off:][:length])
		}
		testimg.WantSame(t, "the holes", rest, make([]byte, len(rest)))
		writeMust(t, d.Close())
		wantWritten(t, w, model)
		parentsUnchanged()
	})
}

// Each writer has its own stripes, which share grains and sectors with the others'.
func TestConcurrentWritesWithATinyCache(t *testing.T) {
	const writers, stripeBytes = 4, 23_001
	eachWriteLayout(t, 1<<20+1536, nil, func(t *testing.T, w writeTarget) {
		opts, model := w.options(), bytes.Clone(w.content)
		opts.Cache = NewCache(4 << 10)
		d := openToWrite(t, w.path, opts)
		parentsUnchanged := pinFiles(t, d.Layers()[1:]...)
		var group errgroup.Group
		for id := range int64(writers) {
			group.Go(func() error {
				rng := writeRand(t, uint64(id))
				stripe := func() int64 { return (rng.Int64N(d.Size()/stripeBytes/writers)*writers + id) * stripeBytes }
				for range 40 {
					start := stripe()
					op := randomWriteOp(rng, start, start+stripeBytes, stripeBytes)
					if err := op.run(d); err != nil {
						return err
					}
					op.apply(model)
					for _, off := range []int64{start, stripe(), stripe()} {
						if err := wantRangeAsModel(d, model, off, off+stripeBytes); err != nil {
							return err
						}
					}
				}
				return nil
			})
		}
		writeMust(t, group.Wait())
		writeMust(t, d.Close())
		wantWritten(t, w, model)
		parentsUnchanged()
	})
}
