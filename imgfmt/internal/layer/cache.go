package layer

import (
	"sync/atomic"

	"github.com/diskfuse/diskfuse/cache"
)

// entryOverhead is what the cache spends on an entry besides its bytes.
const entryOverhead = 224

// Key names a cached page or grain.
type Key struct {
	Owner uint64
	Index int64
}

var lastOwner atomic.Uint64

// NewOwner returns a Key.Owner that nothing else has.
func NewOwner() uint64 { return lastOwner.Add(1) }

// Cache holds tables and inflated grains for any number of images.
type Cache struct {
	lru    *cache.LRU[Key, *Buffer]
	budget int64
}

// NewCache returns a cache of at most budget bytes.
func NewCache(budget int64) *Cache {
	return &Cache{lru: cache.New[Key](budget, (*Buffer).Free), budget: budget}
}

// Budget returns the cache's limit in bytes.
func (c *Cache) Budget() int64 { return c.budget }

// View is bytes that may be read until Release.
type View struct {
	B   []byte
	ref cache.Ref[Key, *Buffer]
}

// Release ends the use of the view.
func (v View) Release() { v.ref.Release() }

// Get returns the size bytes named key, which load fills on a miss.
func (c *Cache) Get(key Key, size int, load func([]byte) error) (View, error) {
	ref, err := c.lru.Get(key, func() (*Buffer, int64, error) {
		b := NewBuffer(size)
		if err := load(b.B); err != nil {
			b.Free()
			return nil, 0, err
		}
		return b, int64(cap(b.B)) + entryOverhead, nil
	})
	if err != nil {
		return View{}, err
	}
	return View{ref.Value().B, ref}, nil
}

// Peek returns the bytes named key if the cache has them.
func (c *Cache) Peek(key Key) (View, bool) {
	ref, ok := c.lru.Peek(key)
	if !ok {
		return View{}, false
	}
	return View{ref.Value().B, ref}, true
}
