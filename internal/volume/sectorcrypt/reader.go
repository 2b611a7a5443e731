package sectorcrypt

import (
	"io"
	"runtime"
	"sync"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// minShareBytes is the least that is worth waking another core for.
const minShareBytes = 128 << 10

// Reader returns the plaintext of ciphertext, whose offsets are those of the IVs.
func (c *Cipher) Reader(ciphertext io.ReaderAt) io.ReaderAt {
	return BySector(c.sectorBytes, func(sectors []byte, off int64) (int, error) {
		n, err := ciphertext.ReadAt(sectors, off)
		n -= n % c.sectorBytes
		c.decryptOnEveryCore(sectors[:n], off)
		return n, err
	})
}

func (c *Cipher) decryptOnEveryCore(sectors []byte, off int64) {
	if len(sectors) < 2*minShareBytes {
		c.Decrypt(sectors, off)
		return
	}
	var others sync.WaitGroup
	for shares := min(len(sectors)/minShareBytes, runtime.GOMAXPROCS(0)); shares > 1; shares-- {
		share, start := sectors[:len(sectors)/c.sectorBytes/shares*c.sectorBytes], off
		others.Go(func() { c.Decrypt(share, start) })
		sectors, off = sectors[len(share):], off+int64(len(share))
	}
	c.Decrypt(sectors, off)
	others.Wait()
}

// BySector returns a reader of any range, given a ReadAt for whole sectors only.
func BySector(sectorBytes int, read func(sectors []byte, off int64) (n int, err error)) io.ReaderAt {
	return sectorReader{sectorBytes, read}
}

type sectorReader struct {
	sectorBytes int
	read        func(sectors []byte, off int64) (n int, err error)
}

func (r sectorReader) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, rangemap.ErrPastEnd
	}
	for n < len(p) && err == nil {
		rest, at, got := p[n:], off+int64(n), 0
		if skip := int(at % int64(r.sectorBytes)); skip > 0 || len(rest) < r.sectorBytes {
			got, err = r.readPart(rest, at-int64(skip), skip)
		} else {
			got, err = r.read(rest[:len(rest)-len(rest)%r.sectorBytes], at)
		}
		n += got
	}
	return n, err
}

// readPart copies from the sector at start, less its first skip bytes.
func (r sectorReader) readPart(p []byte, start int64, skip int) (int, error) {
	sector := blockcache.NewBuffer(r.sectorBytes)
	defer sector.Free()
	if n, err := r.read(sector.B, start); n < r.sectorBytes {
		return 0, err
	}
	return copy(p, sector.B[skip:]), nil
}
