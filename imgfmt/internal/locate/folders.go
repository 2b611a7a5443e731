package locate

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// folder is a listing, read once however many links lead to it.
type folder struct {
	path    string // resolved
	entries []fs.DirEntry
	folded  map[string][]string
	files   []neighbour
}

// neighbour is a regular file in a folder, or one that a link there leads to.
type neighbour struct {
	name, path string
	id         hostfs.ID
}

func (f *Finder) folder(dir string) *folder {
	if f.folders[dir] != nil {
		return f.folders[dir]
	}
	// What cannot be listed cannot be searched.
	path, err := Resolve(dir)
	if err != nil {
		return &folder{}
	}
	if f.folders[path] == nil {
		entries, _ := hostfs.ReadDir(path)
		f.folders[path] = &folder{path: path, entries: entries}
	}
	return f.folders[path]
}

// alike returns the names that equal name in any letter case, but no more than
// it takes to say that there are too many.
func (f *folder) alike(name string) []string {
	if f.folded == nil {
		f.folded = make(map[string][]string)
		for _, entry := range f.entries {
			if key := fold(entry.Name()); len(f.folded[key]) <= maxListedFiles {
				f.folded[key] = append(f.folded[key], entry.Name())
			}
		}
	}
	return f.folded[fold(name)]
}

func (f *folder) regularFiles() []neighbour {
	if f.files != nil {
		return f.files
	}
	f.files = []neighbour{}
	for _, entry := range f.entries {
		path := filepath.Join(f.path, entry.Name())
		if entry.Type() == fs.ModeSymlink {
			path, _ = Resolve(path) // empty if it dangles
		}
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			f.files = append(f.files, neighbour{entry.Name(), path, hostfs.IDOf(info)})
		}
	}
	return f.files
}

// lookUp returns the paths that a relative path names under dir: the exact
// one, or else those that differ in letter case.
func (f *Finder) lookUp(dir string, parts ...string) []string {
	if len(parts) == 0 {
		return []string{dir}
	}
	next := []string{parts[0]}
	if !Exists(filepath.Join(dir, parts[0])) {
		next = f.folder(dir).alike(parts[0])
	}
	if len(parts) > 1 && len(next) > 1 {
		return nil
	}
	var found []string
	for _, name := range next {
		found = append(found, f.lookUp(filepath.Join(dir, name), parts[1:]...)...)
	}
	return found
}

// neighbours returns the resolved paths of the regular files in dir, other than
// the open chain's, whose names pass wanted if that is set. A file with several
// names is there once.
func (f *Finder) neighbours(dir string, wanted func(name string) bool) (paths []string) {
	seen := make(map[hostfs.ID]bool)
	for _, n := range f.folder(dir).regularFiles() {
		if seen[n.id] || f.claims[n.path].owner != nil || wanted != nil && !wanted(n.name) {
			continue
		}
		if !f.opts.Confine || within(dir, n.path) || f.isAllowed(n.path) {
			seen[n.id] = true
			paths = append(paths, n.path)
		}
	}
	return paths
}
