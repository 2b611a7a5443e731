package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/kernelfs"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

const (
	// closePatience is ample for a daemon whose writes have been synced.
	closePatience = 30 * time.Second
	syncPause     = 50 * time.Millisecond
)

func unmountCommand() *cli.Command {
	return &cli.Command{
		Name: "unmount", Aliases: []string{"umount"}, ArgsUsage: "DIR", Usage: "undo mount or browse",
		Description: "Returns once the images are closed. It also clears a mount whose daemon has died.",
		Action:      func(c *cli.Context) error { return unmount(c.Args().First()) },
	}
}

func unmount(dir string) error {
	entry, mounted, err := ourMount(dir)
	if err != nil {
		return err
	}
	if !mounted {
		if around := enclosingMount(dir); around != "" {
			return fmt.Errorf("%s: it lies inside a mount; unmount %s instead", dir, around)
		}
		return fmt.Errorf("%s: diskfuse has nothing mounted there; findmnt -t %s lists its mounts", dir, mountType)
	}
	if err := mounts.AbortIfAbandoned(entry); err != nil {
		return err
	}
	if err = kernelfs.Unmount(entry.Dir); errors.Is(err, syscall.ENOTCONN) {
		err = mounts.Detach(entry.Dir) // no path leads through a dead daemon to the mounts inside
	}
	if err != nil {
		return err
	}
	var lost error
	if slices.Contains(entry.Options, "rw") {
		if lost, err = awaitSync(entry); err != nil {
			return err
		}
	}
	if top, still, _ := mounts.At(entry.Dir); still && top.ID == entry.ID { // an abort may have removed it
		if err := mounts.Unmount(entry.Dir); errors.Is(err, mounts.ErrBusy) {
			return fmt.Errorf("%s: the %w; unmount what is loop-mounted from it, close its files and leave its folders, then try again", dir, mounts.ErrBusy)
		} else if err != nil {
			return err
		}
	}
	if bound, still := mounts.Of(entry.Device()); still && bound.Type == entry.Type && bound.Source == entry.Source {
		return errors.Join(lost, fmt.Errorf("%s: unmounted, but the daemon still has the images open; unmount %s too", dir, bound.Dir))
	}
	if !daemon.AwaitRelease(entry.Dir, entry.Device(), closePatience) {
		return errors.Join(lost, fmt.Errorf("%s: unmounted, but the daemon still has the images open; it ends when they are no longer used elsewhere, as in a container", dir))
	}
	return lost
}

// enclosingMount returns the diskfuse mount that path lies in, if any.
func enclosingMount(path string) string {
	for dir := filepath.Dir(path); dir != path; path, dir = dir, filepath.Dir(dir) {
		if _, mounted, _ := ourMount(dir); mounted {
			return dir
		}
	}
	return ""
}

// awaitSync is syncMount for a daemon that may be dying at this moment.
func awaitSync(entry mounts.Entry) (lost, err error) {
	synced := make(chan error, 1)
	go func() { synced <- syncMount(entry) }()
	for err == nil {
		select {
		case lost = <-synced:
			return lost, nil
		case <-time.After(syncPause):
			err = mounts.AbortIfAbandoned(entry)
		}
	}
	return nil, err
}

// syncMount asks the daemon whether all writes are safe, while it can still answer.
func syncMount(entry mounts.Entry) error {
	d, err := os.Open(entry.Dir)
	if err == nil {
		defer func() { _ = d.Close() }()
		err = d.Sync()
	}
	switch _, mounted := mounts.Of(entry.Device()); { // an abort may have removed it
	case !mounted || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED):
		messages.warn(fmt.Errorf("%s: the daemon had died, so writes since the last sync may be lost; the image is valid without them", entry.Dir))
	case errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%s: the latest writes could not be saved (%w); the image is valid without them", entry.Dir, errors.Unwrap(err))
	}
	return nil // another user's daemon cannot be asked
}
