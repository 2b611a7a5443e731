package channel

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	outHeaderBytes = int(unsafe.Sizeof(fuse.OutHeader{}))
	// outBytes has a page for the header, then room for any reply.
	outBytes = pageBytes + maxWriteBytes + pageBytes
	inBytes  = 2*pageBytes + maxWriteBytes
)

// Request is a worker's current request, and the means to answer it.
type Request struct {
	channel *Channel
	hasTurn bool
	hold    uint64 // the number of its hold on the turn, or 0
	unique  uint64
	replied bool

	// memory is mapped, so that only the pages that requests touch are resident.
	memory   []byte
	inBuffer []byte
	in       []byte
	out      []byte
	polled   [2]unix.PollFd
	pipe     pipe
}

func newRequest(c *Channel) (*Request, error) {
	memory, err := unix.Mmap(-1, 0, inBytes+outBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	// Placed so that a WRITE's data starts on a page.
	r := &Request{channel: c, memory: memory, inBuffer: memory[pageBytes-unsafe.Sizeof(fuse.WriteIn{}) : inBytes], out: memory[inBytes:]}
	r.pipe.pool, r.pipe.fill = &c.pipes, r.pipe.add
	return r, nil
}

func (r *Request) free() { _ = unix.Munmap(r.memory) }

// Buffer returns room for a READ's data, which is valid until the handler returns.
func (r *Request) Buffer(size int) []byte { return r.out[pageBytes:][:size] }

// header returns the reply's header, which lies just before Buffer.
func (r *Request) header(status fuse.Status, size int) []byte {
	header := r.out[pageBytes-outHeaderBytes:]
	*(*fuse.OutHeader)(unsafe.Pointer(&header[0])) = fuse.OutHeader{Length: uint32(outHeaderBytes + size), Status: -int32(status), Unique: r.unique}
	return header[:outHeaderBytes]
}

// Reply answers with the first size bytes of Buffer.
func (r *Request) Reply(size int) { r.send(r.header(fuse.OK, size)[:outHeaderBytes+size]) }

// Status answers with a status alone.
func (r *Request) Status(status fuse.Status) { r.send(r.header(status, 0)) }

// Written answers a WRITE.
func (r *Request) Written(size int) {
	out := fuse.WriteOut{Size: uint32(size)}
	r.Reply(copy(r.Buffer(int(unsafe.Sizeof(out))), bytesOf(&out)))
}

func (r *Request) send(reply []byte) {
	_, err := unix.Write(r.channel.fd, reply)
	r.replied = true
	// The request may have been withdrawn, or the mount be gone.
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		r.channel.report(fmt.Errorf("the kernel refused a reply: %w", err))
	}
}
