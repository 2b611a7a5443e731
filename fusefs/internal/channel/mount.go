// Package channel carries requests between the kernel and a go-fuse file system.
//
// go-fuse decodes and dispatches everything except READ, WRITE and FSYNC, which
// go straight to a [Handler]. The loop that reads /dev/fuse is here, in place of
// go-fuse's own, for two reasons. A reply can be spliced from several ranges of
// several files, and one that comes up short is dropped, where go-fuse would
// send it and the kernel would take it for the end of the file. And a small
// request is answered with no thread woken, which is most of its cost.
package channel

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
)

// Subtype follows "fuse." in the mount table.
const Subtype = "diskfuse"

const adviceWithoutFUSE = "A container needs --device /dev/fuse --cap-add SYS_ADMIN, and with AppArmor --security-opt apparmor=unconfined. " +
	"Without FUSE, diskfuse ls, cat and cp give the guest's files, and diskfuse export the raw disk"

// MountOptions say how to mount.
type MountOptions struct {
	Source     string // shown in the mount table
	ReadOnly   bool
	AllowOther bool
	// Flags holds names that [mounts.Flags] knows, and default_permissions.
	Flags []string
	// ManyFiles is for a tree that is walked, and whose files have links and
	// extended attributes. Its handler lists folders with ReadDirPlus, and answers
	// every question about a name quickly.
	ManyFiles bool
	// Anticipate, if set, is called after each listing is sent, in the time that
	// would be spent waiting for the next request.
	Anticipate func()
}

// attach mounts at dir and returns the FUSE device. It needs fusermount only
// where the process may not mount by itself.
func attach(dir string, opts MountOptions) (int, error) {
	options := []string{fmt.Sprintf("max_read=%d", MaxReadBytes)}
	if opts.AllowOther {
		options = append(options, "allow_other")
	}
	if opts.AllowOther || slices.Contains(opts.Flags, mounts.DefaultPermissions) {
		options = append(options, mounts.DefaultPermissions)
	}
	names := slices.DeleteFunc(slices.Clone(opts.Flags), func(name string) bool { return name == mounts.DefaultPermissions })
	flags, err := mounts.Flags(opts.ReadOnly, names)
	if err != nil {
		return -1, err
	}
	fd, err := unix.Open(mounts.FUSEDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return -1, fmt.Errorf("/dev/fuse: %w; load the module with modprobe fuse. %s", err, adviceWithoutFUSE)
	}
	if err == nil {
		data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s", fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), strings.Join(options, ","))
		if err = unix.Mount(opts.Source, dir, "fuse."+Subtype, flags, data); err == nil {
			return fd, nil
		}
		_ = unix.Close(fd)
	}
	if !errors.Is(err, os.ErrPermission) {
		return -1, err
	}
	if options = append(options, names...); opts.ReadOnly {
		options = append(options, "ro")
	}
	source := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(opts.Source)
	fd, err = attachByHelper(dir, append(options, "nosuid", "nodev", "subtype="+Subtype, "fsname="+source))
	if err != nil && !strings.Contains(err.Error(), "allow_other") {
		return -1, fmt.Errorf("%w. %s", err, adviceWithoutFUSE)
	}
	return fd, err
}

// attachByHelper has fusermount mount, and send the device back over a socket.
func attachByHelper(dir string, options []string) (int, error) {
	helper, err := mounts.Fusermount()
	if err != nil {
		return -1, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer func() { _ = unix.Close(pair[0]) }()
	theirs := os.NewFile(uintptr(pair[1]), "fusermount")
	cmd := exec.Command(helper, "-o", strings.Join(options, ","), "--", dir)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	said, err := cmd.CombinedOutput()
	_ = theirs.Close()
	if err != nil {
		return -1, fmt.Errorf("%s (%w)", bytes.TrimSpace(said), err)
	}

	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, err
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, errors.New("fusermount did not hand over the FUSE device")
}
