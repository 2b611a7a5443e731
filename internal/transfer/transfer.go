// Package transfer reads a whole disk in order, to hash or to copy it. It reads
// ahead on every core, and reads nothing for holes.
package transfer

import (
	"bytes"
	"context"
	"hash"
	"io"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	chunkBytes = 1 << 20
	blockBytes = 4096
	maxAhead   = 16
)

var zeros [chunkBytes]byte

// Progress is told how many of the disk's bytes are done.
type Progress func(done int64)

// chunk is a range of data that is being read.
type chunk struct {
	off  int64
	data []byte
	read chan error
}

// each calls use, in order, for each chunk of the disk that is not a hole.
func each(ctx context.Context, d rangemap.Source, use func(off int64, data []byte) error) error {
	ahead := min(2*runtime.GOMAXPROCS(0), maxAhead)
	free, queue := make(chan *chunk, ahead), make(chan *chunk, ahead)
	for range ahead {
		free <- &chunk{data: make([]byte, chunkBytes), read: make(chan error, 1)}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(queue)
		return cut(d, func(off, length int64) error {
			select {
			case c := <-free:
				c.off, c.data = off, c.data[:length]
				queue <- c
				group.Go(func() error {
					_, err := d.ReadAt(c.data, c.off)
					c.read <- err
					return nil
				})
				return nil
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		})
	})
	group.Go(func() error {
		for c := range queue {
			if err := <-c.read; err != nil {
				return err
			}
			if err := use(c.off, c.data); err != nil {
				return err
			}
			free <- c
		}
		return nil
	})
	return group.Wait()
}

// cut joins the disk's data ranges where they touch, and cuts them into chunks.
func cut(d rangemap.Source, emit func(off, length int64) error) error {
	var start, end int64
	flush := func(keep int64) error {
		for end-start > keep {
			length := min(end-start, chunkBytes)
			if err := emit(start, length); err != nil {
				return err
			}
			start += length
		}
		return nil
	}
	for off, length := range d.DataRanges(0, d.Size()) {
		if off != end {
			if err := flush(0); err != nil {
				return err
			}
			start = off
		}
		end = off + length
		if err := flush(chunkBytes); err != nil {
			return err
		}
	}
	return flush(0)
}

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
	err := each(ctx, d, func(off int64, data []byte) error {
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

// Export makes a sparse raw copy of the disk, which appears at path only once it is whole.
func Export(ctx context.Context, d *imgfmt.Disk, path string, progress Progress) error {
	return newfile.Write(path, func(f *os.File) error {
		if err := f.Truncate(d.Size()); err != nil {
			return err
		}
		return each(ctx, d, func(off int64, data []byte) error {
			progress(off + int64(len(data)))
			return writeNonZero(f, off, data)
		})
	}, Sources(d)...)
}

// Sources returns the host files that disks are read from. A copy may be no more open than they are.
func Sources(disks ...*imgfmt.Disk) (paths []string) {
	for _, d := range disks {
		for _, l := range d.Layers() {
			for _, f := range l.Files {
				paths = append(paths, f.Path)
			}
		}
	}
	return paths
}

// writeNonZero leaves out the blocks of zeros, which the file already reads as.
func writeNonZero(f *os.File, off int64, data []byte) error {
	isZero := func(at int) bool {
		block := data[at:min(at+blockBytes, len(data))]
		return bytes.Equal(block, zeros[:len(block)])
	}
	for start := 0; start < len(data); start += blockBytes {
		end := start
		for end < len(data) && !isZero(end) {
			end += blockBytes
		}
		if end > start {
			if _, err := f.WriteAt(data[start:min(end, len(data))], off+int64(start)); err != nil {
				return err
			}
		}
		start = end
	}
	return nil
}
