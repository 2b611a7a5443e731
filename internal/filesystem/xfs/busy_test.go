package xfs

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// busyGuest makes random changes to a small set of names, so that inodes and blocks
// are freed and used again all the time. Many of them fail, and all do once the power is cut.
type busyGuest struct {
	*rand.Rand
	dir string
}

func (g busyGuest) folder() string { return filepath.Join(g.dir, fmt.Sprint(g.IntN(4))) }

func (g busyGuest) path() string {
	n := g.IntN(1 + g.IntN(150))
	return filepath.Join(g.folder(), fmt.Sprintf("%0*d", 1+n%5*50, n))
}

func (g busyGuest) step() {
	switch g.IntN(16) {
	case 0, 1:
		_ = os.Remove(g.path())
	case 2:
		_ = os.Rename(g.path(), g.path())
	case 3:
		_ = os.Link(g.path(), g.path())
	case 4:
		_ = os.Symlink(strings.Repeat("x", 1+g.IntN(250)*4), g.path())
	case 5, 6:
		_ = unix.Lsetxattr(g.path(), fmt.Sprint("user.", g.IntN(30)), g.data(1<<g.IntN(14)), 0)
	case 7:
		_ = unix.Lremovexattr(g.path(), fmt.Sprint("user.", g.IntN(30)))
	case 8:
		if g.IntN(60) == 0 {
			_ = os.RemoveAll(g.folder())
		}
		_ = os.Mkdir(g.folder(), 0o755)
	default:
		if file, err := os.OpenFile(g.path(), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o644); err == nil {
			g.change(file)
			_ = file.Close()
		}
	}
}

func (g busyGuest) data(size int) []byte { return bytes.Repeat([]byte{byte(1 + g.IntN(255))}, size) }

func (g busyGuest) change(file *os.File) {
	const spanBytes = 400 << 10
	fd := int(file.Fd())
	switch g.IntN(8) {
	case 0:
		_ = file.Truncate(g.Int64N(spanBytes))
	case 1:
		modes := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE}
		_ = unix.Fallocate(fd, modes[g.IntN(len(modes))], g.Int64N(spanBytes), 1+g.Int64N(spanBytes/4))
	case 2:
		if from, err := os.OpenFile(g.path(), os.O_RDONLY|unix.O_NOFOLLOW, 0); err == nil {
			_ = unix.IoctlFileClone(fd, int(from.Fd()))
			_ = from.Close()
		}
	case 3:
		for range 1 + g.IntN(40) {
			_, _ = file.WriteAt(g.data(100), g.Int64N(spanBytes))
		}
		_ = file.Sync()
	default:
		_, _ = file.WriteAt(g.data(1<<g.IntN(15)), g.Int64N(1+g.Int64N(spanBytes)))
	}
}

// The power is cut under several writers, wherever each then is.
func TestPowerCutOfABusyGuest(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout, seed uint64) {
		const writers, steps = 3, 900
		image := l.format(t)
		mount := l.mountImage(t, image)
		var taken atomic.Int64
		var running sync.WaitGroup
		var stop atomic.Bool
		busy := make(chan struct{})
		for i := range uint64(writers) {
			running.Go(func() {
				for g := (busyGuest{rand.New(rand.NewPCG(seed, i)), mount.Dir}); !stop.Load(); g.step() {
					if taken.Add(1) == steps {
						close(busy)
					}
				}
			})
		}
		func() {
			defer func() { stop.Store(true); running.Wait() }()
			<-busy
			mount.Shutdown(false)
		}()
		mount.Unmount()
		// To finish an intent, the kernel may need another block for a tree of extents.
		var ignore fscheck.Field
		if len(openImage(t, image).unfinished) > 0 {
			ignore = fscheck.Allocated
		}
		if warnings := compareWithKernel(t, image, ignore).Summary().Warnings; len(warnings) > 0 && !strings.Contains(warnings[0], "incomplete write") {
			t.Error(warnings)
		}
	})
}
