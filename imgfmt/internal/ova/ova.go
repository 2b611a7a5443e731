// Package ova serves the members of an OVA, in place unless they are gzipped.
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
// The standard fixes that order, but archives made by hand do not keep it. The
// same files may lie loose in a folder. A Vagrant box is such an archive, often
// gzipped as a whole, with a metadata.json and with or without a descriptor.
package ova

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	adviceUnpack        = "unpack the archive with tar, and open the disk itself"
	descriptorExtension = ".ovf"
	// headBytes is enough to tell what kind of package a file is.
	headBytes = 16 << 10
)

// Archive is an open OVA. It does not own its file, and is safe for concurrent use.
type Archive struct {
	file hostfs.File
	env  layer.ArchiveEnv
	index
	gzipped    bool   // file holds what was unpacked
	descriptor string // the name of file, if that is a loose descriptor

	references map[string]reference // by the name of the member or chunked file
	// namesakes counts the references by foldedBaseName.
	namesakes map[string]int
	disks     []string
	// parents gives the disk that a disk holds the changes to, or "" for one that is not here.
	parents map[string]string
	digests []digest

	warnings []error
	faults   []layer.Fault // for Verify to report
}

// Open reads the index, the descriptor and the manifest of the archive in f.
func Open(f hostfs.File, env layer.ArchiveEnv) (*Archive, error) {
	a, namedLikeDisk := &Archive{file: f, env: env, index: newIndex()}, env.NamedLikeDisk
	descriptors, err := a.findDescriptors()
	if err != nil {
		return nil, err
	}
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
		if isBox := a.has("metadata.json"); err != nil || !isBox {
			a.warn("the archive has no usable OVF descriptor, so its disks were chosen by their names")
		}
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

// findDescriptors makes the index, and returns the descriptors in it.
func (a *Archive) findDescriptors() ([]string, error) {
	storedBytes := a.file.Size()
	head, err := readHead(a.file, headBytes)
	switch a.gzipped = isGzippedTar(head); {
	case err != nil:
	case a.gzipped:
		a.file, err = a.gunzip(a.file)
	case !Detect(head) && isDescriptor(a.file.Name(), head):
		return []string{a.indexLoose()}, nil
	}
	if err == nil {
		err = a.readIndex(storedBytes)
	}
	return a.named(descriptorExtension), err
}

// noDisks gives the likeliest reason why the archive has no disks.
func (a *Archive) noDisks(descriptorErr error) error {
	switch {
	case a.has("ova.xml"):
		return a.errorf("it is a XenServer export (XVA), which diskfuse does not read").Advise("make raw disks of it with xva-img").Wrap(errors.ErrUnsupported)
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
func (a *Archive) Reopen(f hostfs.File, env layer.ArchiveEnv) (_ layer.Archive, err error) {
	other := *a
	if other.file, other.env = f, env; a.gzipped {
		other.file, err = other.gunzip(f)
	}
	return &other, err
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
	head, err := readHead(f, int64(len(gzipMagic)))
	if err != nil {
		return nil, err
	}
	switch compression := a.references[name].compression; {
	// An extent holds the guest's data, which may start like anything.
	case string(head) == gzipMagic && (compression == "gzip" || slices.Contains(a.disks, name)):
		return a.gunzip(f)
	case compression == "gzip":
		return nil, a.errorf("the descriptor says that %q is compressed with gzip, but it does not start so", name).
			Advise("if it has been decompressed, open the disk itself")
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
	if a.isLoose() && name != a.descriptor {
		return a.openBeside(name)
	}
	m, err := a.member(name)
	if err != nil {
		return nil, err
	}
	return a.content(name, m)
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

// content returns as much of a member as there is.
func (a *Archive) content(name string, m member) (f hostfs.File, err error) {
	switch f = a.file; {
	case a.isLoose() && name != a.descriptor:
		return a.openBeside(name)
	case m.sparsePlace > 0:
		if f, err = a.fillHoles(name, m); err != nil {
			return nil, err
		}
		m.offset = 0
	}
	return hostfs.Section(a.pathOf(name), f, m.offset, min(m.size, f.Size()-m.offset)), nil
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
	f, err := a.content(name, m)
	if err != nil {
		return nil, err
	}
	if f.Size() < m.size {
		return nil, a.errorf("%q is cut off", name).Advise(layer.AdviceCopy)
	}
	return readHead(f, m.size)
}

// named returns the members that have an extension, in the archive's order.
func (a *Archive) named(extension string) []string {
	return slices.DeleteFunc(slices.Clone(a.order), func(name string) bool { return !strings.EqualFold(path.Ext(name), extension) })
}

func (a *Archive) namedLikeDisks(namedLikeDisk func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(a.order), func(name string) bool {
		return !namedLikeDisk(strings.TrimSuffix(strings.ToLower(name), gzipExtension))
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
