// Package blockcache is the one memory budget that every floor shares: images
// keep their tables and inflated grains in it, and volumes and file systems
// their metadata and decoded units.
package blockcache

import (
	"sync/atomic"

	"github.com/diskfuse/diskfuse/cache"
)

const (
	// entryOverhead is what the cache spends on an entry besides its bytes.
	entryOverhead = 224

	maxProbationBytes = 2 << 20
	usualGrainBytes   = 64 << 10
	maxSeen           = 1 << 18
)

// Key names a cached page or grain.
type Key struct {
	Owner uint64
	Index int64
}

var lastOwner atomic.Uint64

// NewOwner returns a Key.Owner that nothing else has.
func NewOwner() uint64 { return lastOwner.Add(1) }

// Cache holds blocks of bytes for any number of owners.
//
// A grain that is wanted for the first time goes to a small cache of its own.
// Most are never wanted again, and so they push no tables out, and are inflated
// into the same few buffers and not into memory that must first be faulted in.
type Cache struct {
	lru       *cache.LRU[Key, *Buffer]
	probation *cache.LRU[Key, *Buffer]
	// seen remembers, by a hash, about as many grains as lru could hold.
	seen []atomic.Uint64
	// maxNewcomer is the largest grain of which probation holds several.
	maxNewcomer int
}

// New returns a cache of at most budget bytes.
func New(budget int64) *Cache {
	small := min(budget/8, maxProbationBytes)
	return &Cache{
		lru: cache.New[Key](budget-small, (*Buffer).Free), probation: cache.New[Key](small, (*Buffer).Free),
		seen: make([]atomic.Uint64, min(max(budget/usualGrainBytes, 1), maxSeen)), maxNewcomer: int(small / 8),
	}
}

// View is bytes that may be read until Release.
type View struct {
	B   []byte
	ref cache.Ref[Key, *Buffer]
}

// Release ends the use of the view.
func (v View) Release() { v.ref.Release() }

// Get returns the size bytes named key, which load fills on a miss.
func (c *Cache) Get(key Key, size int, load func([]byte) error) (View, error) {
	return get(c.lru, key, size, load)
}

// GetGrain is Get for a grain that Peek did not find.
func (c *Cache) GetGrain(key Key, size int, load func([]byte) error) (View, error) {
	hash := key.Owner<<40 + uint64(key.Index)
	if c.seen[hash%uint64(len(c.seen))].Swap(hash) == hash || size > c.maxNewcomer {
		return get(c.lru, key, size, load)
	}
	return get(c.probation, key, size, load)
}

func get(lru *cache.LRU[Key, *Buffer], key Key, size int, load func([]byte) error) (View, error) {
	ref, err := lru.Get(key, func() (*Buffer, int64, error) {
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
	ref, ok := c.probation.Peek(key)
	if !ok {
		ref, ok = c.lru.Peek(key)
	}
	if !ok {
		return View{}, false
	}
	return View{ref.Value().B, ref}, true
}

// Remove drops the bytes named key.
func (c *Cache) Remove(key Key) { c.lru.Remove(key) }
