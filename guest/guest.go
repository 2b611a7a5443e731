// Package guest reads the files inside virtual machines' disks and evidence
// images. It needs Linux, but neither FUSE nor root.
//
// [OpenPath] takes a machine by its folder, its definition or its one image, and
// [Open] takes open disks as one. Both find the volumes on them: partitions,
// logical volumes, arrays and what is encrypted. Each volume's file system is an
// [io/fs.FS], and so is the guest's own tree, put together from its fstab. ext2
// to ext4, XFS, Btrfs, NTFS, FAT and exFAT are read, and journals are replayed
// in memory.
//
// Images are untrusted. No name or link leads out of a file system, and what
// cannot be read is an error, never zeros. Names and errors may hold any text
// that a guest put there: escape them before they reach a terminal.
package guest

import (
	"errors"
	"io"
	"io/fs"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Options say how to read a machine. The zero value is ready.
type Options struct {
	// Keys are passphrases, recovery passwords and key files' contents, each of
	// which is tried on every encrypted volume.
	Keys [][]byte
	// NoReplay shows file systems as they lie, without their journals.
	NoReplay bool
	// Shadows adds Volume Shadow Copies to the volumes.
	Shadows bool
	// Cache may be the one that the disks use. If it is nil, the machine gets its own.
	Cache *imgfmt.Cache
	// Warn, if set, receives problems that did not stop the work, during Open or
	// later and from any goroutine.
	Warn func(error)
}

// Machine is one or more disks, read together. It is safe for concurrent use.
type Machine guesttree.Machine

// Open finds the volumes on disks. What is broken is a warning, or an error of
// that volume. The disks must stay open, and unchanged, while the machine is used.
func Open(disks []*imgfmt.Disk, opts Options) *Machine {
	cache := opts.Cache
	if cache == nil {
		cache = imgfmt.NewCache(imgfmt.DefaultCacheSize)
	}
	scan := volume.Options{Cache: (*blockcache.Cache)(cache), Keyring: volume.NewKeyring(givenKeys(opts.Keys)), Shadows: opts.Shadows}
	return (*Machine)(guesttree.Open(disks, guesttree.Options{Options: scan, NoReplay: opts.NoReplay, Warn: opts.Warn}))
}

// OpenPath opens the disks that path means, as [imgfmt.OpenMachine] does, and then
// the machine. It may be used until its disks are closed.
func OpenPath(path string, opts Options) (m *Machine, disks io.Closer, err error) {
	if opts.Cache == nil {
		opts.Cache = imgfmt.NewCache(imgfmt.DefaultCacheSize)
	}
	opened, err := imgfmt.OpenMachine([]string{path}, imgfmt.Options{Cache: opts.Cache, Warn: opts.Warn})
	if err != nil {
		return nil, nil, err
	}
	present, err := opened.Present()
	if err != nil {
		return nil, nil, errors.Join(err, opened.Close())
	}
	return Open(present, opts), opened, nil
}

type givenKeys [][]byte

func (k givenKeys) Given() [][]byte         { return k }
func (givenKeys) Ask(string) ([]byte, bool) { return nil, false }

// Volume is a part of a machine that may hold a file system.
type Volume struct {
	// Name is such as "part1" or "vg0-root", or with several disks "web_1/part1".
	Name string
	Size int64
	// Type is the file system's as blkid names it, or "" if none is known.
	Type, Label, UUID string

	inner *guesttree.Volume
}

// Volumes returns the machine's volumes, also those that have no readable files.
func (m *Machine) Volumes() (volumes []Volume) {
	for _, v := range (*guesttree.Machine)(m).Volumes() {
		volumes = append(volumes, Volume{v.Name, v.Source.Size(), v.Type, v.Label, v.UUID, v})
	}
	return volumes
}

// FS returns the volume's files, or why it has none. An absolute link starts at
// the volume's root.
//
// The result also implements [fs.StatFS] and [fs.ReadLinkFS]. Its regular files
// implement [io.ReaderAt] and [io.Seeker], and a FileInfo's Sys is a *[Stat].
// Devices, FIFOs and sockets open as empty files.
func (v Volume) FS() (fs.FS, error) { return asFS(v.inner.Root()) }

// Root returns the guest's own tree, as [Volume.FS] returns a volume's. It fails
// unless the machine has one system, or one volume.
func (m *Machine) Root() (fs.FS, error) { return asFS((*guesttree.Machine)(m).Root()) }

func asFS(root *guesttree.Node, err error) (fs.FS, error) {
	if err != nil {
		return nil, err
	}
	return tree{root}, nil
}
