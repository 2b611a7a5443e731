package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/fusefs"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/kernelfs"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

const mountType = "fuse.diskfuse"

var errInterrupted = errors.New("interrupted")

// service is the life of a daemon, from opening the images to closing them.
type service struct {
	dir        string
	foreground bool
	keys       *keySource
	// open calls openImages, mount serves them, and announce tells the caller of that.
	open     func() error
	mount    func(warn func(error)) (*fusefs.Server, error)
	announce func(paths []string) error

	resolved string // dir, as the mount table spells it
	machine  *imgfmt.Machine
	// made holds the files and folders to remove if the mount fails.
	made []string
}

func (s *service) run() (err error) {
	release := func() {}
	defer func() {
		if s.machine != nil {
			err = errors.Join(err, s.machine.Close())
		}
		removeAll(s.made)
		release()
	}()
	// Until here a signal may simply kill: nothing has changed but a new overlay.
	if err := s.open(); err != nil {
		return err
	}
	signals := daemon.Signals()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a reader that left is an error, not the end
	made, err := makeMountPoint(s.dir)
	if s.made = append(s.made, made...); err != nil {
		return err
	}
	claim, err := daemon.NewClaim(s.dir)
	if err != nil {
		return err
	}
	release = claim.Release
	if s.writable() {
		daemon.BecomeIOFlusher()
	}
	warn := func(err error) { // but not again of what a disk has warned of
		if !slices.ContainsFunc(s.machine.Disks, func(d *imgfmt.Disk) bool { return slices.Contains(d.Warnings(), err.Error()) }) {
			messages.warn(err)
		}
	}
	server, err := s.mount(warn)
	if err != nil {
		return err
	}
	if entry, mounted, _ := ourMount(s.dir); mounted {
		claim.Take(entry.Device())
		s.resolved = entry.Dir
	}
	if err := s.ready(server, signals); err != nil {
		return errors.Join(err, kernelfs.Unmount(s.resolved), server.Close())
	}
	s.made = nil

	select {
	case <-server.Done():
		return nil
	case <-signals:
		return s.stop(server, signals)
	}
}

func (s *service) openImages(images []string, opts imgfmt.Options) (err error) {
	s.machine, err = imgfmt.OpenMachine(images, opts)
	if messages.endProgress(); err == nil {
		s.made = s.machine.Made
	}
	return err
}

func (s *service) writable() bool {
	return slices.ContainsFunc(s.machine.Disks, (*imgfmt.Disk).Writable)
}

func (s *service) ready(server *fusefs.Server, signals chan os.Signal) error {
	if s.keys.stopAsking() || len(signals) > 0 {
		return errInterrupted
	}
	if err := s.announce(server.Paths()); err != nil || !daemon.IsChild() {
		return err
	}
	if !s.foreground {
		messages.detach()
	}
	return daemon.Ready(!s.foreground)
}

// stop unmounts. Whoever still uses the mount, such as a guest file system with
// writes to make, is served until they let go. Only a further Ctrl-C cuts them
// off: systemd ends a login with SIGTERM and SIGHUP together, and means only one.
func (s *service) stop(server *fusefs.Server, signals chan os.Signal) error {
	_ = kernelfs.Unmount(s.resolved) // what is busy is detached with the rest
	if server.Unmount() == nil {
		return nil
	}
	if err := server.Detach(); err != nil {
		messages.warn(err)
	}
	for len(signals) > 0 { // these came with the first, and not in answer to the warning
		<-signals
	}
	messages.warn(fmt.Errorf("%s: the mount is busy, so it is detached and ends when its last user lets go; Ctrl-C or SIGINT ends it now", s.dir))
	go func() {
		// A copy in another namespace does not end by itself when its files are closed.
		for server.Unmount() != nil {
			time.Sleep(time.Second)
		}
	}()
	for {
		select {
		case <-server.Done():
			return nil
		case received := <-signals:
			if received == os.Interrupt {
				return errors.Join(s.cutOff(), server.Close())
			}
		}
	}
}

// cutOff says what it costs to end a mount that is in use.
func (s *service) cutOff() error {
	if !s.writable() {
		return fmt.Errorf("%s: ended while in use; whatever was reading from it now gets errors", s.dir)
	}
	return fmt.Errorf("%s: ended while in use; what a loop-mounted guest or a mapping had not yet written out may be lost, so run the guest's fsck", s.dir)
}

// makeMountPoint returns the folders that it had to make, outermost first.
func makeMountPoint(dir string) (made []string, err error) {
	if _, mounted, _ := ourMount(dir); mounted {
		return nil, fmt.Errorf("%s: a disk is already mounted there; run diskfuse unmount on it first, or choose another folder", dir)
	}
	for path := filepath.Clean(dir); ; path = filepath.Dir(path) {
		info, err := os.Stat(path)
		if err == nil && !info.IsDir() {
			return nil, fmt.Errorf("%s: it is not a folder; the last argument is the folder to mount on", path)
		}
		if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
			break
		}
		made = slices.Insert(made, 0, path)
	}
	for i, path := range made {
		if err := os.Mkdir(path, 0o777); err != nil {
			return made[:i], fmt.Errorf("%s: cannot make this folder to mount on: %w", path, errors.Unwrap(err))
		}
	}
	return made, nil
}

// removeAll removes files and empty folders, the last first.
func removeAll(paths []string) {
	for _, path := range slices.Backward(paths) {
		_ = os.Remove(path)
	}
}

// ourMount finds the diskfuse mount at dir.
func ourMount(dir string) (entry mounts.Entry, mounted bool, err error) {
	if dir, err = mounts.Resolve(dir); err != nil {
		return entry, false, err
	}
	entry, mounted, err = mounts.At(dir)
	return entry, mounted && entry.Type == mountType, err
}
