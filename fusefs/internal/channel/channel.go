package channel

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/notifier"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

const (
	// MaxReadBytes is the largest READ. With its header it fits the pipe that
	// an ordinary user may have.
	MaxReadBytes  = 512 << 10
	maxWriteBytes = 1 << 20

	// MaxBackground bounds the kernel's read-ahead and write-back requests.
	// With more workers than that, some are always left for the rest.
	MaxBackground = 16
	maxWorkers    = 24

	readAheadKiB = 4096
)

// Handler is a file system that serves READ, WRITE and FSYNC itself.
type Handler interface {
	fuse.RawFileSystem
	// Each of these sends one reply through r.
	ServeRead(in *fuse.ReadIn, r *Request)
	ServeWrite(in *fuse.WriteIn, data []byte, r *Request)
	ServeFsync(node uint64, r *Request)
}

// Channel is a mount's connection to the kernel.
type Channel struct {
	fd         int
	device     uint64 // the mount's number
	handler    Handler
	protocol   *fuse.ProtocolServer
	report     func(error)
	readOnly   bool
	manyFiles  bool
	anticipate func()
	pipes      pipePool
	open       atomic.Int64 // files and folders that the kernel has not released

	// notifier is set, for a writable mount, by the time that serving is closed.
	notifier *notifier.Notifier
	serving  chan struct{}

	// turn passes the right to read the device to a worker that is waiting for it.
	turn     chan struct{}
	workers  atomic.Int32
	waiting  atomic.Int32 // workers inside Await
	pace     pace         // belongs to the worker whose turn it is
	unsynced int64        // bytes written since the last fsync; belongs to that worker too
	wary     atomic.Int32 // small requests still to be treated as slow
	// holds numbers the times that the turn was kept through a request, and held
	// is the one under way, or 0.
	holds, held atomic.Uint64
	watching    atomic.Bool

	// stop is an eventfd that interrupts the wait for a request.
	stop    int
	ending  atomic.Bool
	running sync.WaitGroup
	// closing keeps the workers from ending, and fd from being closed, under a
	// notification.
	closing sync.RWMutex
	done    chan struct{}
}

// Mount mounts at dir. Requests wait until Serve. report receives what goes
// wrong in the background.
func Mount(dir string, handler Handler, opts MountOptions, report func(error)) (*Channel, error) {
	c := &Channel{handler: handler, report: report, readOnly: opts.ReadOnly, manyFiles: opts.ManyFiles, anticipate: opts.Anticipate, serving: make(chan struct{}), turn: make(chan struct{}), done: make(chan struct{})}
	capabilities := uint64(fuse.CAP_DIRECT_IO_ALLOW_MMAP)
	// Asynchronous writes share MaxBackground with read-ahead. They could take
	// every place, and each wait in Invalidate for a read that finds none.
	if opts.ReadOnly {
		capabilities |= fuse.CAP_ASYNC_DIO
	}
	c.protocol = fuse.NewProtocolServer(handler, &fuse.MountOptions{
		Name: Subtype, MaxWrite: maxWriteBytes, MaxBackground: MaxBackground, CongestionThreshold: MaxBackground,
		DisableXAttrs: !opts.ManyFiles, DisableReadDirPlus: !opts.ManyFiles, ExplicitDataCacheControl: true,
		EnableSymlinkCaching: true, EnableAcl: opts.ManyFiles && opts.AllowOther,
		ExtraCapabilities: capabilities,
		Logger:            log.New(io.Discard, "", 0), // it tells of each request that is not implemented
		PanicHandler:      c.recovered,
	})
	var err error
	if c.stop, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return nil, err
	}
	if c.fd, err = attach(dir, opts); err != nil {
		_ = unix.Close(c.stop)
		return nil, err
	}
	return c, nil
}

func (c *Channel) recovered(cause any) fuse.Status {
	c.report(fmt.Errorf("internal error, please report it: %v", cause))
	return fuse.EIO
}

// Serve starts to answer requests, and returns once the mount at dir works. The
// channel is Done if it does not.
func (c *Channel) Serve(dir string) error {
	err := unix.SetNonblock(c.fd, true)
	if err == nil {
		c.startWorker(true)
	}
	go func() {
		c.running.Wait()
		c.closing.Lock()
		defer c.closing.Unlock()
		c.ending.Store(true)
		if c.notifier != nil {
			c.notifier.Close()
		}
		c.pipes.close()
		_, _ = unix.Close(c.fd), unix.Close(c.stop)
		c.fd, c.stop = -1, -1
		close(c.done)
	}()
	var st unix.Stat_t
	for err == nil {
		if err = unix.Stat(dir, &st); !errors.Is(err, unix.EINTR) {
			break
		}
		err = nil
	}
	if err != nil {
		_ = mounts.Detach(dir)
		c.Abort()
		return err
	}
	c.device = uint64(st.Dev) //nolint:unconvert // Dev is narrower on some architectures
	c.startNotifier()
	// Only root may; the kernel's 128 KiB leaves too little in flight.
	_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(c.device), unix.Minor(c.device)), fmt.Append(nil, readAheadKiB), 0)
	disablePoll(dir)
	return nil
}

func (c *Channel) startNotifier() {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if !c.readOnly && !c.ending.Load() {
		c.notifier = notifier.Start(c.fd, c.device, c.report)
	}
	close(c.serving)
}

// disablePoll has the kernel learn now that poll is not supported. Go polls each
// file that it opens without freeing the thread, so a program that read its own
// mount could otherwise wait for itself. go-fuse serves this name for the purpose.
func disablePoll(dir string) {
	if fd, err := unix.Open(dir+"/.go-fuse-epoll-hack", unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		_ = unix.Close(fd)
	}
}

// Device returns the number by which the mount table knows the file system.
func (c *Channel) Device() uint64 { return c.device }

// InUse reports whether any file or folder is open, through any mount of the file system.
func (c *Channel) InUse() bool { return c.open.Load() > 0 }

// Done is closed once the file system is gone and every request has ended.
func (c *Channel) Done() <-chan struct{} { return c.done }

// Abort ends the connection although the file system is in use, and waits for that.
func (c *Channel) Abort() {
	// A notification under way may be waiting for a READ to be served.
	c.closing.Lock()
	c.ending.Store(true)
	_, _ = unix.Write(c.stop, []byte{1, 0, 0, 0, 0, 0, 0, 1})
	c.closing.Unlock()
	<-c.done
}

// bytesOf returns the memory of a structure of the protocol.
func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

// Invalidate drops a range of a writable mount's file from the kernel's cache. It
// waits for the reads and the write-back of that range, so a handler that waits
// for it must Yield and Await.
func (c *Channel) Invalidate(node uint64, off, length int64) {
	message := struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}{fuse.OutHeader{Status: -fuse.NOTIFY_INVAL_INODE}, fuse.NotifyInvalInodeOut{Ino: node, Off: off, Length: length}}
	message.OutHeader.Length = uint32(unsafe.Sizeof(message))
	select {
	case <-c.serving:
	case <-c.done:
	}
	c.closing.RLock()
	defer c.closing.RUnlock()
	if !c.ending.Load() {
		c.notifier.Send(bytesOf(&message))
	}
}
