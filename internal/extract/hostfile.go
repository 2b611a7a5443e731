package extract

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/guesttree"
)

// isRoot says that the copy can keep the guest's owners.
var isRoot = os.Geteuid() == 0

// isMadeOnHost reports whether a copy has such a file. A device would open the host's own hardware.
func isMadeOnHost(n *guesttree.Node) bool { return n.Stat.Mode&(fs.ModeDevice|fs.ModeSocket) == 0 }

// makeFile makes anything but a folder in the host's folder dir.
func (c *copier) makeFile(dir int, item Item, buffer []byte) (err error) {
	n := item.Node
	switch {
	case !isMadeOnHost(n):
		c.Warn(n.Failure(fmt.Errorf("this %s is not made on the host", guesttree.TypeName(n.Stat.Mode))))
		return nil
	case n.IsLink():
		return makeLink(dir, item)
	case n.Stat.Mode.IsRegular():
		return c.makeRegular(dir, item, buffer)
	}
	if err := unix.Mkfifoat(dir, item.Name, 0o600); err != nil {
		return err
	}
	fd, err := unix.Openat(dir, item.Name, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return errors.Join(c.describe(fd, n), unix.Close(fd))
}

func makeLink(dir int, item Item) error {
	n := item.Node
	target, err := n.Target()
	if err != nil {
		return err
	}
	if err := unix.Symlinkat(target, dir, item.Name); err != nil {
		return err
	}
	if isRoot && n.HasOwners() {
		_ = unix.Fchownat(dir, item.Name, int(n.Stat.UID), int(n.Stat.GID), unix.AT_SYMLINK_NOFOLLOW) // as in describe
	}
	times := timesOf(n)
	return unix.UtimesNanoAt(dir, item.Name, times[:], unix.AT_SYMLINK_NOFOLLOW)
}

// makeRegular leaves a whole file or none.
func (c *copier) makeRegular(dir int, item Item, buffer []byte) error {
	n := item.Node
	b, err := bodyOf(n)
	if err != nil {
		return err
	}
	small := b.storedBytes <= int64(len(buffer))
	if small {
		if err := b.readStored(buffer); err != nil {
			return n.Failure(err)
		}
	}
	fd, err := unix.Openat(dir, item.Name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), item.Name)
	for _, r := range b.stored {
		if small {
			_, err = file.WriteAt(buffer[:r.length], r.off)
			buffer = buffer[r.length:]
			c.advance(r.length)
		} else if _, err = file.Seek(r.off, io.SeekStart); err == nil {
			err = blame(n, c.send(c.ctx, b.slice(r), file))
		}
		if err != nil {
			break
		}
	}
	if err == nil && b.storedBytes < b.Size() {
		err = file.Truncate(b.Size())
	}
	if err == nil {
		err = c.describe(fd, n)
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = unix.Unlinkat(dir, item.Name, 0) // the first error is the one to tell
	}
	return err
}

// describe gives an open file of the copy the owner, attributes, mode and times
// of n. As with cp -a, what the host's file system cannot hold is no failure.
func (c *copier) describe(fd int, n *guesttree.Node) error {
	keepsOwners := isRoot && n.HasOwners()
	if keepsOwners {
		keepsOwners = unix.Fchown(fd, int(n.Stat.UID), int(n.Stat.GID)) == nil
	}
	c.eachAttribute(n, func(name string, value []byte) {
		// The others grant privileges or steer the host's kernel.
		if strings.HasPrefix(name, "user.") || keepsOwners && strings.HasPrefix(name, "system.posix_acl_") {
			_ = unix.Fsetxattr(fd, name, value, 0)
		}
	})
	mode := uint32(n.Stat.Mode.Perm())
	switch {
	case !n.HasOwners() && n.IsDir():
		mode |= unix.S_IRWXU // a mode that was made up must not lock the user out
	case n.IsDir() && n.Stat.Mode&fs.ModeSticky != 0:
		mode |= unix.S_ISVTX
	}
	if err := unix.Fchmod(fd, mode); err != nil && !errors.Is(err, unix.EPERM) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	times := timesOf(n)
	if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 && errno != unix.EPERM {
		return errno
	}
	return nil
}

func timesOf(n *guesttree.Node) (times [2]unix.Timespec) {
	for i, t := range []time.Time{n.Stat.Accessed, n.Stat.Modified} {
		if times[i] = (unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}); t.IsZero() {
			times[i] = unix.Timespec{Nsec: unix.UTIME_OMIT}
		}
	}
	return times
}
