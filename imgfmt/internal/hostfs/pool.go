package hostfs

import (
	"io/fs"
	"sync"

	"golang.org/x/sys/unix"
)

// pool lists the files that hold a descriptor which may be taken from them.
// The limit on descriptors is the process's, so the pool is too.
var pool struct {
	sync.Mutex
	files []*OSFile
	hand  int
}

var poolLimit = sync.OnceValue(func() int {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 64
	}
	return int(min(max(limit.Cur/4, 4), 512))
})

// acquire returns the file's descriptor, which stays open until release.
func (f *OSFile) acquire() (int, error) {
	for {
		f.mu.RLock()
		if f.fd >= 0 {
			if !f.recent.Load() {
				f.recent.Store(true)
			}
			return f.fd, nil
		}
		f.mu.RUnlock()
		if err := f.reopen(); err != nil {
			return -1, err
		}
	}
}

func (f *OSFile) release() { f.mu.RUnlock() }

func (f *OSFile) reopen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	if f.fd >= 0 {
		return nil
	}
	fd, err := f.openFD()
	if err != nil {
		return err
	}
	f.fd = fd
	f.recent.Store(true)

	pool.Lock()
	defer pool.Unlock()
	// Second chance: a file in recent use is passed over once. Only a third
	// round, which means that all have unsynced changes, may cost a sync.
	round := len(pool.files)
	for tries := 0; tries < 3*round && len(pool.files) >= poolLimit(); tries++ {
		pool.hand = (pool.hand + 1) % len(pool.files)
		if victim := pool.files[pool.hand]; !victim.recent.Swap(false) {
			victim.yieldFD(tries >= 2*round)
		}
	}
	pool.files = append(pool.files, f)
	f.slot = len(pool.files)
	return nil
}

// yieldFD closes the descriptor unless it is in use. Write errors are reported
// to that descriptor, so a file with unsynced changes keeps it or syncs first.
func (f *OSFile) yieldFD(maySync bool) {
	if !f.mu.TryLock() {
		return
	}
	defer f.mu.Unlock()
	if maySync && f.dirty.Load() {
		f.flush(f.fd)
	}
	if !f.dirty.Load() {
		_ = f.closeFD()
		f.leavePool()
	}
}

// leavePool is called with the pool locked.
func (f *OSFile) leavePool() {
	if f.slot == 0 {
		return
	}
	last := pool.files[len(pool.files)-1]
	pool.files[f.slot-1], last.slot = last, f.slot
	pool.files, f.slot = pool.files[:len(pool.files)-1], 0
}

// Pin keeps the file's descriptor, and so its lock, until Close.
func (f *OSFile) Pin() error {
	if _, err := f.acquire(); err != nil {
		return f.failed("open", err)
	}
	defer f.release()
	pool.Lock()
	defer pool.Unlock()
	f.leavePool()
	return nil
}

// Close releases the descriptor and the lock. It does not sync.
func (f *OSFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
	if f.fd < 0 {
		return nil
	}
	pool.Lock()
	f.leavePool()
	pool.Unlock()
	return f.failed("close", f.closeFD())
}

// closeFD unlocks first. Closing alone would leave the lock with a process that
// is just being started, which has a copy of the descriptor until its exec.
func (f *OSFile) closeFD() error {
	if f.lock != nil {
		unlock(f.fd)
	}
	err := unix.Close(f.fd)
	f.fd = -1
	return err
}
