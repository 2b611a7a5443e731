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

	"github.com/diskfuse/diskfuse/internal/guest"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// closePatience is ample for a daemon whose writes have been synced.
const closePatience = 30 * time.Second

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
	stuck := daemon.IsStuck(entry.Dir)
	if stuck {
		if err := mounts.Abort(entry); err != nil {
			return err
		}
	}
	browsed := filepath.Base(entry.Dir) == guest.RawDir
	if browsed {
		if err := guest.Unmount(filepath.Dir(entry.Dir)); err != nil {
			return err
		}
	}
	var lost error
	if slices.Contains(entry.Options, "rw") {
		lost = syncMount(entry.Dir, stuck)
	}
	if top, still, _ := mounts.At(entry.Dir); still && top.ID == entry.ID { // an abort may have removed it
		if err := mounts.Unmount(entry.Dir); errors.Is(err, mounts.ErrBusy) {
			return fmt.Errorf("%s: the %w; unmount what is loop-mounted from it, close its files and leave its folders, then try again", dir, mounts.ErrBusy)
		} else if err != nil {
			return err
		}
	}
	if err := daemon.AwaitRelease(entry.Dir, closePatience); err != nil {
		return err
	}
	if browsed {
		return os.Remove(entry.Dir)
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

// syncMount asks the daemon whether all writes are safe, while it can still answer.
func syncMount(dir string, aborted bool) error {
	d, err := os.Open(dir)
	if aborted || errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED) {
		messages.warn(fmt.Errorf("%s: the daemon had died, so writes since the last sync may be lost; the image is valid without them", dir))
	}
	if err != nil {
		return nil // the daemon is dead, or another user's
	}
	defer func() { _ = d.Close() }()
	err = d.Sync()
	if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%s: unmounted, but the latest writes could not be saved (%w); the image is valid without them", dir, errors.Unwrap(err))
	}
	return nil
}
