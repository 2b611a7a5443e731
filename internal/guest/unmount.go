package guest

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// releaseTimeout is how long a driver may keep its raw file after its mount has gone.
const releaseTimeout = 5 * time.Second

// Unmount unmounts what Mount put in dir, waits until the drivers have let go
// of the raw files, and removes the folders. It does all it can: the error names
// each mount that is left, and wraps mounts.ErrBusy if one is in use.
//
// RawDir must still be mounted, though its daemon may be dead.
func Unmount(dir string) error {
	dir, err := mounts.Resolve(dir)
	if err != nil {
		return err
	}
	entries, err := mounts.List()
	if err != nil {
		return err
	}
	var failure error
	for _, entry := range slices.Backward(entries) {
		if !isGuestMount(dir, entry) {
			continue
		}
		err := release(entry, true)
		if failure == nil {
			failure = err
		} else if err != nil {
			failure = fmt.Errorf("%w; %w", failure, err)
		}
	}
	return failure
}

func isGuestMount(dir string, entry mounts.Entry) bool {
	if filepath.Dir(entry.Dir) != dir || filepath.Base(entry.Dir) == RawDir || !isGuarded(entry) {
		return false
	}
	return entry.Source == inheritedRaw || isRawFile(dir, entry.Source) || isRawFile(dir, loopBacking(entry.Source))
}

// release unmounts one guest file system and waits for its driver to end.
func release(entry mounts.Entry, removeFolder bool) error {
	top, _, err := mounts.At(entry.Dir)
	if err != nil {
		return err
	}
	if top.ID != entry.ID {
		return fmt.Errorf("%s: %w; unmount what is mounted over it, then try again", entry.Dir, mounts.ErrBusy)
	}
	backing := loopBacking(entry.Source)
	if err := mounts.Unmount(entry.Dir); err != nil {
		return err
	}
	folder, err := openFolder(entry.Dir)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	if removeFolder {
		// This comes before the wait because it also ends the mount's copies in
		// other namespaces. It fails, rightly, if the folder holds files.
		_ = unix.Rmdir(entry.Dir)
	}
	inUse := func() bool {
		return backing != "" && loopBacking(entry.Source) == backing ||
			errors.Is(unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	}
	for deadline := time.Now().Add(releaseTimeout); inUse(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("%s: %w; it is still mounted elsewhere, by a bind mount or in a container", entry.Dir, mounts.ErrBusy)
		}
	}
	return nil
}

// Detach is the lazy form of Unmount, for file systems that are in use.
func Detach(dir string) error {
	entries, err := mounts.List()
	for _, entry := range slices.Backward(entries) {
		if isGuestMount(dir, entry) {
			err = errors.Join(err, mounts.Detach(entry.Dir))
			_ = unix.Rmdir(entry.Dir) // as in release
		}
	}
	return err
}
