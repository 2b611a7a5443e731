package extract

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/guesttree"
)

// filesPerTask is how many files of one folder a worker takes at once. Workers
// that create files in the same folder only wait for each other.
const filesPerTask = 128

// hostFolder is an open folder of the copy. Everything is made through its
// descriptor, by a single name and never over what exists, so nothing that the
// guest stored can lead outside it.
type hostFolder struct {
	fd int
	at *made // nil for the destination
	// users counts the walk and the tasks that still need fd.
	users atomic.Int32
}

func (f *hostFolder) release() {
	if f.users.Add(-1) == 0 {
		_ = unix.Close(f.fd) // nothing was written through it
	}
}

// task is files for a worker to make in one folder.
type task struct {
	folder *hostFolder
	items  []Item
}

// made is something in the copy. It holds no path, since those of a deep tree
// would take far more room than the tree does.
type made struct {
	place  *guesttree.Place
	folder *made
	name   string
}

// path returns where m is below the destination.
func (m *made) path() string {
	names := []string{"."}
	for ; m != nil; m = m.folder {
		names = append(names, m.name)
	}
	slices.Reverse(names)
	return filepath.Join(names...)
}

// copier makes one copy. One goroutine walks the tree and makes the folders, and
// workers make the files. Hard links and the folders' own modes and times come last.
type copier struct {
	job
	ctx    context.Context
	cancel context.CancelCauseFunc
	dest   *os.Root
	walker guesttree.Walker
	tasks  chan task

	folders []*made
	// names holds each file that has several, with all that were met.
	names map[guesttree.Identity][]*made
	// endings holds how the last try to make each of those ended.
	endings sync.Map
}

// Copy copies the items into the host's folder dest, as cp -a would, but never over a file.
func Copy(ctx context.Context, items []Item, dest string, observer Observer) error {
	root, err := os.OpenRoot(dest)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	fd, err := unix.Open(dest, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: dest, Err: err}
	}
	workers := min(2*runtime.GOMAXPROCS(0), 16)
	c := &copier{job: job{Observer: observer}, dest: root, tasks: make(chan task, workers), names: make(map[guesttree.Identity][]*made)}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	defer c.cancel(nil)
	var running sync.WaitGroup
	for range workers {
		running.Go(c.work)
	}
	c.fill(&hostFolder{fd: fd}, func(add func(Item)) {
		for _, item := range items {
			// One item may lie in another.
			if c.walker = (guesttree.Walker{}); item.Name == "" {
				c.eachChild(item.Node, add)
			} else {
				add(item)
			}
		}
	})
	close(c.tasks)
	running.Wait()
	c.linkNames()
	c.finishFolders()
	return c.result(context.Cause(c.ctx))
}

func (c *copier) eachChild(dir *guesttree.Node, add func(Item)) {
	entries, err := c.walker.Entries(dir)
	if err != nil {
		c.fail(err)
	}
	for _, e := range entries {
		if c.ctx.Err() != nil {
			return
		}
		if child, err := dir.Child(e).Open(); err != nil {
			c.fail(err)
		} else {
			add(Item{child, e.Name})
		}
	}
}

// fill copies what list adds into a folder, and lets go of the folder.
func (c *copier) fill(folder *hostFolder, list func(add func(Item))) {
	folder.users.Store(1)
	defer folder.release()
	var files []Item
	submit := func() {
		if len(files) > 0 {
			folder.users.Add(1)
			c.tasks <- task{folder, files}
			files = nil
		}
	}
	defer submit()
	list(func(item Item) {
		n := item.Node
		if n.IsDir() {
			c.copyFolder(folder, item)
			return
		}
		if n.Stat.Links > 1 && isMadeOnHost(n) {
			c.names[n.Identity()] = append(c.names[n.Identity()], &made{n.Place, folder.at, item.Name})
			if len(c.names[n.Identity()]) > 1 {
				return
			}
		}
		if err := c.walker.Admit(n); err != nil {
			c.fail(err)
			if n.Stat.Links > 1 {
				c.endings.Store(n.Identity(), unreadable)
			}
			return
		}
		if files = append(files, item); len(files) == filesPerTask || n.Stat.Size > heldBytes {
			submit()
		}
	})
}

