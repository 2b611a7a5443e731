package channel

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pipeBytes = 1 << 20
	// pipeRest is how long pipes are kept after the last splice. Their size counts
	// against the user's allowance, past which all the user's new pipes are tiny.
	pipeRest = time.Second
)

// pipeEnds are the descriptors of a pipe.
type pipeEnds struct{ read, write int }

func (p pipeEnds) close() { _, _ = unix.Close(p.read), unix.Close(p.write) }

// pipePool lends empty pipes to the workers, and closes them when the mount rests.
type pipePool struct {
	mu   sync.Mutex
	free []pipeEnds
	// refused is why no pipe could be made. None is tried again until the next sweep.
	refused error
	used    bool // since the last sweep
	sweeper *time.Timer
}

func (p *pipePool) get() (pipeEnds, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.free) - 1; last >= 0 {
		ends := p.free[last]
		p.free = p.free[:last]
		return ends, nil
	}
	if p.refused != nil {
		return pipeEnds{}, p.refused
	}
	ends, err := newPipe()
	p.refused = err
	p.sweepLater()
	return ends, err
}

func newPipe() (pipeEnds, error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return pipeEnds{}, err
	}
	ends := pipeEnds{fds[0], fds[1]}
	if _, err := unix.FcntlInt(uintptr(ends.read), unix.F_SETPIPE_SZ, pipeBytes); err != nil {
		ends.close()
		return pipeEnds{}, err
	}
	return ends, nil
}

func (p *pipePool) put(ends pipeEnds) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free, p.used = append(p.free, ends), true
	p.sweepLater()
}

func (p *pipePool) sweepLater() {
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(pipeRest, p.sweep)
	}
}

func (p *pipePool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeper, p.refused = nil, nil
	if p.used {
		p.used = false
		p.sweepLater()
	} else {
		p.closeFree()
	}
}

func (p *pipePool) closeFree() {
	for _, ends := range p.free {
		ends.close()
	}
	p.free = nil
}

func (p *pipePool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeFree()
}
