package fusefs

import "sync"

// handle is what an open folder or info.json saw when it was opened.
type handle struct {
	entries []entry
	text    []byte
}

type handles struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]handle
}

func (h *handles) add(opened handle) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = make(map[uint64]handle)
	}
	h.last++
	h.open[h.last] = opened
	return h.last
}

func (h *handles) get(id uint64) handle {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[id]
}

func (h *handles) remove(id uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.open, id)
}
