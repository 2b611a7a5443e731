package cache_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/diskfuse/diskfuse/cache"
)

func put(t *testing.T, c *cache.LRU[int, int], key int, size int64) cache.Ref[int, int] {
	t.Helper()
	ref, err := c.Get(key, func() (int, int64, error) { return key, size, nil })
	if err != nil || ref.Value() != key {
		t.Fatalf("Get(%d) = %v, %v", key, ref, err)
	}
	return ref
}

func TestEvictsOldestByBytesAndRecyclesAfterRelease(t *testing.T) {
	var recycled []int
	c := cache.New[int](100, func(v int) { recycled = append(recycled, v) })
	put(t, c, 1, 40).Release()
	held := put(t, c, 2, 40)
	put(t, c, 1, 40).Release()
	put(t, c, 3, 40).Release()
	if _, ok := c.Peek(2); ok || len(recycled) != 0 {
		t.Fatalf("the oldest entry must leave but not be recycled while held: present %v, recycled %v", ok, recycled)
	}
	held.Release()
	put(t, c, 4, 101).Release() // too large to keep, and must not flush the rest
	c.Remove(3)
	if want := []int{2, 4, 3}; !slices.Equal(recycled, want) {
		t.Fatalf("recycled %v, want %v", recycled, want)
	}
}

func TestConcurrentMissesLoadOnce(t *testing.T) {
	for _, failure := range []error{nil, errors.New("unreadable")} {
		synctest.Test(t, func(t *testing.T) {
			c := cache.New[int, int](100, nil)
			var loads atomic.Int32
			var wg sync.WaitGroup
			gate := make(chan struct{})
			for range 8 {
				wg.Go(func() {
					ref, err := c.Get(1, func() (int, int64, error) {
						loads.Add(1)
						<-gate
						return 7, 1, failure
					})
					if !errors.Is(err, failure) || err == nil && ref.Value() != 7 {
						t.Errorf("Get = %v, %v", ref, err)
					}
					ref.Release()
				})
			}
			synctest.Wait()
			close(gate)
			wg.Wait()
			if _, kept := c.Peek(1); loads.Load() != 1 || kept != (failure == nil) {
				t.Fatalf("%d loads, kept %v", loads.Load(), kept)
			}
		})
	}
}

func TestRemoveDuringLoadIsNotCached(t *testing.T) {
	c := cache.New[int, int](100, nil)
	ref, _ := c.Get(1, func() (int, int64, error) { c.Remove(1); return 1, 1, nil })
	ref.Release()
	if _, ok := c.Peek(1); ok {
		t.Fatal("a stale load was cached")
	}
}

func TestHeldValuesAreNeverRecycled(t *testing.T) {
	c := cache.New[int](3, func(v *int) { *v = -1 })
	var wg sync.WaitGroup
	for seed := range uint64(4) {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for range 5000 {
				key := rng.IntN(8)
				ref, _ := c.Get(key, func() (*int, int64, error) { return new(key), 1, nil })
				c.Remove(rng.IntN(32))
				if got := *ref.Value(); got != key {
					t.Errorf("key %d holds %d", key, got)
				}
				ref.Release()
			}
		})
	}
	wg.Wait()
}
