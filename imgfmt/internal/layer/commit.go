package layer

import (
	"sync"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Commit makes f's data durable, and only then writes the changed pages that
// point to it. This order is the whole crash guarantee: the pages themselves
// may reach the disk in any order, and in part. guard is the pages' lock.
func Commit(f hostfs.File, guard sync.Locker, sets ...*Pages) error {
	if err := f.Sync(); err != nil {
		return err
	}
	var dirty int64
	for _, pages := range sets {
		dirty += pages.Dirty()
		if err := pages.Flush(); err != nil {
			return err
		}
	}
	if dirty == 0 {
		return nil
	}
	if err := f.Sync(); err != nil {
		return err
	}
	guard.Lock()
	defer guard.Unlock()
	for _, pages := range sets {
		pages.Forget()
	}
	return nil
}

// MaxFileBytes is how far 32-bit sector numbers reach. The last number is left
// out, since VHD gives it a meaning.
const MaxFileBytes = (1<<32 - 1) * SectorSize

// Full returns the error for a file that would grow past MaxFileBytes.
func Full(f hostfs.File) error {
	return Errorf(f.Name(), "the file has reached its format's limit of 2 TiB").
		Advise("go on in a new layer with --overlay").Wrap(syscall.ENOSPC)
}
