// Package crashsim is a host disk for tests, which loses power and fails on demand.
//
// A [Disk] stands in for some files. It records a [Cut] in each call that
// changes one, and from a cut come the states that a power failure at that
// instant could leave:
//
//	durable content   unsynced changes, oldest first
//	[.............] + sector, sector, size, sector, size, ...
//
// Each change is kept or lost by itself. A sector is never torn. Sync settles
// all of a file's changes; WriteDurably settles its own sectors and the size,
// and where it appends, the new size never arrives before the data.
package crashsim

import (
	"bytes"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

const sectorBytes = 512

// State is the content of files, by path.
type State map[string][]byte

var seed = maphash.MakeSeed()

// Hash tells states apart within one process.
func (s State) Hash() (sum uint64) {
	for path, content := range s {
		sum += maphash.Bytes(seed, content) * (maphash.String(seed, path) | 1)
	}
	return sum
}

// Failure makes calls fail.
type Failure struct {
	Call  int // the first to fail, counted as by Disk.Calls
	Errno syscall.Errno
	// Partial has a failing write or punch do the first half of its sectors.
	Partial bool
	// Lasting also fails every later call that changes a file.
	Lasting bool
}

// Disk is a set of simulated files.
type Disk struct {
	mu      sync.Mutex
	files   map[string]*file
	calls   int
	cuts    []Cut
	failure Failure
}

// New returns a disk on which state is durable. It never changes state.
func New(state State) *Disk {
	d := &Disk{files: make(map[string]*file)}
	for path, content := range state {
		d.files[path] = &file{Memory: hostfs.NewMemory(path, bytes.Clone(content)), disk: d, journal: journal{durable: content}}
	}
	return d
}

// Wrap returns the simulated file of f's name, or f if there is none.
func (d *Disk) Wrap(f hostfs.File) hostfs.File {
	if simulated := d.files[f.Name()]; simulated != nil {
		return simulated
	}
	return f
}

// Fail arranges a failure.
func (d *Disk) Fail(f Failure) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = f
}

// Calls returns how many reads, changes and syncs have begun.
func (d *Disk) Calls() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.calls
}

// Cuts returns the cuts since it was last called, and then one for the present.
func (d *Disk) Cuts() []Cut {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cut()
	cuts := d.cuts
	d.cuts = nil
	return cuts
}

func (d *Disk) cut() {
	c := make(Cut, len(d.files))
	for path, f := range d.files {
		c[path] = f.journal
	}
	d.cuts = append(d.cuts, c)
}

// Cut is an instant at which power may fail.
type Cut map[string]journal

// Crash returns a state in which each unsynced change was kept with the given
// probability. With 1, that is what a killed process leaves.
func (c Cut) Crash(rng *rand.Rand, keep float64) State {
	state := make(State, len(c))
	for _, path := range slices.Sorted(maps.Keys(c)) {
		state[path] = c[path].replay(func() bool { return rng.Float64() < keep })
	}
	return state
}

// journal is a file's past. What it points to never changes, so a copy is a snapshot.
type journal struct {
	durable []byte
	changes []change
	// sized counts the changes that came before the size was last made durable.
	sized int
}

// change is a sector's new content at off, or, without one, the new size off.
type change struct {
	off     int64
	sector  []byte
	settled bool
}

func (j journal) replay(keep func() bool) []byte {
	if len(j.changes) == 0 {
		return j.durable
	}
	size := int64(len(j.durable))
	room := size
	for _, c := range j.changes {
		room = max(room, c.off+int64(len(c.sector)))
	}
	content := make([]byte, room)
	copy(content, j.durable)
	for i, c := range j.changes {
		switch {
		case c.sector == nil && (i < j.sized || keep()):
			clear(content[min(c.off, size):size])
			size = c.off
		case c.sector != nil && (c.settled || keep()):
			copy(content[c.off:], c.sector)
		}
	}
	return content[:size]
}
