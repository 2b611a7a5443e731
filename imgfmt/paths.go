package imgfmt

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/text/unicode/norm"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// resolve returns the absolute path of an existing file, free of symbolic links.
func resolve(path string) (string, error) {
	// Not filepath.Abs, which would cancel ".." against a link.
	if !filepath.IsAbs(path) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = dir + "/" + path
	}
	return filepath.EvalSymlinks(path)
}

// hostError words a failure to reach a file.
func hostError(path string, err error) *imageError {
	cause := err
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		cause = failed.Err
	}
	e := layer.Errorf(path, "%v", cause).Wrap(err)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		e.Advice = "check the path"
	case errors.Is(err, hostfs.ErrNotFile):
		e.Advice = "an image and its extents must be files"
	case errors.Is(err, fs.ErrPermission):
		e.Advice = "run as a user who may open it"
	case errors.Is(err, syscall.EMFILE):
		e.Advice = "each layer keeps one open, so raise the limit with ulimit -n"
	}
	return e
}

func (o *opener) resolveOptions() error {
	for _, given := range o.AllowPaths {
		path, err := resolve(given)
		if err != nil {
			return hostError(given, err)
		}
		o.allowed = append(o.allowed, path)
	}
	for _, given := range o.Parents {
		path, err := resolve(given)
		if err != nil {
			return hostError(given, err)
		}
		o.given = append(o.given, givenParent{path: path})
	}
	return nil
}

func within(dir, path string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

func (o *opener) isAllowed(path string) bool {
	return slices.ContainsFunc(o.allowed, func(dir string) bool { return within(dir, path) })
}

// mayUse decides whether an image in dir may use the file at a resolved path.
func (o *opener) mayUse(dir, path string) *imageError {
	if o.isAllowed(path) {
		return nil
	}
	cause := "the image names this file, which lies outside its folder"
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeDevice != 0 {
		cause = "the image names this device"
	} else if within(dir, path) {
		return nil
	}
	return layer.Errorf(path, "%s", cause).Advise("if you trust the image, pass --allow-path " + shellWord(path)).Wrap(fs.ErrPermission)
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// shellWord quotes text from an image for advice that may be pasted into a shell.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// fold makes names equal that Windows or macOS would take for the same.
func fold(name string) string { return strings.ToLower(strings.ToUpper(norm.NFC.String(name))) }

// foreignRoot matches a drive letter, a UNC path or an ESXi datastore.
var foreignRoot = regexp.MustCompile(`^(?:[A-Za-z]:/|//|\[[^/\]]*\] )`)

// components splits a path from any machine. It leaves out the root.
func components(recorded string) []string {
	path := foreignRoot.ReplaceAllString(strings.ReplaceAll(recorded, `\`, "/"), "")
	parts := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
	return slices.DeleteFunc(parts, func(part string) bool { return part == "." })
}

// baseNames returns what the last part of a recorded path may be.
func baseNames(recorded string) []string {
	parts := components(recorded)
	if len(parts) == 0 {
		return []string{"."}
	}
	base := parts[len(parts)-1]
	if i := strings.LastIndexByte(base, ':'); i >= 0 && i+1 < len(base) { // classic Mac OS, or C:name
		return []string{base, base[i+1:]}
	}
	return []string{base}
}

// asWritten returns the paths on this host that a recorded path may mean as it
// stands, for an image in dir.
func asWritten(dir, recorded string) (paths []string) {
	for _, path := range slices.Compact([]string{recorded, strings.ReplaceAll(recorded, `\`, "/")}) {
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		paths = append(paths, filepath.Clean(path))
	}
	return paths
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// maxListedFiles is how many candidates a message names.
const maxListedFiles = 8

func listFiles(paths []string) string {
	if len(paths) > maxListedFiles {
		return strings.Join(paths[:maxListedFiles], ", ") + " and more"
	}
	return strings.Join(paths, ", ")
}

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

func (o *opener) folder(dir string) *folder {
	if o.folders[dir] != nil {
		return o.folders[dir]
	}
	// What cannot be listed cannot be searched.
	path, err := resolve(dir)
	if err != nil {
		return &folder{}
	}
	if o.folders[path] == nil {
		entries, _ := hostfs.ReadDir(path)
		o.folders[path] = &folder{path: path, entries: entries}
	}
	return o.folders[path]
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
			path, _ = resolve(path) // empty if it dangles
		}
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			f.files = append(f.files, neighbour{entry.Name(), path, hostfs.IDOf(info)})
		}
	}
	return f.files
}

// lookUp returns the paths that a relative path names under dir: the exact
// one, or else those that differ in letter case.
func (o *opener) lookUp(dir string, parts ...string) []string {
	if len(parts) == 0 {
		return []string{dir}
	}
	next := []string{parts[0]}
	if !exists(filepath.Join(dir, parts[0])) {
		next = o.folder(dir).alike(parts[0])
	}
	if len(parts) > 1 && len(next) > 1 {
		return nil
	}
	var found []string
	for _, name := range next {
		found = append(found, o.lookUp(filepath.Join(dir, name), parts[1:]...)...)
	}
	return found
}

// neighbours returns the resolved paths of the regular files in dir, other than
// the open chain's, whose names pass wanted if that is set. A file with several
// names is there once.
func (o *opener) neighbours(dir string, wanted func(name string) bool) (paths []string) {
	seen := make(map[hostfs.ID]bool)
	for _, f := range o.folder(dir).regularFiles() {
		if seen[f.id] || o.users[f.path].link != nil || wanted != nil && !wanted(f.name) {
			continue
		}
		if !o.Confine || within(dir, f.path) || o.isAllowed(f.path) {
			seen[f.id] = true
			paths = append(paths, f.path)
		}
	}
	return paths
}
