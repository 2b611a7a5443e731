// Package guesttree shows the file systems of a machine's volumes as trees of
// names, for ls, cat, cp, browse and package guest.
//
// The tree of volumes has a folder for each. A guest's own tree is put together
// from the same file systems, as its fstab says:
//
//	part1/                  /boot
//	vg0-root/               /
//	    etc/fstab           /etc/fstab
//	part3-subvolumes/home/  /home
//
// A [Node] is reached only through a tree, and no name or link that a guest
// stored leads out of it. Volumes are opened when they are first looked into.
package guesttree

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/readers"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/fsprobe"
	"github.com/diskfuse/diskfuse/internal/volume/scan"
)

// subvolumesSuffix names the folder of a top level whose default subvolume is another.
const subvolumesSuffix = "-subvolumes"

// Options say how to find and read the volumes.
type Options struct {
	volume.Options
	NoReplay bool
	// Warn receives what a user should know of a volume, once it is opened.
	Warn func(error)
}

// Machine is the volumes of one or more disks. It is safe for concurrent use.
type Machine struct {
	opts    Options
	scanned *volume.Result
	volumes []*Volume
	folders *topFolders
	top     *Place
	systems func() []*System
	windows func() []*Place // the roots of the volumes that hold Windows
	// bootEntries tells the default among a system's deployments.
	bootEntries func() []bootEntry
	// unsearched is the first thing that the search for systems could not read.
	unsearched atomic.Pointer[error]
}

// Volume is something that may hold a file system.
type Volume struct {
	// Name is its folder in the tree of volumes: "part1", or "web_1/part1".
	Name string
	// Number is its place among the machine's volumes, from 0.
	Number int
	Source *volume.Volume
	fsprobe.Result

	machine *Machine
	// problem says why it has no files, if that is known without opening it.
	// benign says that this is as it should be, as for swap space.
	problem error
	benign  bool
	open    func() (*openVolume, error)
	// loan is set while the volume's folder is kept empty, for the kernel.
	loan atomic.Pointer[loan]
}

// loan is closed once the kernel has mounted a volume, or has failed to.
type loan chan struct{}

// openVolume is a volume's file system, mounted in the tree of volumes.
type openVolume struct {
	filesystem.FileSystem
	// topLevel is shown, unless the default subvolume is another.
	shown, topLevel *mount
}

// Open finds the volumes on a machine's disks.
func Open(disks []*imgfmt.Disk, opts Options) *Machine {
	m := &Machine{opts: opts, scanned: scan.Disks(opts.Options, disks...), folders: newTopFolders(volume.LastModified(disks...))}
	m.top = Graft(m.folders, "")
	m.systems, m.windows = sync.OnceValue(m.findSystems), sync.OnceValue(m.findWindows)
	m.bootEntries = sync.OnceValue(m.findBootEntries)
	for i, source := range shownVolumes(m.scanned) {
		v := &Volume{Name: source.BrowseName, Number: i, Source: source, Result: source.Probe(), machine: m}
		v.benign, v.problem = problemOf(source)
		v.open = sync.OnceValues(v.openFileSystem)
		m.volumes = append(m.volumes, v)
		// A volume that could not be assembled may have the name of one that could.
		if folder := m.folders.add(splitPath(v.Name)); folder.show == nil || v.problem == nil {
			folder.show, folder.volume = v.show, v
		}
	}
	for _, v := range m.volumes {
		if folder := m.folders.add(splitPath(v.Name + subvolumesSuffix)); folder.show == nil && folder.children == nil {
			folder.show = v.showTopLevel
		}
	}
	for _, warning := range m.scanned.Warnings {
		m.warnf("%s", warning)
	}
	return m
}

// Volumes returns the machine's volumes, each after those that it lies on.
func (m *Machine) Volumes() []*Volume { return m.volumes }

// Graft returns the top of a tree that shows a file system that is not the guest's.
func Graft(files filesystem.FileSystem, name string) *Place {
	return &Place{name: name, mount: &mount{files: files, root: files.Root()}, id: files.Root()}
}

// Top returns the top of the tree of volumes.
func (m *Machine) Top() *Node {
	return &Node{m.top, m.folders.folders[0].Stat(), m.folders.folders[0]}
}

// Find returns what a user means by a path: one in the tree of volumes, or an
// absolute one in the guest's own. follow is as for [Node.Resolve].
func (m *Machine) Find(path string, follow bool) (*Node, error) {
	windows := isWindowsPath(path)
	if !windows && !strings.HasPrefix(path, "/") {
		return m.Top().Resolve(path, follow)
	}
	if windows && path[0] != '\\' && path[0]|' ' != 'c' {
		return nil, &Error{path, errors.New("only Windows's own drive, C:, is known by its letter; diskfuse ls IMAGE lists the other volumes")}
	}
	root, err := m.root(windows)
	if err != nil {
		return nil, &Error{path, err}
	}
	return root.Resolve(driveLetter.ReplaceAllString(Slashed(path), "/"), follow)
}

