package transfer

import (
	"math"
	"os"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/host/writeback"
)

// pageBytes is the least that can be a hole in a host's file.
const pageBytes = 4096

// Export makes a sparse raw copy, which appears at path only once it is whole. It
// is no more open than the files in sources.
func (c Content) Export(path string, sources []string) error {
	return newfile.Write(path, func(f *os.File) error { return c.CopyFlat(f, 0, c.source.Size()) }, sources...)
}

// CopyFlat extends f to end, and copies the content to start in it. What the host
// cannot share with the source is written, and its pages of zeros stay holes.
func (c Content) CopyFlat(f *os.File, start, end int64) error {
	if err := f.Truncate(end); err != nil {
		return err
	}
	shared := c.share(f, start)
	shared -= shared % pageBytes
	rest := c.Slice(shared, math.MaxInt64)
	return rest.CopyUnits(f, chunkBytes, func(unit int64) (int64, error) { return start + shared + unit*chunkBytes, nil })
}

// CopyUnits copies to a file that stores only the units, of a whole number of
// pages, that are not all zeros. It asks allocate once for each of them, in order,
// for a place in f that reads as zeros.
func (c Content) CopyUnits(f *os.File, unitBytes int64, allocate func(unit int64) (int64, error)) error {
	out := writeback.To(f)
	unit, unitAt := int64(-1), int64(0)
	return c.Pack(pageBytes, nil, func(off int64, data []byte) (err error) {
		// data[start:end] waits to be written at to, since the next page may extend it.
		var start, end int
		var to int64
		for at := 0; at < len(data); at += pageBytes {
			page, inDisk := data[at:min(at+pageBytes, len(data))], off+int64(at)
			if blockcache.AllZero(page) {
				continue
			}
			if inDisk/unitBytes != unit {
				unit = inDisk / unitBytes
				if unitAt, err = allocate(unit); err != nil {
					return err
				}
			}
			if inFile := unitAt + inDisk%unitBytes; at != end || inFile != to+int64(end-start) {
				if _, err := out.WriteAt(data[start:end], to); err != nil {
					return err
				}
				start, to = at, inFile
			}
			end = at + len(page)
		}
		_, err = out.WriteAt(data[start:end], to)
		return err
	})
}
