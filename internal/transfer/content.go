package transfer

import (
	"context"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	chunkBytes = 1 << 20
	// minAhead is how many chunks are in flight besides one for each core.
	minAhead = 4
	// maxReadAhead is all that reading alone has a use for.
	maxReadAhead = 16
)

// Content is a source on its way somewhere. The zero value has no data.
type Content struct {
	ctx      context.Context
	source   rangemap.Source
	progress Progress
}

// NewContent returns content whose transfer stops when ctx ends. progress may be nil.
func NewContent(ctx context.Context, source rangemap.Source, progress Progress) Content {
	if progress == nil {
		progress = func(int64) {}
	}
	return Content{ctx, source, progress}
}

// Slice returns up to size bytes from start on. Progress still counts from the start of the whole.
func (c Content) Slice(start, size int64) Content {
	if c.source == nil {
		return c
	}
	part := rangemap.Slice(c.source, start, min(size, c.source.Size()-start))
	return Content{c.ctx, part, func(done int64) { c.progress(start + done) }}
}

// Use takes the bytes for a place in the source. They are valid only during the call.
type Use func(off int64, data []byte) error

// Each gives use, in order, exactly the source's data ranges, in pieces.
func (c Content) Each(use Use) error { return c.Pack(1, nil, use) }

// Packer appends to out what is to be stored for the data at off. It is called on
// every core at once.
type Packer func(out []byte, off int64, data []byte) []byte

// chunk is a range of data that is being read and packed.
type chunk struct {
	off          int64
	data, packed []byte
	ready        chan error
}

// Pack is Each for pieces that are whole units, unless they end the source. If
// pack is set, use gets what that makes of each.
func (c Content) Pack(unitBytes int64, pack Packer, use Use) error {
	if c.source == nil {
		return nil
	}
	ahead := runtime.GOMAXPROCS(0) + minAhead
	if pack == nil {
		ahead = min(ahead, maxReadAhead)
	}
	free, queue := make(chan *chunk, ahead), make(chan *chunk, ahead)
	for range ahead {
		free <- &chunk{ready: make(chan error, 1)}
	}
	group, ctx := errgroup.WithContext(c.ctx)
	group.Go(func() error {
		defer close(queue)
		return cut(c.source, unitBytes, func(off, length int64) error {
			select {
			case next := <-free:
				queue <- next
				group.Go(func() error {
					next.ready <- next.load(c.source, off, length, pack)
					return nil
				})
				return nil
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		})
	})
	group.Go(func() error {
		for next := range queue {
			err := <-next.ready
			if err == nil {
				err = context.Cause(ctx)
			}
			if err == nil {
				err = use(next.off, next.packed)
			}
			if err != nil {
				return err
			}
			c.progress(next.off + int64(len(next.data)))
			free <- next
		}
		return nil
	})
	return group.Wait()
}

func (c *chunk) load(source rangemap.Source, off, length int64, pack Packer) error {
	if c.data == nil {
		c.data = make([]byte, min(chunkBytes, source.Size()))
	}
	c.off, c.data = off, c.data[:length]
	if err := rangemap.ReadFull(source, c.data, off); err != nil {
		return err
	}
	if pack == nil {
		c.packed = c.data
	} else {
		c.packed = pack(c.packed[:0], off, c.data)
	}
	return nil
}

// cut widens the source's data ranges to whole units, joins them where they
// touch, and cuts them into chunks. The unit divides chunkBytes.
func cut(source rangemap.Source, unitBytes int64, emit func(off, length int64) error) error {
	var start, end int64
	flush := func(keep int64) error {
		for end-start > keep {
			length := min(end-start, chunkBytes-start%chunkBytes)
			if err := emit(start, length); err != nil {
				return err
			}
			start += length
		}
		return nil
	}
	for off, length := range source.DataRanges(0, source.Size()) {
		if first := off - off%unitBytes; first > end {
			if err := flush(0); err != nil {
				return err
			}
			start = first
		}
		end = min((off+length+unitBytes-1)/unitBytes*unitBytes, source.Size())
		if err := flush(chunkBytes); err != nil {
			return err
		}
	}
	return flush(0)
}