func isWindowsPath(path string) bool {
	return driveLetter.MatchString(path) || strings.HasPrefix(path, `\`)
}

// Slashed returns a path that Find takes, with forward slashes. In any but a
// Windows path, a backslash is part of a name.
func Slashed(path string) string {
	if isWindowsPath(path) {
		return strings.ReplaceAll(path, `\`, "/")
	}
	return path
}

func (v *Volume) openFileSystem() (*openVolume, error) {
	open := readers.For(v.Type)
	switch {
	case v.problem != nil:
		return nil, v.problem
	case open == nil:
		return nil, filesystem.Unsupported("diskfuse does not read %s", v.Type)
	}
	env := filesystem.Env{Cache: v.machine.opts.Cache, NoReplay: v.machine.opts.NoReplay}
	for _, other := range v.machine.volumes {
		if other != v && other.Type == v.Type && other.problem == nil && !other.Source.Past {
			env.Siblings = append(env.Siblings, other.Source)
		}
	}
	files, err := open(v.Source, env)
	if err != nil {
		return nil, err
	}
	if root, err := files.Inode(files.Root()); err != nil {
		return nil, fmt.Errorf("its root folder cannot be read: %w", err)
	} else if !root.Stat().Mode.IsDir() {
		return nil, filesystem.Damaged("its root is not a folder")
	}
	o := &openVolume{FileSystem: files, shown: v.browsedMount(files, files.Root(), v.Name)}
	o.topLevel = o.shown
	if trees, ok := files.(filesystem.Subvolumes); ok && trees.TopLevel() != files.Root() {
		o.topLevel = v.browsedMount(files, trees.TopLevel(), v.Name+subvolumesSuffix)
	}
	summary := files.Summary()
	for _, warning := range summary.Warnings {
		v.machine.warnf("%s: %s", v.Name, warning)
	}
	if summary.Journal == filesystem.JournalPending && len(summary.Warnings) == 0 {
		v.machine.warnf("%s: its journal was not replayed, so the guest's last changes are missing", v.Name)
	}
	return o, nil
}

func (m *Machine) warnf(format string, args ...any) {
	if m.opts.Warn != nil {
		m.opts.Warn(fmt.Errorf(format, args...))
	}
}

func (v *Volume) browsedMount(files filesystem.FileSystem, root filesystem.ID, name string) *mount {
	alone := &mount{files: files, root: root, volume: v, browsedAt: splitPath(name)}
	browsed := *alone
	browsed.alone = &Place{name: name, mount: alone, id: root}
	return &browsed
}

func (v *Volume) show() (*mount, error) {
	if v.loan.Load() != nil {
		return nil, nil
	}
	o, err := v.open()
	if err != nil {
		return nil, err
	}
	return o.shown, nil
}

func (v *Volume) showTopLevel() (*mount, error) {
	if v.loan.Load() != nil {
		return nil, errNoVolume
	}
	o, err := v.open()
	if err != nil || o.topLevel == o.shown {
		return nil, errNoVolume
	}
	return o.topLevel, nil
}

// Summary opens the volume's file system and describes it.
func (v *Volume) Summary() (filesystem.Summary, error) {
	o, err := v.open()
	if err != nil {
		return filesystem.Summary{}, err
	}
	return o.Summary(), nil
}

// Root returns the volume as a tree of its own, in which absolute links start at its root.
func (v *Volume) Root() (*Node, error) {
	o, err := v.open()
	if err != nil {
		return nil, &Error{v.Name, err}
	}
	return o.shown.alone.Open()
}

// TopLevel returns the folder that has all the volume's subvolumes, or "" if its own does.
func (v *Volume) TopLevel() string {
	if _, err := v.showTopLevel(); err != nil {
		return ""
	}
	return v.Name + subvolumesSuffix
}

// MayHoldFiles reports whether the volume has a file system, whether or not diskfuse reads it.
func (v *Volume) MayHoldFiles() bool { return v.problem == nil }

// Benign reports whether it is as it should be that the volume has no files.
func (v *Volume) Benign() bool { return v.benign }

// isLeftOut reports whether err, from opening the volume, keeps files from being
// shown without a word. The scan has already warned of a volume that has a fault.
func (v *Volume) isLeftOut(err error) bool {
	return err != nil && !v.benign && v.Source.Fault == nil && !errors.Is(err, ErrUnknown)
}

// Lend makes the volume's folder an empty one, for the kernel to mount on. It is
// called before the tree is used. Listing the volumes waits for settle.
func (v *Volume) Lend() (settle func(mounted bool)) {
	pending := make(loan)
	v.loan.Store(&pending)
	return func(mounted bool) {
		if !mounted {
			v.loan.Store(nil)
		}
		close(pending)
	}
}

// exists reports whether a path leads to something from dir, be that a dangling link.
func exists(dir *Node, path string) bool {
	_, err := dir.Resolve(path, false)
	return dir.searched(err)
}

// searched reports whether a step of the search for systems succeeded. A failure is
// kept for a warning, unless it only shows that what was sought is not there.
func (p *Place) searched(err error) bool {
	absence := isMissing(err) || errors.Is(err, errNotFolder) || errors.Is(err, errIsFolder) || errors.Is(err, errTooManyLinks)
	if err != nil && !absence {
		p.mount.volume.machine.unsearched.CompareAndSwap(nil, &err)
	}
	return err == nil
}

// readSmall returns the text of a guest's configuration file.
func readSmall(dir *Node, path string) (string, error) {
	const maxBytes = 1 << 20
	file, err := dir.Resolve(path, true)
	if err != nil {
		return "", err
	}
	content, err := file.Content()
	if err != nil {
		return "", err
	}
	if content.Size() > maxBytes {
		return "", file.fail(fmt.Errorf("it has more than %d bytes", maxBytes))
	}
	text := make([]byte, content.Size())
	if err := rangemap.ReadFull(content, text, 0); err != nil {
		return "", file.fail(err)
	}
	return decodeText(text), nil
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }
