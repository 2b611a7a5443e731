package channel

import (
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	opOpen        = 14
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opFsync       = 20
	opInit        = 26
	opOpenDir     = 27
	opReleaseDir  = 29
	opInterrupt   = 36
	opReadDirPlus = 44

	pageBytes = 4096

	// A request of up to smallBytes is served without passing on the turn,
	// unless one of the last few was slow. So is the fsync of no more than that.
	// Changes to a disk wait for each other anyway, so they may take longer.
	smallBytes   = 128 << 10
	slowRead     = 150 * time.Microsecond
	slowChange   = 2 * time.Millisecond
	waryRequests = 8
	// backlogRequests in a row that were already waiting show several clients.
	backlogRequests = 4

	// spinTime is how long to look for the next request before sleeping, while
	// they come that quickly.
	spinTime = 60 * time.Microsecond
)

var canSpin = runtime.NumCPU() > 1

// pace is what the recent requests were like.
type pace struct {
	spin    bool
	backlog int
}

// Workers take turns to read the device. One that gets a large or slow request
// passes the turn on first, so reads run in parallel. One that gets a small
// request keeps the turn, since waking a thread costs more than the work.
func (c *Channel) startWorker(hasTurn bool) {
	c.workers.Add(1)
	c.running.Go(func() {
		r, err := newRequest(c)
		if err != nil {
			if hasTurn {
				c.end(err)
			}
			return
		}
		defer r.free()
		for r.hasTurn = hasTurn; ; r.hasTurn = true {
			for r.hasTurn {
				if err := r.receive(); err != nil {
					c.end(err)
					return
				}
				r.serve()
			}
			if _, open := <-c.turn; !open {
				return
			}
		}
	})
}

// end is called by the worker whose turn it is, and lets the others go.
func (c *Channel) end(cause error) {
	if cause != unix.ENODEV { //nolint:errorlint // straight from the system call
		c.report(fmt.Errorf("the connection to the kernel failed: %w", cause))
	}
	close(c.turn)
}

// receive waits for a request.
func (r *Request) receive() error {
	c := r.channel
	var start time.Time
	for !c.ending.Load() {
		// The device does not block, so the scheduler need not know of the call.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(c.fd), uintptr(unsafe.Pointer(&r.inBuffer[0])), uintptr(len(r.inBuffer)))
		switch errno {
		case 0:
			if r.in = r.inBuffer[:n]; start.IsZero() {
				c.pace.backlog++
			} else {
				c.pace = pace{spin: canSpin && time.Since(start) < 2*spinTime}
			}
			return nil
		case unix.EINTR, unix.ENOENT: // the request was withdrawn
			continue
		case unix.ECONNABORTED:
			return unix.ENODEV
		case unix.EAGAIN:
		default:
			return errno
		}
		if start.IsZero() {
			start = time.Now()
		}
		if c.pace.spin && time.Since(start) < spinTime {
			// The client may have been woken on this very core.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
			continue
		}
		r.polled = [2]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLIN}, {Fd: int32(c.stop), Events: unix.POLLIN}}
		if _, err := unix.Poll(r.polled[:], -1); err != nil && err != unix.EINTR {
			return err
		}
	}
	return unix.ENODEV
}

func (r *Request) serve() {
	c, header := r.channel, (*fuse.InHeader)(unsafe.Pointer(&r.in[0]))
	r.unique, r.replied = header.Unique, false
	read, write := (*fuse.ReadIn)(unsafe.Pointer(header)), (*fuse.WriteIn)(unsafe.Pointer(header))
	small, slow := false, slowChange
	switch header.Opcode {
	case opInit:
		// go-fuse records what was agreed without a lock, and every later request reads
		// that. Keeping the turn orders the two.
		r.dispatch(header.Opcode)
		return
	case opInterrupt:
		// No request can be cancelled, and this stops the kernel from asking. go-fuse
		// knows of no READ or WRITE, and would have it ask again without pause.
		r.Status(fuse.ENOSYS)
		return
	case opRead:
		small, slow = read.Size <= smallBytes, slowRead
	case opWrite:
		small = write.Size <= smallBytes
		c.unsynced += int64(write.Size)
	case opFsync:
		small, c.unsynced = c.unsynced <= smallBytes, 0
	default:
		small = c.manyFiles
	}
	if !small || c.wary.Load() > 0 || c.pace.backlog >= backlogRequests {
		r.Yield()
	} else {
		r.holdTurn()
		defer r.settleTurn()
	}

	defer func() {
		if cause := recover(); cause != nil {
			if status := c.recovered(cause); !r.replied {
				r.Status(status)
			}
		}
	}()
	start := time.Now()
	switch header.Opcode {
	case opRead:
		c.handler.ServeRead(read, r)
	case opWrite:
		c.handler.ServeWrite(write, r.in[unsafe.Sizeof(*write):], r)
	case opFsync:
		c.handler.ServeFsync(header.NodeId, r)
	default:
		r.dispatch(header.Opcode)
	}
	if small && time.Since(start) > slow {
		c.wary.Store(waryRequests)
	} else if small && c.wary.Load() > 0 {
		c.wary.Add(-1)
	}
	if header.Opcode == opReadDirPlus && c.anticipate != nil {
		c.anticipate()
	}
}

// dispatch has go-fuse serve the request.
func (r *Request) dispatch(opcode uint32) {
	out := r.out[pageBytes:]
	n, status := r.channel.protocol.HandleRequest([][]byte{r.in}, [][]byte{out})
	reply := (*fuse.OutHeader)(unsafe.Pointer(&out[0]))
	switch opcode {
	case opOpen, opOpenDir:
		if status.Ok() && reply.Status == 0 {
			r.channel.open.Add(1)
		}
	case opRelease, opReleaseDir:
		r.channel.open.Add(-1)
	}
	switch {
	case !status.Ok():
		r.Status(status)
	case n > 0:
		r.send(out[:min(n, int(reply.Length))])
	}
}
