// Package fusefs shows disks through FUSE: [Mount] as raw files, and [Browse] as
// the guest's files. It knows no format.
//
// In a Mount each disk is NAME.raw, with a folder beside it:
//
//	web-000002.raw            the whole disk
//	web-000002/
//	    info.json             its provenance
//	    part1.raw  part5.raw  partitions, numbered as Linux numbers them
//	    lvm/vg0-root.raw      logical volumes; each other kind has a folder too
//	    snapshots/web.raw     the disk as it was at each ancestor or internal
//	    snapshots/web/        snapshot, read-only, in the same shape
//
// The files of a writable disk are writable, and a write through one is seen at
// once through the others.
package fusefs

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const (
	// maxWarnings bounds the memory and the log that a damaged image can fill.
	maxWarnings     = 1000
	unmountPatience = 2 * time.Second
	// unmountPause is how often Unmount looks whether the last file has been closed.
	unmountPause = 20 * time.Millisecond
)

// Options say how to mount.
type Options struct {
	// AllowOther lets other users read the mount, under normal permission checks.
	AllowOther bool
	// Warn, if set, receives each distinct problem, such as a broken partition
	// table or the reason for an EIO. Its calls do not overlap.
	Warn func(error)
	// Cache holds the metadata of volumes. Without one, the mount makes a small one.
	Cache *imgfmt.Cache
	// Keys, if set, opens encrypted volumes.
	Keys Keys
	// MountFlags holds options of mount(8): any of sync, dirsync, noexec,
	// nosymfollow and default_permissions. A mount is always nosuid and nodev.
	MountFlags []string
	// States, as in [imgfmt.Machine], says which disks may share a volume group.
	// Those that are in none are one more state, so by default all are one.
	States [][]*imgfmt.Disk
}

// Keys is where passphrases, recovery passwords and key files come from.
type Keys interface {
	// Given returns the keys to try on every volume.
	Given() [][]byte
	// Ask prompts a person for the key of what is described. It returns false
	// if there is nobody to ask, or no answer.
	Ask(what string) (key []byte, ok bool)
}

// Server is a mount that is being served.
type Server struct {
	dir     string
	paths   []string
	channel *channel.Channel
	// detached says that Detach took it from view, perhaps from under its users.
	detached atomic.Bool
}

// Mount serves disks at dir, an existing folder, and returns once they can be
// read. It needs fusermount3 only without root. The caller closes the disks
// after the server is Done, and meanwhile writes to them only through the mount.
//
// For a writable disk, Mount starts the running program a second time, to wait
// for the kernel in its place. That process never reaches the main function, but
// packages that do not import this one may be initialized in it.
func Mount(dir string, disks []*imgfmt.Disk, opts Options) (*Server, error) {
	s, err := newServer(dir, dir, disks)
	if err != nil {
		return nil, err
	}
	for _, d := range disks {
		if path, hidden := s.hiddenFile(d); hidden {
			return nil, fmt.Errorf("%s: the mount would hide the image's own file %s; mount on another folder", dir, path)
		}
	}
	scanOptions := volume.Options{Cache: (*blockcache.Cache)(opts.Cache), Keyring: volume.NewKeyring(opts.Keys), Shadows: true}
	fs := newFileSystem(disks, opts.States, scanOptions, onceEach(opts.Warn))
	mount := channel.MountOptions{
		Source: disks[0].Layers()[0].Path, ReadOnly: !slices.ContainsFunc(disks, (*imgfmt.Disk).Writable),
		AllowOther: opts.AllowOther, Flags: opts.MountFlags,
	}
	if s.channel, err = channel.Mount(s.dir, fs, mount, fs.warn); err == nil {
		fs.channel = s.channel
		err = s.channel.Serve(s.dir)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: cannot mount: %w", dir, err)
	}
	return s, nil
}

// newServer returns a server for dir that has yet to mount, whose raw files are in rawDir.
func newServer(dir, rawDir string, disks []*imgfmt.Disk) (*Server, error) {
	if len(disks) == 0 {
		return nil, errors.New("fusefs: no disk to mount")
	}
	resolved, err := mounts.Resolve(dir)
	if err != nil {
		return nil, err
	}
	s := &Server{dir: resolved}
	for _, name := range diskNames(disks) {
		s.paths = append(s.paths, filepath.Join(rawDir, name+rawSuffix))
	}
	return s, nil
}

// hiddenFile returns a file of the disk that lies under the mount.
func (s *Server) hiddenFile(d *imgfmt.Disk) (path string, found bool) {
	for _, l := range d.Layers() {
		for _, f := range l.Files {
			if strings.HasPrefix(f.Path, strings.TrimSuffix(s.dir, "/")+"/") {
				return f.Path, true
			}
		}
	}
	return "", false
}

// diskNames returns what each disk is called in a mount.
func diskNames(disks []*imgfmt.Disk) (names []string) {
	claimed := volume.Names{}
	for _, d := range disks {
		names = append(names, claimed.Claim(d.Name()))
	}
	return names
}

// onceEach passes on each message once.
func onceEach(warn func(error)) func(error) {
	var mu sync.Mutex
	seen := make(map[string]bool)
	return func(err error) {
		mu.Lock()
		defer mu.Unlock()
		if text := err.Error(); warn != nil && !seen[text] && len(seen) < maxWarnings {
			seen[text] = true
			warn(err)
		}
	}
}

// Paths returns the path of each disk's raw file.
func (s *Server) Paths() []string { return append([]string(nil), s.paths...) }

// Done is closed once the mount has ended, for whatever reason.
func (s *Server) Done() <-chan struct{} { return s.channel.Done() }

// Unmount removes the mount and waits until it is Done. It fails with
// [syscall.EBUSY] if the mount is in use. A copy that another mount namespace
// took counts only while a file is open in it.
func (s *Server) Unmount() error {
	if s.onTop() {
		if err := mounts.Unmount(s.dir); err != nil {
			return err
		}
	}
	// It lives on if it was detached while in use, bound elsewhere, or copied to another namespace.
	for deadline := time.Now().Add(unmountPatience); time.Now().Before(deadline); {
		select {
		case <-s.Done():
			return nil
		case <-time.After(unmountPause):
		}
		if _, bound := mounts.Of(s.channel.Device()); !bound && !s.detached.Load() && !s.channel.InUse() {
			s.channel.Abort()
			return nil
		}
	}
	return fmt.Errorf("%s: %w: something still uses it elsewhere", s.dir, mounts.ErrBusy)
}

// Detach removes the mount from view, and serves those who use it until they let go.
func (s *Server) Detach() error {
	if !s.onTop() {
		return nil
	}
	s.detached.Store(true)
	return mounts.Detach(s.dir)
}

// Close ends the mount even if it is in use; whoever uses it then gets errors.
func (s *Server) Close() error {
	defer s.channel.Abort()
	return s.Detach()
}

// onTop reports whether unmounting the folder would remove this mount.
func (s *Server) onTop() bool {
	select {
	case <-s.Done():
		return false
	default:
		entry, mounted, _ := mounts.At(s.dir)
		return mounted && entry.Device() == s.channel.Device()
	}
}
