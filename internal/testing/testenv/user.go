package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
)

// UserID is the user and group ID of a User: nobody, on most systems.
const UserID = 65534

// User is an ordinary user in a private mount namespace, where /dev/fuse is
// open to all and fuse.conf is empty, as on a stock desktop. The machine's own
// are untouched. What the user mounts is visible only to the user's commands.
type User struct {
	// Home is a folder that the user owns, and where commands start.
	Home string

	holder  int    // the process that keeps the namespace alive
	private string // a tmpfs in the namespace, for what is bound over the system's files
}

// NewUser makes a User that lasts until the test ends. It needs root.
func NewUser(t testing.TB) *User {
	t.Helper()
	Root(t)
	FUSE(t)
	Tools(t, "nsenter", "mount", "umount", "fusermount3")

	// Only root may enter the parent of a t.TempDir.
	top, err := os.MkdirTemp("", "diskfuse-user")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(top)) })
	top, err = filepath.EvalSymlinks(top)
	must(t, err)
	u := &User{Home: filepath.Join(top, "home"), private: filepath.Join(top, "private")}
	must(t, os.Chmod(top, 0o755))
	must(t, os.Mkdir(u.private, 0o755))
	must(t, os.Mkdir(u.Home, 0o755))
	must(t, os.Chown(u.Home, UserID, UserID))

	defer takeTurn(t, &turns.disturbing)()
	holder := exec.Command("cat")
	holder.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	lifeline, err := holder.StdinPipe()
	must(t, err)
	if err := holder.Start(); err != nil {
		Missing(t, "mount namespaces ("+err.Error()+")")
	}
	u.holder = holder.Process.Pid
	t.Cleanup(func() {
		// Forcing ends the FUSE connections, and with them the user's daemons.
		u.unmountBelow(t, u.Home, "--force")
		_ = lifeline.Close()
		_ = holder.Wait()
	})

	// The namespace began with copies of other tests' mounts, which would keep
	// their daemons and loop devices from ending.
	u.unmountBelow(t, filepath.Dir(top))
	RunCmd(t, u.asRoot("sh", "-ec", `
		mount -n -t tmpfs -o mode=755 tmpfs "$1"
		mknod -m 666 "$1/fuse" c 10 229
		mount -n --bind "$1/fuse" /dev/fuse
		install -m 644 /dev/null "$1/fuse.conf"
		[ ! -e /etc/fuse.conf ] || mount -n --bind "$1/fuse.conf" /etc/fuse.conf
		# As under systemd. The namespace is private by now, so the machine is no peer.
		mount -n --make-rshared /`, "sh", u.private))
	return u
}

// Command prepares a command that runs as the user. Once started, its process
// is the program's own, so it can be signalled.
func (u *User) Command(name string, args ...string) *exec.Cmd {
	id := strconv.Itoa(UserID)
	cmd := u.enter([]string{"--setuid", id, "--setgid", id, "--wdns=" + u.Home}, name, args)
	cmd.Env = []string{"HOME=" + u.Home, "PATH=/usr/local/bin:/usr/bin:/bin", "LC_ALL=C.UTF-8", "GORACE=" + os.Getenv("GORACE")}
	return cmd
}

// Run runs a command as the user. It must succeed; Run returns its standard output.
func (u *User) Run(t testing.TB, name string, args ...string) []byte {
	t.Helper()
	return RunCmd(t, u.Command(name, args...))
}

// Copy gives the user a copy of a file, such as a program or an image, in Home
// and returns its path.
func (u *User) Copy(t testing.TB, file string) string {
	t.Helper()
	target := filepath.Join(u.Home, filepath.Base(file))
	Run(t, "cp", "--sparse=always", "--", file, target)
	must(t, os.Chown(target, UserID, UserID))
	return target
}

// PermitAllowOther puts user_allow_other in the namespace's fuse.conf.
func (u *User) PermitAllowOther(t testing.TB) {
	t.Helper()
	RunCmd(t, u.asRoot("sh", "-c", `echo user_allow_other >"$1/fuse.conf"`, "sh", u.private))
}

// ForbidFUSE closes the namespace's /dev/fuse to the user, as an unprivileged container does.
func (u *User) ForbidFUSE(t testing.TB) {
	t.Helper()
	RunCmd(t, u.asRoot("chmod", "0", filepath.Join(u.private, "fuse")))
}

// Reach returns the path by which the test itself gets to a path in the user's namespace.
func (u *User) Reach(path string) string { return fmt.Sprintf("/proc/%d/root%s", u.holder, path) }

// Mounts returns the mount points below Home, oldest first.
func (u *User) Mounts(t testing.TB) []string {
	t.Helper()
	return u.mountsBelow(t, u.Home)
}

func (u *User) asRoot(name string, args ...string) *exec.Cmd {
	return u.enter(nil, name, args)
}

func (u *User) enter(flags []string, name string, args []string) *exec.Cmd {
	target := []string{"--target", strconv.Itoa(u.holder), "--mount"}
	return exec.Command("nsenter", slices.Concat(target, flags, []string{"--", name}, args)...)
}

// mountsBelow lists the FUSE and loop mounts below dir in the namespace.
func (u *User) mountsBelow(t testing.TB, dir string) []string {
	t.Helper()
	table, err := os.Open(fmt.Sprintf("/proc/%d/mountinfo", u.holder))
	must(t, err)
	defer func() { _ = table.Close() }()
	infos, err := mountinfo.GetMountsFromReader(table, nil)
	must(t, err)
	var dirs []string
	for _, info := range infos {
		fromTest := strings.HasPrefix(info.FSType, "fuse") || strings.HasPrefix(info.Source, "/dev/loop")
		if fromTest && strings.HasPrefix(info.Mountpoint, dir+"/") {
			dirs = append(dirs, info.Mountpoint)
		}
	}
	return dirs
}

func (u *User) unmountBelow(t testing.TB, dir string, flags ...string) {
	t.Helper()
	for _, point := range slices.Backward(u.mountsBelow(t, dir)) {
		// A mount vanishes by itself when its test removes the folder.
		_ = u.asRoot("umount", slices.Concat(flags, []string{"-n", "--lazy", "--no-canonicalize", point})...).Run()
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
