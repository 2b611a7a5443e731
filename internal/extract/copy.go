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
	"strings"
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
	fd   int
	path string // below the destination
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

// made is something in the copy, by its path below the destination.
type made struct {
	place *guesttree.Place
	path  string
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

	folders []made
	// names holds each file that has several, with all that were met.
	names map[guesttree.Identity][]made
	// copied holds those of them whose first name was made.
	copied sync.Map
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
	c := &copier{job: job{Observer: observer}, dest: root, tasks: make(chan task, workers), names: make(map[guesttree.Identity][]made)}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	defer c.cancel(nil)
	var running sync.WaitGroup
	for range workers {
		running.Go(c.work)
	}
	c.fill(&hostFolder{fd: fd, path: "."}, func(add func(Item)) {
		for _, item := range items {
			if item.Name == "" {
				c.eachChild(item.Node, add)
			} else {
				add(item)
			}
		}
	})
	close(c.tasks)
	running.Wait()
	if c.ctx.Err() == nil {
		c.linkNames()
	}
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
			c.names[n.Identity()] = append(c.names[n.Identity()], made{n.Place, filepath.Join(folder.path, item.Name)})
			if len(c.names[n.Identity()]) > 1 {
				return
			}
		}
		if files = append(files, item); len(files) == filesPerTask || n.Stat.Size > heldBytes {
			submit()
		}
	})
}

func (c *copier) copyFolder(parent *hostFolder, item Item) {
	path := filepath.Join(parent.path, item.Name)
	// Until it is whole it is private. One that was there already is only added to.
	err := unix.Mkdirat(parent.fd, item.Name, 0o700)
	if err == nil {
		c.folders = append(c.folders, made{item.Node.Place, path})
	} else if !errors.Is(err, fs.ErrExist) {
		c.hostFailure(path, err)
		return
	}
	fd, err := unix.Openat(parent.fd, item.Name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTDIR) {
		err = fs.ErrExist
	}
	if err != nil {
		c.hostFailure(path, err)
		return
	}
	c.fill(&hostFolder{fd: fd, path: path}, func(add func(Item)) { c.eachChild(item.Node, add) })
}

// hostFailure reports that the host refused something. A full disk ends the copy.
func (c *copier) hostFailure(path string, err error) {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	if errors.Is(err, fs.ErrExist) {
		err = errors.New("it exists, and is not overwritten")
	}
	err = fmt.Errorf("%s: %w", filepath.Join(c.dest.Name(), path), err)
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
			if c.ctx.Err() != nil {
				break
			}
			err := c.makeFile(t.folder.fd, item, buffer)
			_, ofGuest := errors.AsType[*guesttree.Error](err)
			switch {
			case err == nil && item.Node.Stat.Links > 1:
				c.copied.Store(item.Node.Identity(), true)
			case err == nil || c.ctx.Err() != nil:
			case ofGuest:
				c.fail(err)
			default:
				c.hostFailure(filepath.Join(t.folder.path, item.Name), err)
			}
		}
		t.folder.release()
	}
}

// linkNames gives each file that was copied its other names.
func (c *copier) linkNames() {
	var failures []made
	for identity, names := range c.names {
		if _, ok := c.copied.Load(identity); !ok {
			failures = append(failures, names[1:]...)
			continue
		}
		for _, name := range names[1:] {
			if err := c.dest.Link(names[0].path, name.path); errors.Is(err, fs.ErrExist) {
				c.hostFailure(name.path, err)
			} else if err != nil { // the host's file system has no hard links, or no more
				c.copyAgain(name)
			}
		}
	}
	slices.SortFunc(failures, func(a, b made) int { return strings.Compare(a.path, b.path) })
	for _, name := range failures {
		c.fail(fmt.Errorf("%s: it is another name of a file that could not be copied", name.place.Path()))
	}
}

func (c *copier) copyAgain(name made) {
	c.revisit(name, filepath.Dir(name.path), func(n *guesttree.Node, folder int) error {
		return c.makeFile(folder, Item{n, filepath.Base(name.path)}, make([]byte, smallBytes))
	})
}

// finishFolders goes from the inside out, as a folder's mode may lock us out of it.
func (c *copier) finishFolders() {
	for _, folder := range slices.Backward(c.folders) {
		c.revisit(folder, folder.path, func(n *guesttree.Node, fd int) error { return c.describe(fd, n) })
	}
}

// revisit calls use with what m is a copy of, and with a folder of the copy.
func (c *copier) revisit(m made, folder string, use func(n *guesttree.Node, fd int) error) {
	n, err := m.place.Open()
	if err != nil {
		c.fail(err)
		return
	}
	f, err := c.dest.OpenFile(folder, unix.O_DIRECTORY, 0)
	if err == nil {
		err = errors.Join(use(n, int(f.Fd())), f.Close())
	}
	if err != nil {
		c.hostFailure(m.path, err)
	}
}
