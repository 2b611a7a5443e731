package machine

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/definition"
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// A .vmtx is a template's .vmx, and a .vbox-prev the settings before their last change.
var (
	vmwareExtensions     = []string{".vmx", ".vmtx"}
	virtualBoxExtensions = []string{".vbox", ".vbox-prev"}
)

func isDefinitionName(name string) bool {
	return layer.HasExtension(name, vmwareExtensions...) || layer.HasExtension(name, virtualBoxExtensions...)
}

// isDefinition leaves alone an image that merely has such a name.
func (s *search) isDefinition(path string) bool {
	return isDefinitionName(path) && s.finder.Probe(path).Err != nil
}

func readSmall(path string) ([]byte, error) {
	f, err := hostfs.Open(path, false)
	if err != nil {
		return nil, locate.HostError(path, err)
	}
	defer func() { _ = f.Close() }() // it is only read
	if f.Size() > definition.MaxBytes {
		return nil, layer.Errorf(path, "it is past the limit of %d MiB for a machine's definition", definition.MaxBytes>>20)
	}
	text := make([]byte, f.Size())
	return text, layer.Read(f, text, 0)
}

// read parses a definition. The present state can do without the list of
// snapshots, so what is wrong with that goes to warn.
func (s *search) read(path string, warn func(error)) (*definition.Machine, error) {
	text, err := readSmall(path)
	if err != nil {
		return nil, err
	}
	parse, isVMware := definition.ParseVBox, layer.HasExtension(path, vmwareExtensions...)
	if isVMware {
		parse = definition.ParseVMX
	}
	m, err := parse(text)
	if err != nil {
		return nil, refusal(path, "", err)
	}
	if isVMware {
		if m.Snapshots, err = s.readVMSD(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			warn(fmt.Errorf("%w, so the snapshots' names are not known", layer.WithoutAdvice(err)))
		}
	}
	return m, nil
}

func (s *search) readVMSD(vmx string) ([]definition.Snapshot, error) {
	path, _, err := s.finder.NamedBy(vmx, locate.Source{Path: vmx}.Stem()+".vmsd")
	if err != nil {
		return nil, err
	}
	text, err := readSmall(path)
	if err != nil {
		return nil, err
	}
	snapshots, err := definition.ParseVMSD(text)
	if err != nil {
		return nil, refusal(path, "", err)
	}
	return snapshots, nil
}

func refusal(path, about string, cause error) error {
	e := layer.Errorf(path, "%s%v", about, cause)
	if errors.Is(cause, definition.ErrEncrypted) {
		return e.Advise("remove the encryption in the hypervisor first").Wrap(errors.ErrUnsupported)
	}
	return e.Advise("give the disks' images themselves").Wrap(cause)
}

// defined returns the machine that a definition describes.
func (s *search) defined(path string) (*Machine, error) {
	d, err := s.read(path, s.Warn)
	if err != nil {
		return nil, err
	}
	snapshot, err := s.snapshotOf(path, d)
	if err != nil {
		return nil, err
	}
	disks, template := d.Disks, chain.Image{Snapshot: chain.SnapshotChoice{Name: s.Snapshot, Others: snapshotNames(d)}}
	if snapshot != nil {
		disks, template = snapshot.Disks, chain.Image{Earlier: true}
		s.warnOfDisksOutside(path, snapshot, d.Disks)
	}
	template.OfMachine, template.Suspended = true, d.Suspended
	if len(disks) == 0 {
		return nil, layer.Errorf(path, "it attaches no disk to the machine").Advise("give the disks' images themselves")
	}
	chosen, err := s.choose(path, choices(disks, d.Disks))
	if err != nil {
		return nil, err
	}
	m := &Machine{Path: path, Name: d.Name, Snapshots: d.Snapshots}
	files := s.findFiles(path, disks)
	s.refuseOthersLayers(path, disks, files)
	for _, i := range chosen {
		file, ancestors := files[i], s.ancestors(path, disks[i].File)
		if file.err == nil && disks[i].ID != "" {
			ancestors, file.err = s.ancestorsOfClone(path, disks[i])
		}
		if file.err != nil && s.Salvage && len(chosen) > 1 && !errors.Is(file.err, fs.ErrPermission) {
			s.Warn(fmt.Errorf("%w, so that disk is left out", layer.WithoutAdvice(file.err)))
			continue
		} else if file.err != nil {
			return nil, file.err
		}
		image := template
		if image.Path, image.Ancestors = file.path, ancestors; disks[i].Raw {
			image.Format = formats.Raw
		}
		if file.moved {
			s.Warn(layer.Errorf(path, "its disk %s was found as %s", disks[i].Spellings[0], file.path))
		}
		m.Images = append(m.Images, image)
	}
	if len(m.Images) == 0 {
		return nil, files[chosen[0]].err
	}
	return m, nil
}

