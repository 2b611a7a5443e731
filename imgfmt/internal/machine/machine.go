// Package machine says which images a path means. [Find] takes an image, a
// definition or a folder, and returns what package chain is to open:
//
//	web.vmdk, app.ova, app.ovf   itself; chain finds the disks of an archive
//	web.vmx, web.vbox            the disks that it has now, or had at a snapshot
//	Web Server/                  its one definition, or else the newest layer of each chain
//
// [States] then sorts open disks by the moment of the machine that they show.
//
// A definition is as untrusted as an image, and package locate confines it in the same way.
package machine

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/definition"
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// maxListed is how many disks, definitions or branches a message names.
const maxListed = 64

// Options say how to find a machine's disks, and which. The public package explains them.
type Options struct {
	locate.Options
	Disk, Snapshot string
	// One refuses a machine of several disks, unless Disk chooses.
	One  bool
	Warn func(error) // required
}

// Machine is what a path means.
type Machine struct {
	// Path is the definition or the folder. It is empty for an image.
	Path, Name string
	Snapshots  []definition.Snapshot
	Images     []chain.Image
	// IsArchive says that Path is the one image, whose disks are known only once it is open.
	IsArchive bool
}

// search is one call of Find.
type search struct {
	Options
	finder *locate.Finder
	// found remembers findFile's answers, since many states may name one file.
	found map[string]foundFile
	// neighbours holds the VirtualBox machines beside the one that is sought, once they are needed.
	neighbours []neighbour
}

func newSearch(opts Options) (*search, error) {
	// Whatever the finder guesses here, it will guess again for the open chain.
	finder, err := locate.NewFinder(opts.Options, func(error) {})
	return &search{Options: opts, finder: finder, found: make(map[string]foundFile)}, err
}

// Find returns the images that path means.
func Find(path string, opts Options) (*Machine, error) {
	s, err := newSearch(opts)
	if err != nil {
		return nil, err
	}
	resolved, err := locate.Resolve(path)
	if err != nil {
		return nil, locate.HostError(path, err)
	}
	if info, err := os.Stat(resolved); err == nil && info.IsDir() {
		return s.inFolder(resolved)
	}
	if opts.Format == "" && s.isDefinition(resolved) {
		return s.defined(resolved)
	}
	m := &Machine{Images: []chain.Image{{Path: path, Disk: opts.Disk, Snapshot: s.snapshotBeside(resolved)}}}
	if opts.Format == "" && layer.HasExtension(resolved, ovfExtension) {
		m.Path, m.IsArchive = resolved, true
	}
	return m, nil
}

// Taken says which files were taken for the definition or the folder at path.
func Taken(path string, files []string) string {
	dir := path
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		dir = filepath.Dir(dir)
	}
	var names []string
	for _, file := range files {
		names = append(names, strings.TrimPrefix(file, dir+"/"))
	}
	return fmt.Sprintf("%s: taking %s", path, list(names))
}

func list(items []string) string {
	if len(items) > maxListed {
		items = append(slices.Clone(items[:maxListed]), "and more")
	}
	return strings.Join(items, ", ")
}

// choice is a disk as --disk knows it.
type choice struct {
	// file is its newest layer's, and base its oldest's if that is known.
	slot, file, base string
}

// snapshotNumber ends the name that VMware gives to a child.
var snapshotNumber = regexp.MustCompile(`-\d{6}$`)

func stem(file string) string { return locate.Source{Path: locate.BaseName(file)}.Stem() }

func isFileNamed(file, name string) bool {
	return file != "" && (name == locate.BaseName(file) || name == stem(file))
}

// choose returns the indexes of the disks to open.
func (s *search) choose(machine string, disks []choice) ([]int, error) {
	matching := func(fits func(choice) bool) (indexes []int) {
		for i, disk := range disks {
			if fits(disk) {
				indexes = append(indexes, i)
			}
		}
		return indexes
	}
	if s.Disk == "" && (!s.One || len(disks) == 1) {
		return matching(func(choice) bool { return true }), nil
	}
	if n, err := strconv.Atoi(s.Disk); err == nil && n >= 1 && n <= len(disks) {
		return []int{n - 1}, nil
	}
	var listed []string
	for i, disk := range disks {
		name := locate.BaseName(disk.file)
		if disk.base != "" && !strings.HasPrefix(name, stem(disk.base)) {
			name += " on " + locate.BaseName(disk.base)
		}
		listed = append(listed, fmt.Sprintf("%d (%s)", i+1, name))
	}
	advice := "choose with --disk: " + list(listed)
	if s.Disk == "" {
		return nil, layer.Errorf(machine, "the machine has %d disks", len(disks)).Advise(advice)
	}
	found := matching(func(d choice) bool { return isFileNamed(d.file, s.Disk) || strings.EqualFold(d.slot, s.Disk) })
	if len(found) == 0 {
		found = matching(func(d choice) bool {
			return isFileNamed(d.base, s.Disk) || snapshotNumber.ReplaceAllString(stem(d.file), "") == strings.TrimSuffix(s.Disk, filepath.Ext(d.file))
		})
	}
	if len(found) != 1 {
		return nil, layer.Errorf(machine, "the machine has no one disk %q", s.Disk).Advise(advice)
	}
	return found, nil
}

// IsChangeIndex reports whether a file is named like a disk, but is VMware's
// record of the blocks that have changed since a backup.
func IsChangeIndex(path string) bool {
	if !strings.HasSuffix(strings.ToLower(path), "-ctk.vmdk") {
		return false
	}
	resolved, err := locate.Resolve(path)
	if err != nil {
		return false
	}
	s, err := newSearch(Options{})
	return err == nil && s.finder.Probe(resolved).FileFormat == ""
}

// isDigest reports whether a file holds VMware's hashes of the disk beside it.
// That is a sound image, which only its name tells from a disk.
func isDigest(path string) bool {
	match := digestName.FindStringSubmatch(path)
	return match != nil && locate.Exists(match[1]+match[2])
}

var digestName = regexp.MustCompile(`(?is)^(.*)-digest(?:-flat|-delta|-sesparse)?(\.vmdk)$`)

func isArchiveName(name string) bool {
	d := formats.ByExtension(name)
	return d != nil && d.OpenArchive != nil
}
