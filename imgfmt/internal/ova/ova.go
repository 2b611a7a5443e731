// Package ova serves the members of an OVA in place, with nothing unpacked.
// [Open] reads the index, [Archive.Disks] names the disks, [Archive.File] gives
// one as a file, and [Archive.Verify] checks the manifest.
//
// An OVA is a tar archive of an OVF package (DMTF DSP0243):
//
//	vm.ovf                   the descriptor: References lists the files,
//	                         and DiskSection says which of them are disks
//	vm.mf                    the manifest: SHA256(vm-disk1.vmdk)= 9f86...
//	vm.cert                  a signature of the manifest, which is not checked
//	vm-disk1.vmdk            a disk
//	vm-disk2.vmdk.000000000  a disk in chunks, all but the last
//	vm-disk2.vmdk.000000001  of the size that References gives
//
// The standard fixes that order, but archives made by hand do not keep it.
package ova

import (
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	adviceUnpack = "unpack the archive with tar, and open the disk itself"
	gzipMagic    = "\x1f\x8b\x08"
)

// Archive is an open OVA. It does not own its file, and is safe for concurrent use.
type Archive struct {
	file hostfs.File
	index

	references map[string]reference // by the name of the member or chunked file
	disks      []string
	// parents gives the disk that a disk holds the changes to, or "" for one that is not here.
	parents map[string]string
	digests []digest

	warnings []error
	faults   []layer.Fault // for Verify to report
}

// Open reads the index, the descriptor and the manifest of the archive in f.
// namedLikeDisk tells the disks of an archive that has no usable descriptor.
func Open(f hostfs.File, namedLikeDisk func(name string) bool) (*Archive, error) {
	a := &Archive{file: f}
	if err := a.readIndex(); err != nil {
		return nil, err
	}
	descriptors := a.named(".ovf")
	var err error
	if len(descriptors) > 0 {
		if err = a.readDescriptor(descriptors[0], namedLikeDisk); layer.FromHost(err) {
			return nil, err
		}
	}
	switch {
	case len(descriptors) == 0 || err != nil:
		if a.disks = a.namedLikeDisks(namedLikeDisk); len(a.disks) == 0 {
			return nil, a.noDisks(err)
		}
		if err != nil {
			a.damaged(err)
		}
		a.warn("the archive has no usable OVF descriptor, so its disks were chosen by their names")
	case len(a.disks) == 0:
		return nil, a.errorf("the descriptor %q lists no disk that has a file", descriptors[0]).Advise("export the machine again, with its disks")
	case len(descriptors) > 1:
		a.warn("the archive has %d OVF descriptors, and only the first, %q, is used", len(descriptors), descriptors[0])
	}
	if err := a.readManifest(descriptors); err != nil {
		return nil, err
	}
	return a, nil
}

// noDisks gives the likeliest reason why the archive has no disks.
func (a *Archive) noDisks(descriptorErr error) error {
	switch {
	case len(a.faults) > 0:
		return a.faults[0].Err
	case descriptorErr != nil:
		return descriptorErr
	}
	return a.errorf("this tar archive is no OVA: it holds neither an OVF descriptor nor a disk image").
		Advise("list it with tar -tf, and unpack what you need")
}

// Disks returns the names of the disks, for File, in the descriptor's order.
// There is at least one. The caller must not change them.
func (a *Archive) Disks() []string { return a.disks }

// ParentOf implements [layer.Archive].
func (a *Archive) ParentOf(disk string) (parent string, isChild bool) {
	parent, isChild = a.parents[disk]
	return parent, isChild
}

// Reopen implements [layer.Archive].
func (a *Archive) Reopen(f hostfs.File) layer.Archive {
	other := *a
	other.file = f
	return &other
}

// Warnings returns the problems that did not stop Open.
func (a *Archive) Warnings() []error { return slices.Clone(a.warnings) }

