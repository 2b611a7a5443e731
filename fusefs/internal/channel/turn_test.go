package channel

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// slowHost has one file under every name, whose reads wait to be released.
type slowHost struct {
	fuse.RawFileSystem
	reading, release chan struct{}
}

func (slowHost) Lookup(_ <-chan struct{}, _ *fuse.InHeader, _ string, out *fuse.EntryOut) fuse.Status {
	out.NodeId, out.Mode, out.Size = 2, unix.S_IFREG, 1
	return fuse.OK
}

func (slowHost) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Mode = unix.S_IFDIR
	return fuse.OK
}

func (slowHost) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_DIRECT_IO
	return fuse.OK
}

func (h slowHost) ServeRead(_ *fuse.ReadIn, r *Request) {
	h.reading <- struct{}{}
	<-h.release
	r.Reply(1)
}

func (slowHost) ServeWrite(_ *fuse.WriteIn, _ []byte, r *Request) { r.Status(fuse.EROFS) }
func (slowHost) ServeFsync(_ uint64, r *Request)                  { r.Status(fuse.OK) }

func TestASmallRequestThatBlocksHoldsUpNoOther(t *testing.T) {
	testenv.FUSE(t)
	const readers = 3
	dir, host := t.TempDir(), slowHost{fuse.NewDefaultRawFileSystem(), make(chan struct{}, readers), make(chan struct{})}
	c, err := Mount(dir, host, MountOptions{Source: "test", ReadOnly: true}, func(err error) { t.Error(err) })
	if err == nil {
		err = c.Serve(dir)
	}
	if err != nil {
		t.Fatal(err)
	}
	defer c.Abort()
	defer func() { _ = mounts.Detach(dir) }()
	f, err := os.Open(filepath.Join(dir, "file"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	defer close(host.release)
	for i := range readers {
		go func() { _, _ = f.ReadAt(make([]byte, 1), 0) }()
		select {
		case <-host.reading:
		case <-time.After(time.Minute):
			t.Fatalf("read %d is not served while the earlier ones wait", i+1)
		}
	}
}
