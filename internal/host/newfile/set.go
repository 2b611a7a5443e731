package newfile

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Set is files in one folder that appear together or not at all. Discard must
// follow its last use.
type Set struct {
	// Sources are as for Write.
	Sources []string

	mode  fs.FileMode
	files []*pending
}

// pending is a file that does not have its name yet.
type pending struct {
	path string
	file *os.File
	temp string // its hidden name, if it has one
}

// Add makes a file from what fill writes, and makes that durable.
func (s *Set) Add(path string, fill func(*os.File) error) error {
	if err := Vacant(path); err != nil {
		return err
	}
	p, err := s.open(path)
	if err != nil {
		return named(path, err)
	}
	s.files = append(s.files, p)
	if err := fill(p.file); err != nil {
		if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == p.file.Name() {
			return named(path, err)
		}
		return err
	}
	if err = p.file.Sync(); err == nil && p.temp != "" {
		err = p.file.Close()
	}
	if err != nil {
		return named(path, err)
	}
	return nil
}

func (s *Set) open(path string) (p *pending, err error) {
	p, dir := &pending{path: path}, filepath.Dir(path)
	if len(s.files) == 0 {
		s.mode = modeFor(dir, s.Sources)
	}
	// A file with no name leaves nothing behind even if the process is killed, but
	// it takes a descriptor until it has one.
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || uint64(len(s.files)) < limit.Cur/2 {
		if p.file, err = openUnnamed(dir, s.mode); err == nil {
			return p, nil
		}
	}
	p.temp = filepath.Join(dir, ".diskfuse-"+rand.Text()+".partial")
	p.file, err = os.OpenFile(p.temp, os.O_RDWR|os.O_CREATE|os.O_EXCL, s.mode)
	return p, err
}

// Publish names the files. The last, which should be the one that leads to the
// others, appears only once their names are durable.
func (s *Set) Publish() error {
	for i, p := range s.files {
		var err error
		if i > 0 && i == len(s.files)-1 {
			err = syncDir(filepath.Dir(p.path))
		}
		if err == nil {
			err = publish(p.file, p.temp, p.path)
		}
		if err != nil {
			for _, earlier := range s.files[:i] {
				_ = os.Remove(earlier.path)
			}
			return named(p.path, err)
		}
	}
	return syncDir(filepath.Dir(s.files[0].path))
}

// Discard releases the files, and removes those that were not published.
func (s *Set) Discard() {
	for _, p := range s.files {
		_ = p.file.Close() // it is synced or unwanted, and may be closed already
		if p.temp != "" {
			_ = os.Remove(p.temp)
		}
	}
	s.files = nil
}