func (c *copier) copyFolder(parent *hostFolder, item Item) {
	at := &made{item.Node.Place, parent.at, item.Name}
	// Until it is whole it is private. One that was there already is only added to.
	err := unix.Mkdirat(parent.fd, item.Name, 0o700)
	if err == nil {
		c.folders = append(c.folders, at)
	} else if !errors.Is(err, fs.ErrExist) {
		c.hostFailure(at, err)
		return
	}
	fd, err := unix.Openat(parent.fd, item.Name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTDIR) {
		err = fs.ErrExist
	}
	if err != nil {
		c.hostFailure(at, err)
		return
	}
	c.fill(&hostFolder{fd: fd, at: at}, func(add func(Item)) { c.eachChild(item.Node, add) })
}

// hostFailure reports that the host refused something. A full disk ends the copy.
func (c *copier) hostFailure(at *made, err error) {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	if errors.Is(err, fs.ErrExist) {
		err = errors.New("it exists, and is not overwritten")
	}
	err = fmt.Errorf("%s: %w", filepath.Join(c.dest.Name(), at.path()), err)
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EROFS) {
		c.cancel(err)
	} else {
		c.fail(err)
	}
}

func (c *copier) work() {
	buffer := make([]byte, smallBytes)
	for t := range c.tasks {
		for _, item := range t.items {
			c.copyFile(t.folder.fd, t.folder.at, item, buffer)
		}
		t.folder.release()
	}
}

// ending is how the making of a file ended.
type ending int

const (
	copied ending = iota
	refusedByHost
	unreadable
)

// copyFile makes a file in a folder of the copy that is open as fd, or reports why not.
func (c *copier) copyFile(fd int, folder *made, item Item, buffer []byte) {
	if c.ctx.Err() != nil {
		return
	}
	err, result := c.makeFile(fd, item, buffer), copied
	switch _, ofGuest := errors.AsType[*guesttree.Error](err); {
	case err == nil || c.ctx.Err() != nil:
	case ofGuest:
		c.fail(err)
		result = unreadable
	default:
		c.hostFailure(&made{folder: folder, name: item.Name}, err)
		result = refusedByHost
	}
	if item.Node.Stat.Links > 1 {
		c.endings.Store(item.Node.Identity(), result)
	}
}

// linkNames gives each file its other names. Where one name was taken, as after
// an interrupted copy, the file is made under the next.
func (c *copier) linkNames() {
	buffer := make([]byte, smallBytes)
	for identity, names := range c.names {
		source := names[0]
		for _, name := range names[1:] {
			if c.ctx.Err() != nil {
				return
			}
			switch result, _ := c.endings.Load(identity); result {
			case unreadable:
				c.fail(fmt.Errorf("%s: it is another name of a file that could not be read", name.place.Path()))
				continue
			case copied:
				if err := c.dest.Link(source.path(), name.path()); errors.Is(err, fs.ErrExist) {
					c.hostFailure(name, err)
					continue
				} else if err == nil {
					continue
				}
				// The host's file system has no hard links, or no more.
			}
			source = name
			c.endings.Delete(identity)
			c.revisit(name, name.folder, func(n *guesttree.Node, fd int) error {
				c.copyFile(fd, name.folder, Item{n, name.name}, buffer)
				return nil
			})
		}
	}
}

// finishFolders goes from the inside out, as a folder's mode may lock us out of it.
func (c *copier) finishFolders() {
	for _, folder := range slices.Backward(c.folders) {
		c.revisit(folder, folder, func(n *guesttree.Node, fd int) error { return c.describe(fd, n) })
	}
}

// revisit calls use with what m is a copy of, and with a folder of the copy.
func (c *copier) revisit(m, folder *made, use func(n *guesttree.Node, fd int) error) {
	n, err := m.place.Open()
	if err != nil {
		c.fail(err)
		return
	}
	f, err := c.dest.OpenFile(folder.path(), unix.O_DIRECTORY, 0)
	if err == nil {
		err = errors.Join(use(n, int(f.Fd())), f.Close())
	}
	if err != nil {
		c.hostFailure(m, err)
	}
}
