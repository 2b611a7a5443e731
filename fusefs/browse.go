package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs/internal/channel"
	"github.com/diskfuse/diskfuse/guest"
	"github.com/diskfuse/diskfuse/internal/guesttree"
)

const rawFolderName = ".diskfuse"

// BrowseOptions say how to mount a guest's files.
type BrowseOptions struct {
	// AllowOther lets other users read what the guest's owners, modes and ACLs
	// allow them. Those then bind the mount's owner too.
	AllowOther bool
	// Root serves the guest's own tree, in place of a folder for each volume.
	Root bool
	// RawLinks leaves symbolic links as they are stored, so that they may lead to
	// the host's files. Otherwise none leads out of the mount.
	RawLinks bool
	// Warn is as in [Options].
	Warn func(error)
}

// Browse serves a machine's files at dir, an existing folder, read-only. It is
// otherwise like [Mount], but dir may hold the images, and the server is not told of open
// files: [Server.Unmount] also ends a copy of the mount that another namespace still reads.
//
// The raw files that Mount would serve are in the folder .diskfuse, which opens by
// name for the mount's owner but is not listed.
func Browse(dir string, machine *guest.Machine, opts BrowseOptions) (*Server, error) {
	m := (*guesttree.Machine)(machine)
	top, disks := m.Top(), m.Disks()
	s, err := newServer(dir, filepath.Join(dir, rawFolderName), disks)
	if err == nil && opts.Root {
		top, err = m.Root()
	}
	if err != nil {
		return nil, err
	}
	for _, d := range disks {
		if _, hidden := s.hiddenFile(d); hidden {
			if err := d.KeepOpen(); err != nil {
				return nil, fmt.Errorf("%s: the mount would hide the image, whose files cannot all be kept open (%w); mount on another folder", dir, err)
			}
		}
	}
	fs := &guestFS{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), nodes: newGuestNodes(top.Place), rawLinks: opts.RawLinks,
		owner: fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}, warn: onceEach(opts.Warn),
		opensFolders: kernelOpensFolders(),
	}
	fs.raw = sync.OnceValue(func() *guesttree.Place {
		scanOptions := m.ScanOptions()
		scanOptions.Shadows = true
		raw := newFileSystem(disks, nil, scanOptions, fs.warn)
		raw.channel = s.channel
		return guesttree.Graft(rawTree{raw}, rawFolderName)
	})
	for _, d := range disks {
		fs.bytes += d.Size()
	}
	mount := channel.MountOptions{Source: disks[0].Layers()[0].Path, ReadOnly: true, AllowOther: opts.AllowOther, Flags: []string{"noexec"}, ManyFiles: true, Anticipate: fs.anticipate}
	if s.channel, err = channel.Mount(s.dir, fs, mount, fs.warn); err == nil {
		err = s.channel.Serve(s.dir)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: cannot mount: %w", dir, err)
	}
	return s, nil
}

// kernelOpensFolders reports whether Linux is older than 5.1, and so cannot do without OPENDIR.
func kernelOpensFolders() bool {
	var name unix.Utsname
	var major, minor int
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor) // an unknown one is taken for old
	}
	return major < 5 || major == 5 && minor < 1
}
