// Package transfer reads a whole disk in order, to hash or to copy it. It reads
// ahead on every core, and reads nothing for holes.
//
//	data ranges ── chunks ─┬─ read, pack ─┬─ in order: a hash, a stream or a file
//	                       └─ read, pack ─┘
package transfer

import (
	"context"
	"hash"
	"io"
	"sync"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var zeros [chunkBytes]byte

// Progress is told how many of the disk's bytes are done.
type Progress func(done int64)

// Stream writes every byte of the disk to w.
func Stream(ctx context.Context, d rangemap.Source, w io.Writer, progress Progress) error {
	var done int64
	write := func(p []byte) error {
		_, err := w.Write(p)
		done += int64(len(p))
		progress(done)
		if err == nil {
			err = context.Cause(ctx)
		}
		return err
	}
	zerosUpTo := func(end int64) (err error) {
		for done < end && err == nil {
			err = write(zeros[:min(end-done, chunkBytes)])
		}
		return err
	}
	err := NewContent(ctx, d, nil).Each(func(off int64, data []byte) error {
		if err := zerosUpTo(off); err != nil {
			return err
		}
		return write(data)
	})
	if err != nil {
		return err
	}
	return zerosUpTo(d.Size())
}

// Hashes is a writer that feeds several hashes at the same time.
type Hashes []hash.Hash

func (hashes Hashes) Write(p []byte) (int, error) {
	var others sync.WaitGroup
	for _, h := range hashes[1:] {
		others.Go(func() { h.Write(p) })
	}
	defer others.Wait()
	return hashes[0].Write(p)
}
