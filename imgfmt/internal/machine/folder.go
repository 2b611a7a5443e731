package machine

import (
	"cmp"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

const (
	ovfExtension    = ".ovf"
	snapshotsFolder = "Snapshots"
	// maxWrappers is how many folders, each holding only the next, may lie around a machine's own.
	maxWrappers = 4
	// maxFolderFiles is enough for 62 TiB in extents of 2 GiB, twice over.
	maxFolderFiles  = 1 << 16
	maxFolderImages = 4096
)

// diskFolders are where Hyper-V, VirtualBox and UTM keep disks inside a machine's folder.
var diskFolders = []string{"Virtual Hard Disks", snapshotsFolder, "Data"}

// inFolder returns the one machine in a folder.
func (s *search) inFolder(given string) (*Machine, error) {
	dir := given
	for range maxWrappers + 1 {
		if _, err := hostfs.ReadDir(dir); err != nil {
			return nil, locate.HostError(dir, err)
		}
		if names := s.definitionNames(dir); len(names) > 0 {
			return s.onlyOneOf(dir, names)
		}
		if files := s.imageFiles(dir); len(files) > 0 {
			return s.newestOf(dir, files)
		}
		if names := slices.DeleteFunc(s.finder.Files(dir), func(name string) bool { return !isArchiveName(name) }); len(names) > 0 {
			return s.onlyOneOf(dir, names)
		}
		inner := slices.DeleteFunc(s.finder.Folders(dir), func(name string) bool { return name == "__MACOSX" || name == "lost+found" })
		if len(inner) > 1 {
			return nil, layer.Errorf(dir, "this folder holds no machine's definition and no disk image").Advise("give one of the folders in it: " + list(inner)).Wrap(fs.ErrNotExist)
		} else if len(inner) == 0 {
			break
		}
		dir = filepath.Join(dir, inner[0])
	}
	return nil, layer.Errorf(given, "this folder holds no machine's definition and no disk image").Advise("give the image's own file").Wrap(fs.ErrNotExist)
}

func (s *search) definitionNames(dir string) []string {
	return slices.DeleteFunc(s.finder.Files(dir), func(name string) bool { return !layer.HasExtension(name, ".vmx", ".vmtx", ".vbox", ovfExtension) })
}

// onlyOneOf takes the definition or the archive in a folder.
func (s *search) onlyOneOf(dir string, names []string) (*Machine, error) {
	if len(names) > 1 {
		return nil, layer.Errorf(dir, "this folder holds %d definitions of machines: %s", len(names), list(names)).Advise("give the one that you mean")
	}
	path, err := s.finder.Admit(dir, filepath.Join(dir, names[0]))
	if err != nil {
		return nil, err
	}
	if s.isDefinition(path) {
		return s.defined(path)
	}
	return &Machine{Path: path, IsArchive: true, Images: []chain.Image{{Path: path, Disk: s.Disk, Snapshot: chain.SnapshotChoice{Name: s.Snapshot}}}}, nil
}

// imageFiles returns the files that may be a machine's images, or parts of them.
func (s *search) imageFiles(dir string) (files []string) {
	dirs := []string{dir}
	for _, name := range s.finder.Folders(dir) {
		if slices.ContainsFunc(diskFolders, func(known string) bool { return strings.EqualFold(known, name) }) {
			dirs = append(dirs, filepath.Join(dir, name))
		}
	}
	var bases []string
	for _, inner := range dirs {
		for _, name := range s.finder.Files(inner) {
			file := filepath.Join(inner, name)
			if isArchiveName(name) || IsChangeIndex(file) || isDigest(file) {
				continue
			}
			if formats.ByExtension(name) != nil {
				files = append(files, file)
				continue
			}
			// libvirt names a child after its snapshot. To miss one would show an old state.
			if path, err := s.finder.Admit(dir, file); err == nil && s.finder.Probe(path).Parent != nil {
				files = append(files, file)
			} else if err == nil && s.finder.Probe(path).Err == nil && filepath.Ext(name) == "" {
				bases = append(bases, file)
			}
		}
	}
	for _, inner := range dirs[1:] {
		files = append(files, s.linksBelowSnapshots(inner)...)
	}
	return append(files, bases...)
}

// linksBelowSnapshots returns the children that Hyper-V 2008 keeps one folder
// further down, beside files of saved memory.
func (s *search) linksBelowSnapshots(dir string) (files []string) {
	if !strings.EqualFold(filepath.Base(dir), snapshotsFolder) {
		return nil
	}
	for _, inner := range s.finder.Folders(dir) {
		for _, name := range s.finder.Files(filepath.Join(dir, inner)) {
			if formats.NamedLikeLink(name) {
				files = append(files, filepath.Join(dir, inner, name))
			}
		}
	}
	return files
}

// newestOf takes the newest layer of each chain.
func (s *search) newestOf(dir string, files []string) (*Machine, error) {
	images, err := s.wholeImages(dir, files)
	if err != nil {
		return nil, err
	}
	chains, err := s.chainsOf(dir, images)
	if err != nil {
		return nil, err
	}
	var disks []choice
	for _, layers := range chains {
		disks = append(disks, choice{file: layers[0], base: layers[len(layers)-1]})
	}
	chosen, err := s.choose(dir, disks)
	if err != nil {
		return nil, err
	}
	m := &Machine{Path: dir}
	for _, i := range chosen {
		image := chain.Image{Path: chains[i][0], OfMachine: true, Snapshot: chain.SnapshotChoice{Name: s.Snapshot}}
		// With these, a chain that spans the machine's folders is still confined to the machine.
		if slices.ContainsFunc(chains[i], func(path string) bool { return filepath.Dir(path) != filepath.Dir(image.Path) }) {
			image.Ancestors = chains[i][1:]
		}
		m.Images = append(m.Images, image)
	}
	return m, nil
}

// wholeImages resolves the files' paths, and leaves out the parts of other images.
func (s *search) wholeImages(dir string, files []string) (images []string, err error) {
	if len(files) > maxFolderFiles {
		return nil, layer.Errorf(dir, "this folder is past the limit of %d images and extents", maxFolderFiles).Advise("give the disks' images themselves")
	}
	seen, isPart := make(map[string]bool), make(map[string]bool)
	for _, file := range files {
		path, err := s.finder.Admit(dir, file)
		if err != nil {
			return nil, err
		}
		if !seen[path] {
			seen[path], images = true, append(images, path)
		}
	}
	namedLikePart := func(path string) bool { return formats.PartByName(filepath.Base(path)).Kind != layer.NotPart }
	// What is named like a part holds the guest's data, which can look like a descriptor.
	for _, path := range slices.Concat(slices.DeleteFunc(slices.Clone(images), namedLikePart), images) {
		if !isPart[path] {
			for _, part := range s.finder.PartFiles(path) {
				isPart[part] = true
			}
		}
	}
	return slices.DeleteFunc(images, func(path string) bool { return isPart[path] }), nil
}

// chainsOf returns each chain's images from its newest to its base, in the order of the bases' names.
func (s *search) chainsOf(dir string, images []string) (chains [][]string, err error) {
	if len(images) > maxFolderImages {
		return nil, layer.Errorf(dir, "this folder is past the limit of %d images", maxFolderImages).Advise("give the disks' images themselves")
	}
	opts := s.Options.Options
	opts.AllowPaths = append(slices.Clone(opts.AllowPaths), dir)
	finder, err := locate.NewFinder(opts, func(error) {})
	if err != nil {
		return nil, err
	}
	children, isChild := make(map[string][]string), make(map[string]bool)
	for _, image := range images {
		if parent := parentAmong(finder, images, image); slices.Contains(images, parent) {
			children[parent], isChild[image] = append(children[parent], image), true
		}
	}
	taken := 0
	for _, base := range slices.SortedFunc(slices.Values(images), byStem) {
		if isChild[base] {
			continue
		}
		layers := []string{base}
		for len(children[layers[0]]) == 1 {
			layers = slices.Insert(layers, 0, children[layers[0]][0])
		}
		if len(children[layers[0]]) > 1 {
			return nil, branched(layers[0], newestAbove(layers[0], children))
		}
		chains, taken = append(chains, layers), taken+len(layers)
	}
	if taken < len(images) || len(images) == 0 {
		return nil, layer.Errorf(dir, "images in this folder name each other as parents or parts, which makes a cycle").Advise("give the disks' images themselves")
	}
	return chains, nil
}

// parentAmong finds an image's parent, also where the path that it records leads
// nowhere and the parent lies in another of the machine's folders.
func parentAmong(finder *locate.Finder, images []string, image string) string {
	parent, child := finder.ParentFile(image), finder.Probe(image)
	// Unrelated disks often share an identifier that is shorter than a UUID, such as a CID.
	const uuidDigits = 32
	if parent != "" || child.Parent == nil || len(child.Parent.IDs) == 0 || len(child.Parent.IDs[0].Value) < uuidDigits {
		return parent
	}
	fitting := slices.DeleteFunc(slices.Clone(images), func(other string) bool {
		p := finder.Probe(other)
		return other == image || p.Format != child.Format || !locate.Fits(child.Parent, &p.Identity)
	})
	if len(fitting) != 1 {
		return ""
	}
	return fitting[0]
}

// byStem puts web.vmdk before web-data.vmdk, and disk2 before disk10.
func byStem(a, b string) int {
	padded := func(path string) string {
		return digits.ReplaceAllStringFunc(strings.ToLower(stem(path)), func(n string) string { return fmt.Sprintf("%020s", n) })
	}
	return cmp.Or(cmp.Compare(padded(a), padded(b)), cmp.Compare(a, b))
}

var digits = regexp.MustCompile(`\d+`)

func newestAbove(image string, children map[string][]string) (newest []string) {
	for _, child := range children[image] {
		newest = append(newest, newestAbove(child, children)...)
	}
	if newest == nil {
		return []string{image}
	}
	return newest
}

func branched(fork string, tips []string) error {
	return layer.Errorf(fork, "its snapshots have %d branches, and nothing says which is in use: %s", len(tips), list(tips)).
		Advise("give the one that you mean, and the machine's other disks beside it or with --with")
}
