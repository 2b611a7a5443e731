package channel

import (
	"io"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// zeros is never written, so its pages may be lent to a pipe.
var zeros [MaxReadBytes]byte

// Lender lends the host files that hold a range; a descriptor of -1 is zeros.
type Lender interface {
	Borrow(off, length int64, fn func(fd int, off, length int64) error) error
}

// Splice answers a READ with a range of from, without copying it through this
// process. If it returns false, the request is still to be answered.
func (r *Request) Splice(from Lender, off, length int64) bool {
	p := &r.pipe
	defer p.close()
	p.header, p.loaded = r.header(fuse.OK, int(length)), 0
	total := int64(outHeaderBytes) + length
	err := from.Borrow(off, length, p.fill)
	if !p.borrowed {
		return false
	}
	if err == nil && p.loaded == total {
		_, err = unix.Splice(p.ends.read, nil, r.channel.fd, nil, int(total), 0)
		r.replied = err == nil
	}
	if r.replied || p.drain(r.Buffer(pipeBytes)) {
		p.pool.put(p.ends)
		p.borrowed = false
	}
	return r.replied
}

// pipe gathers one reply.
type pipe struct {
	pool     *pipePool
	ends     pipeEnds
	borrowed bool
	header   []byte
	loaded   int64
	// fill is add, bound once so that a read does not allocate.
	fill func(fd int, off, length int64) error
}

// close discards a pipe that may still hold a part of a reply.
func (p *pipe) close() {
	if p.borrowed {
		p.ends.close()
		p.borrowed = false
	}
}

// add appends a range. It fails if the reply has more fragments than the pipe
// has slots, or if the file ends early.
func (p *pipe) add(fd int, off, length int64) (err error) {
	if !p.borrowed {
		if p.ends, err = p.pool.get(); err != nil {
			return err
		}
		p.borrowed = true
	}
	if p.loaded == 0 {
		if _, err := unix.Write(p.ends.write, p.header); err != nil {
			return err
		}
		p.loaded = int64(len(p.header))
	}
	for length > 0 {
		n, err := p.move(fd, off, length)
		if err != nil {
			return err
		}
		if n == 0 {
			return io.ErrUnexpectedEOF
		}
		p.loaded, off, length = p.loaded+n, off+n, length-n
	}
	return nil
}

func (p *pipe) move(fd int, off, length int64) (int64, error) {
	if fd >= 0 {
		n, err := unix.Splice(fd, &off, p.ends.write, nil, int(length), unix.SPLICE_F_NONBLOCK)
		return int64(n), err //nolint:unconvert // n is an int on some architectures
	}
	vector := [1]unix.Iovec{{Base: &zeros[0]}}
	vector[0].SetLen(int(min(length, MaxReadBytes)))
	n, err := unix.Vmsplice(p.ends.write, vector[:], unix.SPLICE_F_NONBLOCK)
	return int64(n), err
}

// drain reports whether it could empty the pipe, so that no byte of one reply can end up in another.
func (p *pipe) drain(scratch []byte) bool {
	for {
		if _, err := unix.Read(p.ends.read, scratch); err != nil {
			return err == unix.EAGAIN
		}
	}
}
