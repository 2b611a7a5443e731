// Package cache is a least-recently-used cache that is bounded in bytes.
//
// A value is loaded by the first caller that misses it, while others who want
// the same key wait. Callers hold a [Ref] while they use a value, so that its
// memory can be recycled the moment it is both evicted and unused.
package cache

import (
	"errors"
	"hash/maphash"
	"sync"
)

const (
	maxShards = 16
	// minShardBytes keeps a shard large enough for the largest values.
	minShardBytes = 16 << 20
)

var errLoadPanicked = errors.New("cache: the load function panicked")

// LRU is a cache that is safe for concurrent use. Large caches are split into
// shards with a lock each, and recency is then kept per shard.
type LRU[K comparable, V any] struct {
	seed   maphash.Seed
	shards []shard[K, V]
}

type shard[K comparable, V any] struct {
	mu      sync.Mutex
	loaded  sync.Cond
	entries map[K]*entry[K, V]
	ring    entry[K, V] // ring.next is the most recent entry, ring.prev the oldest
	spare   *entry[K, V]
	used    int64
	budget  int64
	recycle func(V)
}

type entry[K comparable, V any] struct {
	key        K
	value      V
	err        error
	size       int64
	refs       int // one for each Ref, and one while the entry is in the map
	loading    bool
	prev, next *entry[K, V]
}

// Ref keeps a value from being recycled until Release.
type Ref[K comparable, V any] struct {
	shard *shard[K, V]
	entry *entry[K, V]
}

// New returns a cache that keeps at most budget bytes. If recycle is not nil,
// it receives each value that has left the cache and has no Ref; it must not
// call the cache.
func New[K comparable, V any](budget int64, recycle func(V)) *LRU[K, V] {
	count := min(max(budget/minShardBytes, 1), maxShards)
	c := &LRU[K, V]{seed: maphash.MakeSeed(), shards: make([]shard[K, V], count)}
	for i := range c.shards {
		s := &c.shards[i]
		s.loaded.L = &s.mu
		s.entries = make(map[K]*entry[K, V])
		s.ring.prev, s.ring.next = &s.ring, &s.ring
		s.budget = max(budget, 0) / count
		s.recycle = recycle
	}
	return c
}

func (c *LRU[K, V]) shard(key K) *shard[K, V] {
	return &c.shards[maphash.Comparable(c.seed, key)%uint64(len(c.shards))]
}

// Get returns the value for key. On a miss it calls load, which returns the
// value and its size in bytes. An error from load reaches everyone who waited
// for it and is not cached.
func (c *LRU[K, V]) Get(key K, load func() (V, int64, error)) (ref Ref[K, V], err error) {
	s := c.shard(key)
	s.mu.Lock()
	if e := s.entries[key]; e != nil {
		defer s.mu.Unlock()
		return s.hold(e)
	}
	e := s.spare
	if e == nil {
		e = new(entry[K, V])
	}
	s.spare = e.next
	*e = entry[K, V]{key: key, refs: 2, loading: true, err: errLoadPanicked}
	s.entries[key] = e
	s.mu.Unlock()

	defer func() { ref, err = s.finish(e) }()
	e.value, e.size, e.err = load()
	return ref, err
}

// Peek is Get without a load: it reports whether the value is there, after
// waiting for a load that is under way.
func (c *LRU[K, V]) Peek(key K) (Ref[K, V], bool) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[key]
	if e == nil {
		return Ref[K, V]{}, false
	}
	ref, err := s.hold(e)
	return ref, err == nil
}

// Remove drops key. A load of it that is under way will not be cached.
func (c *LRU[K, V]) Remove(key K) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[key]; e != nil {
		s.evict(e)
	}
}

// Value returns the cached value, which is valid until Release.
func (r Ref[K, V]) Value() V { return r.entry.value }

// Release ends the use of the value. It is called once for each Ref; on the
// zero Ref it does nothing.
func (r Ref[K, V]) Release() {
	if r.entry == nil {
		return
	}
	r.shard.mu.Lock()
	r.shard.unref(r.entry)
	r.shard.mu.Unlock()
}

func (s *shard[K, V]) hold(e *entry[K, V]) (Ref[K, V], error) {
	e.refs++
	for e.loading {
		s.loaded.Wait()
	}
	if err := e.err; err != nil {
		s.unref(e)
		return Ref[K, V]{}, err
	}
	if e.prev != nil {
		e.unlink()
		s.pushFront(e)
	}
	return Ref[K, V]{s, e}, nil
}

func (s *shard[K, V]) finish(e *entry[K, V]) (Ref[K, V], error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.loading = false
	s.loaded.Broadcast()
	switch {
	case s.entries[e.key] != e: // removed while it was loading
	case e.err != nil || e.size > s.budget:
		s.evict(e)
	default:
		s.pushFront(e)
		s.used += e.size
		for s.used > s.budget {
			s.evict(s.ring.prev)
		}
	}
	if err := e.err; err != nil {
		s.unref(e)
		return Ref[K, V]{}, err
	}
	return Ref[K, V]{s, e}, nil
}

func (s *shard[K, V]) evict(e *entry[K, V]) {
	delete(s.entries, e.key)
	if e.prev != nil {
		e.unlink()
		s.used -= e.size
	}
	s.unref(e)
}

func (s *shard[K, V]) unref(e *entry[K, V]) {
	if e.refs--; e.refs > 0 {
		return
	}
	if e.err == nil && s.recycle != nil {
		s.recycle(e.value)
	}
	*e = entry[K, V]{next: s.spare}
	s.spare = e
}

func (s *shard[K, V]) pushFront(e *entry[K, V]) {
	e.prev, e.next = &s.ring, s.ring.next
	e.prev.next, e.next.prev = e, e
}

func (e *entry[K, V]) unlink() {
	e.prev.next, e.next.prev = e.next, e.prev
	e.prev, e.next = nil, nil
}
