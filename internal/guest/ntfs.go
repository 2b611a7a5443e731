package guest

import (
	"errors"
	"fmt"
	"io"
	iofs "io/fs"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"golang.org/x/sys/unix"
)

// mountNTFS3G runs ntfs-3g directly where that works, and through a relay in
// two cases where it does not.
//
// A setuid ntfs-3g, as Debian's is, keeps root as its saved user ID, and the
// kernel keeps such a process out of a user's FUSE mount that lacks
// allow_other. Without the setuid bit it cannot mount, for it does not use
// fusermount. In a user namespace it needs no privilege from the host at all.
//
// ntfs-3g also resolves its volume's path and pastes it into its mount options,
// where a comma starts a new option. In a mount namespace the volume can have
// another path.
//
// A mount in a namespace cannot be seen from outside, so the relay serves its
// files again on the real folder.
func mountNTFS3G(req request) error {
	program, err := findNTFS3G()
	if err != nil {
		return err
	}
	info, err := os.Stat(program)
	if err != nil {
		return err
	}
	lockedOut := info.Mode()&iofs.ModeSetuid != 0 && os.Geteuid() != 0 && !req.AllowOther
	if lockedOut || hasOptionSyntax(req.file) {
		return ntfsRelay.mount(req)
	}
	err = runHelper(req, program, ntfsArgs(req.file, req.dir, req.AllowOther)...)
	if err != nil && os.Geteuid() != 0 && ntfsRelay.mount(req) == nil {
		return nil // this ntfs-3g has neither the setuid bit nor fusermount
	}
	return err
}

func findNTFS3G() (string, error) { return findHelper("ntfs-3g", "ntfs-3g") }

func hasOptionSyntax(path string) bool { return strings.ContainsAny(path, `,\`) }

func ntfsArgs(file, dir string, allowOther bool) []string {
	// The default options are allow_other and silent, without which chdir fails.
	// A user mapping stored in the guest would turn its permissions on.
	options := []string{"no_def_opts", "silent", "norecover", "usermapping=" + os.DevNull}
	if allowOther {
		options = append(options, "allow_other")
	}
	return []string{"-o", withGuard(options...), file, dir}
}

// relayNTFS is the ntfsRelay role.
func relayNTFS(req request) error {
	cmd := exec.Command(self)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS}
	if uid := os.Geteuid(); uid != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		// The user stays who they are: as root, ntfs-3g would call setgroups,
		// which fails here. The capability counts only inside the namespace.
		gid := os.Getegid()
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: 1}}
		cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN}
	}
	hold, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := ntfsNamespace.start(cmd, req); err != nil {
		if cmd.Process == nil {
			return noNamespace(req, err)
		}
		return err
	}
	// This becomes the only reference to ntfs-3g's mount, so ntfs-3g ends with
	// this process, however that ends.
	root, err := unix.Open(fmt.Sprintf("/proc/%d/cwd", cmd.Process.Pid), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err = errors.Join(err, hold.Close(), cmd.Wait()); err != nil {
		return err
	}
	tree, err := fs.NewLoopbackRoot("/proc/self/fd/" + strconv.Itoa(root))
	if err != nil {
		return err
	}
	return serve(req, "ntfs", tree)
}

// mountNTFSInNamespace is the ntfsNamespace role. It stays in the new mount,
// which it has detached, until its input ends.
func mountNTFSInNamespace(req request) error {
	program, err := findNTFS3G()
	if err != nil {
		return err
	}
	// The volume covers a file that always exists and that ntfs-3g never needs.
	const volume = "/dev/full"
	// As a slave, the namespace follows the host's unmounts and leaks no mount.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return noNamespace(req, err)
	}
	if err := unix.Mount(req.file, volume, "", unix.MS_BIND, ""); err != nil {
		return noNamespace(req, err)
	}
	cmd := exec.Command(program, ntfsArgs(volume, req.dir, false)...)
	cmd.ExtraFiles = []*os.File{os.NewFile(lockFD, req.dir)}
	if err := runToBackground(cmd); err != nil {
		return errors.New(strings.ReplaceAll(err.Error(), volume, req.file))
	}
	if err := errors.Join(os.Chdir(req.dir), unix.Unmount(req.dir, unix.MNT_DETACH)); err != nil {
		return err
	}
	if err := reportReady(); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

func noNamespace(req request, cause error) error {
	if hasOptionSyntax(req.file) {
		return fmt.Errorf("cannot use a namespace (%w); choose image and folder names without commas or backslashes", cause)
	}
	return fmt.Errorf("cannot use a user namespace (%w); run as root, "+
		"or have user_allow_other added to /etc/fuse.conf and give --allow-other", cause)
}