// File returns a member, or a chunked file joined, by its path in the archive.
// Another letter case will do where that leaves one choice. A name that is not
// there is an [fs.ErrNotExist].
func (a *Archive) File(name string) (hostfs.File, error) {
	name = a.resolve(name)
	f, err := a.stored(name)
	if err != nil {
		return nil, err
	}
	magic := make([]byte, min(int64(len(gzipMagic)), f.Size()))
	if err := layer.Read(f, magic, 0); err != nil {
		return nil, err
	}
	switch compression := a.references[name].compression; {
	case compression == "gzip" || string(magic) == gzipMagic:
		return nil, a.errorf("%q is compressed with gzip, so it cannot be read in place", name).
			Advise("unpack it with tar, join any chunks with cat, decompress it with gunzip, and open the result")
	case compression != "" && compression != "identity":
		return nil, a.errorf("%q is compressed with %q, so it cannot be read in place", name, compression).
			Advise("unpack it with tar, decompress it, and open the result")
	}
	return f, nil
}

// stored returns the bytes that the archive holds for a resolved name.
func (a *Archive) stored(name string) (hostfs.File, error) {
	if a.chunked(name) {
		return a.joinChunks(name)
	}
	m, err := a.member(name)
	if err != nil {
		return nil, err
	}
	return a.section(name, m), nil
}

func (a *Archive) member(name string) (member, error) {
	m, ok := a.members[name]
	switch {
	case !ok:
		return m, a.errorf("the archive has no member %q", name).Advise(layer.AdviceCopy).Wrap(fs.ErrNotExist)
	case m.obstacle != "":
		return m, a.errorf("%q %s", name, m.obstacle).Advise(adviceUnpack)
	}
	return m, nil
}

func (a *Archive) section(name string, m member) hostfs.File {
	return hostfs.Section(a.pathOf(name), a.file, m.offset, min(m.size, a.file.Size()-m.offset))
}

// readAll returns a small member.
func (a *Archive) readAll(name string, limit int64) ([]byte, error) {
	m, err := a.member(name)
	if err != nil {
		return nil, err
	}
	if m.size > limit {
		return nil, a.errorf("%q has %d bytes, past the limit of %d MiB", name, m.size, limit>>20).Advise(adviceUnpack)
	}
	if !hostfs.Contains(a.file, m.offset, m.size) {
		return nil, a.errorf("%q is cut off", name).Advise(layer.AdviceCopy)
	}
	b := make([]byte, m.size)
	return b, layer.Read(a.file, b, m.offset)
}

// named returns the members that have an extension, in the archive's order.
func (a *Archive) named(extension string) []string {
	return slices.DeleteFunc(slices.Clone(a.order), func(name string) bool { return !strings.EqualFold(path.Ext(name), extension) })
}

func (a *Archive) namedLikeDisks(namedLikeDisk func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(a.order), func(name string) bool {
		return !namedLikeDisk(strings.TrimSuffix(strings.ToLower(name), ".gz"))
	})
}

func (a *Archive) pathOf(name string) string { return a.file.Name() + ":" + name }

func (a *Archive) errorf(format string, args ...any) *layer.Error {
	return layer.Errorf(a.file.Name(), format, args...)
}

func (a *Archive) warn(format string, args ...any) { a.addWarning(a.errorf(format, args...)) }

// maxWarnings keeps a hostile descriptor from flooding the terminal.
const maxWarnings = 100

func (a *Archive) addWarning(err error) {
	if len(a.warnings) < maxWarnings {
		a.warnings = append(a.warnings, err)
	} else if len(a.warnings) == maxWarnings {
		a.warnings = append(a.warnings, a.errorf("further warnings are left out"))
	}
}

// damaged records a warning that is also a fault.
func (a *Archive) damaged(err error) {
	a.addWarning(err)
	a.faults = append(a.faults, layer.Fault{Class: layer.Damage, Err: err})
}
