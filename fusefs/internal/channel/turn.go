package channel

import "time"

// holdLimit is how long, at least, a worker may keep the turn while it serves.
const holdLimit = 5 * time.Millisecond

// Yield lets another worker take the next request. A handler calls it before
// anything that may wait for another request.
func (r *Request) Yield() {
	if r.settleTurn(); r.hasTurn {
		r.hasTurn = false
		r.channel.passTurn()
	}
}

func (c *Channel) passTurn() {
	c.pace = pace{}
	select {
	case c.turn <- struct{}{}:
	default:
		if c.workers.Load() < maxWorkers {
			c.startWorker(true)
		} else {
			c.turn <- struct{}{}
		}
	}
}

// Await runs wait, which may wait for other requests, for a handler that does not
// have the turn. However many do so, two workers are left to pass it between them.
func (c *Channel) Await(wait func()) {
	defer c.waiting.Add(-1)
	for needed := c.waiting.Add(1) + 2; c.workers.Load() < needed; {
		c.startWorker(false)
	}
	wait()
}

// holdTurn keeps the turn through a request that should be quick. If it is not,
// because the host is slow or a commit is under way, watchTurn takes it away.
func (r *Request) holdTurn() {
	c := r.channel
	r.hold = c.holds.Add(1)
	c.held.Store(r.hold)
	if !c.watching.Load() && !c.watching.Swap(true) {
		c.running.Go(c.watchTurn)
	}
}

// settleTurn ends a hold, and finds out whether the turn is still this worker's.
func (r *Request) settleTurn() {
	if r.hold != 0 {
		r.hasTurn, r.hold = r.channel.held.CompareAndSwap(r.hold, 0), 0
	}
}

// watchTurn runs for as long as holds keep coming.
func (c *Channel) watchTurn() {
	for {
		latest := c.holds.Load()
		time.Sleep(holdLimit)
		if c.held.CompareAndSwap(latest, 0) {
			c.passTurn()
		} else if c.holds.Load() == latest {
			// A hold that has just begun may have seen this watch, and started none.
			if c.watching.Store(false); c.held.Load() == 0 || c.watching.Swap(true) {
				return
			}
		}
	}
}
