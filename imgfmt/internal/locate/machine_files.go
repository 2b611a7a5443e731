package locate

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// maxKeptFolders is how many of a recorded path's folders may have moved with its file.
const maxKeptFolders = 3

// NamedBy returns the resolved path of a file that a machine's definition names
// and may use. moved says that it is not where the name points.
func (f *Finder) NamedBy(definition string, spellings ...string) (path string, moved bool, err error) {
	found, moved, err := f.findNamed(definition, spellings)
	if err != nil {
		return "", false, err
	}
	path, err = f.admitFound(definition, found)
	return path, moved, err
}

// findNamed looks where the name points, and then for ever shorter ends of it in
// the definition's folder and in the allowed ones.
func (f *Finder) findNamed(definition string, spellings []string) (path string, moved bool, err error) {
	dir := filepath.Dir(definition)
	for _, spelling := range spellings {
		if written := slices.DeleteFunc(asWritten(dir, spelling), func(path string) bool { return !Exists(path) }); len(written) > 0 {
			return written[0], false, nil
		}
	}
	for keep := 1 + maxKeptFolders; keep > 0; keep-- {
		for _, spelling := range spellings {
			parts := components(spelling)
			if len(parts) < keep || slices.Contains(parts[len(parts)-keep:], "..") {
				continue
			}
			for _, folder := range slices.Concat([]string{dir}, f.allowed) {
				if found := f.lookUp(folder, parts[len(parts)-keep:]...); len(found) > 1 {
					return "", false, layer.Errorf(definition, "its file %s could be any of %s", spellings[0], listFiles(found)).
						Advise("give the right one exactly that name")
				} else if len(found) == 1 {
					return found[0], true, nil
				}
			}
		}
	}
	return "", false, layer.Errorf(definition, "its file %s is missing (looked for %s, in any letter case)", spellings[0], strings.Join(lookedFor(dir, spellings[:1]), ", ")).
		Advise("put it beside the definition, or name its folder with --allow-path").Wrap(fs.ErrNotExist)
}

// SizeNamedBy returns the size of the file that NamedBy finds.
func (f *Finder) SizeNamedBy(definition, name string) (int64, error) {
	path, _, err := f.NamedBy(definition, name)
	if err != nil {
		return 0, err
	}
	info, err := os.Lstat(path)
	if err != nil {
		return 0, HostError(path, err)
	}
	return info.Size(), nil
}

// Files returns the names of the regular files in dir, and of the links there that lead to one.
func (f *Finder) Files(dir string) (names []string) {
	for _, n := range f.folder(dir).regularFiles() {
		// macOS adds a "._" file, of attributes, for each file.
		if !strings.HasPrefix(n.name, "._") {
			names = append(names, n.name)
		}
	}
	return names
}

// Folders returns the names of the folders in dir, other than links and hidden ones.
func (f *Finder) Folders(dir string) (names []string) {
	for _, entry := range f.folder(dir).entries {
		if entry.IsDir() && !strings.HasPrefix(entry.Name(), ".") {
			names = append(names, entry.Name())
		}
	}
	return names
}

// Admit resolves the path of a file in a machine's folder, and refuses a link that leads out of it.
func (f *Finder) Admit(folder, found string) (string, error) {
	path, err := Resolve(found)
	if err != nil {
		return "", HostError(found, err)
	}
	if refusal := f.mayUse(folder, path); refusal != nil {
		refusal.Cause = strings.Replace(refusal.Cause, "the image names", found+" is a link to", 1)
		return "", refusal
	}
	return path, nil
}

// PartFiles returns the resolved paths of the files beside an image that it is made of.
func (f *Finder) PartFiles(image string) (paths []string) {
	dir := filepath.Dir(image)
	for _, name := range f.listParts(image).Others {
		for _, found := range f.folder(dir).alike(BaseName(name)) {
			if path, err := Resolve(filepath.Join(dir, found)); err == nil && path != image {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// ParentFile returns the resolved path of an image's parent, or "" if it has none that can be found.
func (f *Finder) ParentFile(image string) string {
	p := f.Probe(image)
	if p.Err != nil || p.Parent == nil {
		return ""
	}
	parent, _ := f.Parent([]Image{{Source: Source{Path: image, Format: p.FileFormat}, Info: &layer.Info{Identity: p.Identity}, File: p.File}})
	return parent.Path
}
