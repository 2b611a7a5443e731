package hostfs

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// coarsestTick is more than the largest step of a file's time, which is FAT's.
const coarsestTick = 3 * time.Second

var errTimeStands = errors.New("its modification time does not change")

// SyncFully makes the file at a resolved path durable with its times, and with
// what other processes have written to it.
func SyncFully(path string) error {
	fd, err := openQuietly(path, unix.O_RDONLY)
	if err == nil {
		_, err = retry(func() (int, error) { return 0, unix.Fsync(fd) })
		_ = unix.Close(fd)
	}
	// A read-only file system may have no such call, and nothing to do.
	if err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EROFS) {
		return &fs.PathError{Op: "sync", Path: path, Err: err}
	}
	return nil
}

// AdvanceTime sets a file's modification time to the present, and waits for that
// to be another second than it had.
func AdvanceTime(path string) error {
	before, err := os.Lstat(path)
	if err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < coarsestTick; time.Sleep(20 * time.Millisecond) {
		if err := unix.UtimesNanoAt(unix.AT_FDCWD, path, nil, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return &fs.PathError{Op: "touch", Path: path, Err: err}
		}
		if after, err := os.Lstat(path); err != nil || after.ModTime().Unix() != before.ModTime().Unix() {
			return err
		}
	}
	return &fs.PathError{Op: "touch", Path: path, Err: errTimeStands}
}
