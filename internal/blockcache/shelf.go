package blockcache

import (
	"fmt"
	"io"
)

// Shelf is one owner's part of a cache, for one kind of block. Keeping kinds
// apart means that a block which was checked as one is never taken for another.
type Shelf struct {
	cache *Cache
	owner uint64
}

// NewShelf returns an empty shelf.
func (c *Cache) NewShelf() Shelf { return Shelf{c, NewOwner()} }

// Block returns the size bytes numbered index, which load reads and checks on a
// miss. The caller may keep them, but must not change them.
func (s Shelf) Block(index int64, size int, load func([]byte) error) ([]byte, error) {
	ref, err := s.cache.lru.Get(Key{s.owner, index}, func() (*Buffer, int64, error) {
		b := &Buffer{B: make([]byte, size), kept: true}
		return b, int64(size) + entryOverhead, load(b.B)
	})
	if err != nil {
		return nil, err
	}
	defer ref.Release()
	if block := ref.Value().B; len(block) == size {
		return block, nil
	}
	return nil, sizeConflict(index)
}

// Derived is Block for bytes whose size is known only once they are made, such
// as an index. A shelf that holds them holds nothing else.
func (s Shelf) Derived(index int64, derive func() ([]byte, error)) ([]byte, error) {
	ref, err := s.cache.lru.Get(Key{s.owner, index}, func() (*Buffer, int64, error) {
		b, err := derive()
		return &Buffer{B: b, kept: true}, int64(cap(b)) + entryOverhead, err
	})
	if err != nil {
		return nil, err
	}
	defer ref.Release()
	return ref.Value().B, nil
}

// Unit returns a reader of the size bytes numbered index, which decode must fill
// completely, as by decompressing. It runs when they are first read. A shelf holds
// either units or blocks.
func (s Shelf) Unit(index int64, size int, decode func([]byte) error) io.ReaderAt {
	return &unit{s.cache, Key{s.owner, index}, size, decode}
}

type unit struct {
	cache  *Cache
	key    Key
	size   int
	decode func([]byte) error
}

func (u *unit) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 || off >= int64(u.size) {
		return 0, io.EOF
	}
	view, cached := u.cache.Peek(u.key)
	switch {
	case cached:
	case off == 0 && len(p) >= u.size: // nobody will come back for the rest
		if err := u.decode(p[:u.size]); err != nil {
			return 0, err
		}
		view.B = p[:u.size]
	default:
		if view, err = u.cache.GetGrain(u.key, u.size, u.decode); err != nil {
			return 0, err
		}
	}
	defer view.Release()
	if len(view.B) != u.size {
		return 0, sizeConflict(u.key.Index)
	}
	if n = copy(p, view.B[off:]); n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func sizeConflict(index int64) error {
	return fmt.Errorf("the metadata gives two different sizes for the block at %d", index)
}
