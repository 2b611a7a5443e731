package vss

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// pageSpanBytes is how much of a volume one block of a bitmap describes.
const pageSpanBytes = payloadBytes * 8 * blockBytes

var errBitmapWhole = errors.New("the bitmap covers the volume")

// bitmap has a bit for each block, which is set if the block was free.
type bitmap struct {
	from  io.ReaderAt
	pages func() ([]int64, error) // where its blocks lie
	shelf blockcache.Shelf
}

func newBitmap(from io.ReaderAt, first, volumeBytes int64, cache *blockcache.Cache) *bitmap {
	return &bitmap{from, sync.OnceValues(func() (pages []int64, err error) {
		err = walkChain(from, first, typeBitmap, 0, func(off int64, _ []byte) error {
			if pages = append(pages, off); int64(len(pages))*pageSpanBytes >= volumeBytes {
				return errBitmapWhole
			}
			return nil
		})
		if err != nil && !errors.Is(err, errBitmapWhole) {
			return nil, fmt.Errorf("the shadow copy's bitmap cannot be read: %w", err)
		}
		return pages, nil
	}), cache.NewShelf()}
}

// free reports whether the byte at off was free, and for how many of length bytes that holds.
func (b *bitmap) free(off, length int64) (free bool, same int64, err error) {
	pages, err := b.pages()
	number, within := off/pageSpanBytes, off%pageSpanBytes
	if err != nil || number >= int64(len(pages)) {
		return false, length, err
	}
	page, err := b.shelf.Block(number, payloadBytes, func(p []byte) error {
		return rangemap.ReadIntact(b.from, p, pages[number]+blockHeaderBytes)
	})
	if err != nil {
		return false, 0, err
	}
	isSet := func(bit int64) bool { return page[bit/8]>>(bit%8)&1 != 0 }
	length = min(length, pageSpanBytes-within)
	bit := within / blockBytes
	free = isSet(bit)
	for bit*blockBytes < within+length && isSet(bit) == free {
		bit++
	}
	return free, min(length, bit*blockBytes-within), nil
}
