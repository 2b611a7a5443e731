package hostfs

import (
	"os"

	"golang.org/x/sys/unix"
)

// ScratchDir returns the folder for large temporary files. /tmp is often memory,
// so it is the last choice.
func ScratchDir() string {
	const onDisk = "/var/tmp"
	if os.Getenv("TMPDIR") == "" && unix.Access(onDisk, unix.W_OK) == nil {
		return onDisk
	}
	return os.TempDir()
}

// NewScratch makes a file that has no name, so that its space is freed however
// the process ends.
func NewScratch(dir string) (*os.File, error) {
	if f, err := os.OpenFile(dir, os.O_RDWR|os.O_EXCL|unix.O_TMPFILE, 0o600); err == nil {
		return f, nil
	}
	f, err := os.CreateTemp(dir, ".diskfuse-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// ReadScratch returns a reader of scratch that lives on after that is closed.
func ReadScratch(name string, scratch *os.File) (*OSFile, error) {
	info, err := scratch.Stat()
	if err != nil {
		return nil, err
	}
	// It stays out of the pool, which could not open it again.
	f := &OSFile{path: name, id: IDOf(info)}
	if f.fd, err = unix.FcntlInt(scratch.Fd(), unix.F_DUPFD_CLOEXEC, 0); err != nil {
		return nil, f.failed("open", err)
	}
	f.size.Store(info.Size())
	return f, nil
}
