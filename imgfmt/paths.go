package imgfmt

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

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
func hostError(path string, err error) *Error {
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
func (o *opener) mayUse(dir, path string) *Error {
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
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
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

// folder is a listing, read once.
type folder struct {
	entries []fs.DirEntry
	folded  map[string][]string
}

func (o *opener) folder(dir string) *folder {
	if o.folders[dir] == nil {
		entries, _ := hostfs.ReadDir(dir) // what cannot be listed cannot be searched
		o.folders[dir] = &folder{entries: entries}
	}
	return o.folders[dir]
}

// lookUp returns the paths that a relative path names under dir: the exact
// one, or else those that differ in letter case.
func (o *opener) lookUp(dir string, parts ...string) []string {
	if len(parts) == 0 {
		return []string{dir}
	}
	next := []string{parts[0]}
	if !exists(filepath.Join(dir, parts[0])) {
		f := o.folder(dir)
		if f.folded == nil {
			f.folded = make(map[string][]string)
			for _, entry := range f.entries {
				f.folded[fold(entry.Name())] = append(f.folded[fold(entry.Name())], entry.Name())
			}
		}
		next = f.folded[fold(parts[0])]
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
// the open chain's, whose names pass wanted if that is set.
func (o *opener) neighbours(dir string, wanted func(name string) bool) (paths []string) {
	seen := make(map[string]bool)
	for _, l := range o.disk.links {
		for _, f := range l.files {
			seen[f.Name()] = true
		}
	}
	for _, entry := range o.folder(dir).entries {
		path, mode := filepath.Join(dir, entry.Name()), entry.Type()
		if wanted != nil && !wanted(entry.Name()) {
			continue
		}
		if mode == fs.ModeSymlink {
			var err error
			if path, err = resolve(path); err != nil || o.Confine && o.mayUse(dir, path) != nil {
				continue
			}
			if info, err := os.Lstat(path); err == nil {
				mode = info.Mode()
			}
		}
		if mode.IsRegular() && !seen[path] {
			seen[path] = true
			paths = append(paths, path)
		}
	}
	return paths
}
