package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// The script has namespaces of its own, so that a failure leaves no process behind.
// Each FIFO is used once, since a second reader could meet the first writer's close.
func TestCopyInAnotherNamespaceCountsOnlyWhileAFileIsOpen(t *testing.T) {
	testenv.Root(t)
	testenv.FUSE(t)
	image, content := smallDisk(t)
	const script = `
		cd "$2"; mkfifo copied leave opened write end
		"$0" mount --rw "$1" mnt
		unshare --mount sh -c 'echo >copied; read line <leave' & read line <copied
		"$0" unmount mnt
		"$0" mount --rw "$1" mnt
		echo >leave

		unshare --mount sh -c 'exec 3<>mnt/vm.raw; echo >opened; read line <write; printf late >&3; exec 3>&-; read line <end' & read line <opened
		"$0" unmount mnt & unmount=$!
		while mountpoint -q mnt; do sleep 0.01; done
		sleep 0.3; echo >write
		wait $unmount
		echo >end`
	testenv.Run(t, "unshare", "--mount-proc", "--pid", "--kill-child", "timeout", "--signal=KILL", "170", "sh", "-ec", script, binary, image, t.TempDir())
	copy(content, "late")
	testimg.WantSame(t, "the image", qemuReads(t, image), content)
}

func TestUnmountNamesABindMountAndLeavesItWorking(t *testing.T) {
	image, content := smallDisk(t)
	m := mount(t, image)
	bound, _ := kernelMount(t, "--bind", m.dir)
	wantExit(t, 1, []string{"unmount", m.dir}, "unmount "+bound+" too")
	wantContent(t, bound+"/vm.raw", content)
	succeed(t, "unmount", bound)
}

func TestMountCommandTakesTheUsualOptions(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	testenv.Root(t)
	testenv.FUSE(t)
	testenv.Tools(t, "mount.fuse", "findmnt")
	image, content := smallDisk(t)
	root := t.TempDir()
	for _, link := range []string{"bin/diskfuse", "sbin/mount.diskfuse"} {
		noError(t, os.MkdirAll(filepath.Dir(filepath.Join(root, link)), 0o755))
		noError(t, os.Symlink(binary, filepath.Join(root, link)))
	}
	// With no helper of the type's full name, mount(8) goes through mount.fuse.
	const script = `
		trap 'diskfuse unmount "$2" 2>/dev/null || true' EXIT
		show() { findmnt -no OPTIONS "$2" | tr , '\n' | grep -Ex 'r[ow]|(dir)?sync|noexec|nosuid|nosymfollow|default_permissions' | sort | xargs; }
		mount -t overlay -o "lowerdir=$0:/usr" overlay /usr
		mount -t fuse.diskfuse "$1" "$2" -o ro,noexec; show "$@"
		mount -o remount,rw "$2" 2>&1 | grep -o 'opened read-only'
		mount -o remount,exec "$2"; show "$@"
		diskfuse unmount "$2"

		mount -t diskfuse "$1" "$2" -o sync,dirsync,nosymfollow,default_permissions; show "$@"
		mount -o remount,ro,async "$2"; show "$@"
		printf bad 2>/dev/null 1<>"$2/vm.raw" || echo refused
		mount -o remount,rw,noexec "$2"; show "$@"
		printf new 1<>"$2/vm.raw"`
	const want = `noexec nosuid ro
opened read-only
nosuid ro
default_permissions dirsync nosuid nosymfollow rw sync
default_permissions dirsync nosuid nosymfollow ro
refused
default_permissions dirsync noexec nosuid nosymfollow rw
`
	if got := testenv.Run(t, "unshare", "--mount", "sh", "-ec", script, root, image, t.TempDir()); string(got) != want {
		t.Errorf("through mount(8):\n%s\nwant:\n%s", got, want)
	}
	copy(content, "new")
	testimg.WantSame(t, "the image", qemuReads(t, image), content)
}

func TestSectorReadsWorkOverAHostOfLargerSectors(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	device := loopDevice(t, blankFile(t, "host", 16*mebibyte), "--sector-size=4096")
	testenv.Run(t, "mkfs.ext4", "-q", device)
	host, _ := kernelMount(t, device)
	content := testimg.Content(42, mebibyte)
	writeFile(t, host+"/vm.raw", content)
	m := mount(t, host+"/vm.raw")
	got := testenv.Run(t, "dd", "if="+m.raw, "iflag=direct", "bs=512", "skip=1", "count=9")
	testimg.WantSame(t, "the sectors", got, content[512:][:9*512])
}

func TestIdleDaemonKeepsNoLargePipe(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	image, content := smallDisk(t)
	m, daemon := mountAttached(t, image)
	pipes := func() int {
		descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", daemon.cmd.Process.Pid))
		return len(slices.DeleteFunc(descriptors, func(path string) bool {
			target, _ := os.Readlink(path)
			return !strings.HasPrefix(target, "pipe:")
		}))
	}
	before := pipes()
	for range 2 { // it also reads well after a rest
		var readers sync.WaitGroup
		for range 4 {
			readers.Go(func() {
				if got, err := exec.Command("dd", "if="+m.raw, "iflag=direct", "bs=256k").Output(); err != nil || !slices.Equal(got, content) {
					t.Errorf("a reader got wrong bytes (%v)", err)
				}
			})
		}
		readers.Wait()
		eventually(t, "the daemon has closed its pipes", func() bool { return pipes() == before })
	}
}

func TestWritableDaemonIsAnIOFlusher(t *testing.T) {
	if _, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0); err != nil {
		t.Skip("needs CAP_SYS_RESOURCE, which containers withhold even from root")
	}
	const noIOInReclaim = 0x80000 // PF_MEMALLOC_NOIO
	image, _ := smallDisk(t)
	_, daemon := mountAttached(t, "--rw", image)
	threads := threadsOf(daemon.cmd.Process.Pid)
	if len(threads) == 0 || slices.ContainsFunc(threads, func(thread []string) bool {
		flags, _ := strconv.ParseUint(thread[statFlags], 10, 64)
		return flags&noIOInReclaim == 0
	}) {
		t.Error("a thread of the daemon may wait for write-back when it allocates")
	}
}

func TestOrdinaryUserGetsMountFlagsAndANotifier(t *testing.T) {
	u := testenv.NewUser(t)
	image, _ := smallDisk(t)
	helper := filepath.Join(u.Home, "mount.diskfuse")
	noError(t, os.Symlink(binary, helper))
	// The daemon warns if it cannot start its notifier.
	if r := runCmd(t, u.Command(helper, u.Copy(t, image), "mnt", "-o", "rw,sync,noexec")); r != (result{}) {
		t.Fatalf("the helper gave %+v", r)
	}
	wantText(t, string(u.Run(t, "findmnt", "-no", "OPTIONS", "mnt")), "noexec", ",sync")
	u.Run(t, binary, "unmount", "mnt")
}
