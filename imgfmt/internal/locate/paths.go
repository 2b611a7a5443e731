package locate

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Resolve returns the absolute path of an existing file, free of symbolic links.
func Resolve(path string) (string, error) {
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

// HostError words a failure to reach a file.
func HostError(path string, err error) *layer.Error {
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

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// ShellWord quotes text from an image for advice that may be pasted into a shell.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// Exists reports whether anything has that path, be it a dangling link.
func Exists(path string) bool {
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

func appendNew(list []string, more ...string) []string {
	for _, item := range more {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
