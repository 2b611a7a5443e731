package chain

import (
	"bytes"
	"hash"
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// digestStepBytes is how much is hashed while the next as much is read.
const digestStepBytes = 4 << 20

// verifyDigests holds a disk against the hashes that its top layer stores. It
// reports whether it read all of it, so that no grain is left to check. A disk
// that is known to have lost bytes is not hashed.
func (c *imageCheck) verifyDigests(d *Disk, checker *layer.Checker) bool {
	top := d.links[0]
	digests := top.Info().Digests
	if len(digests) == 0 || top.lostGrains != nil && len(top.lostGrains()) > 0 ||
		slices.ContainsFunc(checker.Faults, func(f layer.Fault) bool { return f.Class == layer.Damage }) {
		return false
	}
	hashes := make([]hash.Hash, len(digests))
	for i, digest := range digests {
		hashes[i] = digest.Hash.New()
	}
	// Steps of whole grains let each be inflated once, past the cache.
	step := min(layer.RoundUp(digestStepBytes, max(top.Info().UnitSize, 1)), d.size)
	next, spare := make([]byte, step), make([]byte, step)
	var hashing sync.WaitGroup
	before := c.done
	for off := int64(0); off < d.size; off += step {
		block := next[:min(step, d.size-off)]
		_, err := d.read(block, off)
		if hashing.Wait(); err != nil || checker.Stopped() {
			c.done = before
			return false
		}
		for _, h := range hashes {
			hashing.Go(func() { h.Write(block) })
		}
		next, spare = spare, next
		c.advance(int64(len(block)))
	}
	hashing.Wait()
	for i, digest := range digests {
		if sum := hashes[i].Sum(nil); !bytes.Equal(sum, digest.Sum) {
			checker.Report(layer.Checksum, layer.Errorf(top.Source.String(), "the disk's %v is %x, but the image stores %x", digest.Hash, sum, digest.Sum))
		}
	}
	return true
}
