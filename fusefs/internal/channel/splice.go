package channel

import (
	"io"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const pipeBytes = 1 << 20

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
	if p.unavailable {
		return false
	}
	p.header, p.loaded = r.header(fuse.OK, int(length)), 0
	total := int64(outHeaderBytes) + length
	err := from.Borrow(off, length, p.fill)
	if err == nil && p.loaded == total {
		_, err = unix.Splice(p.ends[0], nil, r.channel.fd, nil, int(total), 0)
		r.replied = err == nil
	}
	if p.loaded > 0 && !r.replied {
		p.drain(r.Buffer(pipeBytes))
	}
	return r.replied
}

// pipe gathers one reply.
type pipe struct {
	ends        []int // to read and to write; nil until it is first needed
	unavailable bool
	header      []byte
	loaded      int64
	// fill is add, bound once so that a read does not allocate.
	fill func(fd int, off, length int64) error
}

func (p *pipe) open() error {
	ends := make([]int, 2)
	err := unix.Pipe2(ends, unix.O_CLOEXEC|unix.O_NONBLOCK)
	if err == nil {
		p.ends = ends
		if _, err = unix.FcntlInt(uintptr(ends[0]), unix.F_SETPIPE_SZ, pipeBytes); err != nil {
			p.close()
		}
	}
	p.unavailable = err != nil
	return err
}

func (p *pipe) close() {
	for _, fd := range p.ends {
		_ = unix.Close(fd)
	}
	p.ends = nil
}

// add appends a range. It fails if the reply has more fragments than the pipe
// has slots, or if the file ends early.
func (p *pipe) add(fd int, off, length int64) error {
	if p.ends == nil {
		if err := p.open(); err != nil {
			return err
		}
	}
	if p.loaded == 0 {
		if _, err := unix.Write(p.ends[1], p.header); err != nil {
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
		n, err := unix.Splice(fd, &off, p.ends[1], nil, int(length), unix.SPLICE_F_NONBLOCK)
		return int64(n), err //nolint:unconvert // n is an int on some architectures
	}
	vector := [1]unix.Iovec{{Base: &zeros[0]}}
	vector[0].SetLen(int(min(length, MaxReadBytes)))
	n, err := unix.Vmsplice(p.ends[1], vector[:], unix.SPLICE_F_NONBLOCK)
	return int64(n), err
}

// drain empties the pipe, so that no byte of one reply can end up in another.
func (p *pipe) drain(scratch []byte) {
	for {
		if _, err := unix.Read(p.ends[0], scratch); err == unix.EAGAIN {
			return
		} else if err != nil {
			p.close()
			return
		}
	}
}