// choices lets a disk of any state be chosen by what is known of its slot's base.
func choices(disks, present []definition.Disk) (all []choice) {
	for _, disk := range disks {
		c := choice{slot: disk.Slot, file: fileName(disk.File)}
		for file := disk.Parent; file != nil; file = file.Parent {
			c.base = fileName(*file)
		}
		if i := slices.IndexFunc(present, func(d definition.Disk) bool { return d.Slot == disk.Slot }); c.base == "" && i >= 0 {
			c.base = fileName(present[i].File)
		}
		all = append(all, c)
	}
	return all
}

func fileName(f definition.File) string { return cmp.Or(append([]string{f.ID}, f.Spellings...)...) }

// foundFile is where a disk's newest layer is, or why that is not known.
type foundFile struct {
	path  string
	moved bool
	err   error
}

func (s *search) findFiles(path string, disks []definition.Disk) []foundFile {
	files := make([]foundFile, len(disks))
	uses := make(map[string]int)
	for i, disk := range disks {
		if disk.Fault != nil {
			files[i].err = refusal(path, "its disk at "+disk.Slot+" cannot be used: ", disk.Fault)
		} else {
			files[i] = s.findFile(path, disk.File)
			uses[files[i].path]++
		}
	}
	// Disks on different datastores often have one name.
	for i, file := range files {
		if file.moved && uses[file.path] > 1 {
			files[i] = foundFile{err: mayBeAnother(path, disks[i], file)}
		}
	}
	return files
}

func mayBeAnother(path string, disk definition.Disk, file foundFile) error {
	return layer.Errorf(path, "its disk %s is not where it was, and %s may be another of its disks", disk.Spellings[0], file.path).
		Advise("put it in a folder of the name that it had, beside the definition").Wrap(fs.ErrNotExist)
}

// refuseOthersLayers keeps an earlier layer of one disk from passing for another disk that has moved.
func (s *search) refuseOthersLayers(path string, disks []definition.Disk, files []foundFile) {
	if len(files) < 2 || !slices.ContainsFunc(files, func(file foundFile) bool { return file.moved }) {
		return
	}
	isAncestor := make(map[string]bool)
	for _, file := range files {
		for child := file.path; child != ""; {
			if child = s.finder.ParentFile(child); isAncestor[child] {
				break
			}
			isAncestor[child] = true
		}
	}
	for i, file := range files {
		if file.moved && isAncestor[file.path] {
			files[i] = foundFile{err: mayBeAnother(path, disks[i], file)}
		}
	}
}

func (s *search) findFile(path string, file definition.File) foundFile {
	key := strings.Join(append([]string{path, file.ID}, file.Spellings...), "\x00")
	if _, known := s.found[key]; !known {
		s.found[key] = s.lookFor(path, file)
	}
	return s.found[key]
}

func (s *search) lookFor(path string, file definition.File) (found foundFile) {
	if file.ID == "" {
		found.path, found.moved, found.err = s.finder.NamedBy(path, file.Spellings...)
		return found
	}
	// VirtualBox names a child after its UUID, and any image holds its own.
	home := filepath.Dir(path)
	for _, dir := range []string{filepath.Join(home, locate.BaseName(file.Spellings[0])), home} {
		for _, name := range s.finder.Files(dir) {
			candidate, err := s.finder.Admit(home, filepath.Join(dir, name))
			if err == nil && formats.NamedLikeDisk(name) && (strings.EqualFold(stem(name), "{"+file.ID+"}") ||
				slices.ContainsFunc(s.finder.Probe(candidate).IDs, func(id layer.ID) bool { return id.Value == file.ID })) {
				return foundFile{path: candidate}
			}
		}
	}
	return foundFile{err: layer.Errorf(path, "it gives no path for its disk {%s}, and no image in its folder has that UUID", file.ID).
		Advise("give the disks' images themselves").Wrap(fs.ErrNotExist)}
}

// ancestors returns those of a file's recorded ancestors that are at hand.
func (s *search) ancestors(path string, file definition.File) (paths []string) {
	for parent, left := file.Parent, chain.MaxLayers; parent != nil && left > 0; parent, left = parent.Parent, left-1 {
		if found := s.findFile(path, *parent); found.err == nil && !slices.Contains(paths, found.path) {
			paths = append(paths, found.path)
		}
	}
	return paths
}
