package integration

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestSynchronousWriteSurvivesAKill(t *testing.T) {
	for name, flags := range map[string]struct{ open, write int }{
		"O_SYNC": {open: unix.O_SYNC}, "O_DSYNC": {open: unix.O_DSYNC}, "O_DIRECT": {open: unix.O_DSYNC | unix.O_DIRECT},
		"RWF_SYNC": {write: unix.RWF_SYNC}, "RWF_DSYNC": {write: unix.RWF_DSYNC},
	} {
		t.Run(name, func(t *testing.T) {
			eachGrowingFormat(t, (*testing.T).TempDir, "1M", func(t *testing.T, image string) {
				m, daemon := mountAttached(t, "--rw", image)
				f, data := openUntilEnd(t, m.raw, os.O_WRONLY|flags.open), testimg.Content(40, 8192)
				data[0] = 1
				_, err := unix.Pwritev2(int(f.Fd()), [][]byte{data}, 0, flags.write)
				noError(t, err)
				daemon.kill(t)
				testimg.WantSame(t, "the image", qemuReads(t, image)[:len(data)], data)
			})
		})
	}
}

func TestGuestKeepsItsLastFileWhenTheLoginEnds(t *testing.T) {
	image := filepath.Join(t.TempDir(), "vm.vmdk")
	succeed(t, "create", image, "16M")
	m, daemon := mountAttached(t, "--rw", image)
	testenv.Run(t, "mkfs.ext4", "-q", m.raw)
	guest, unmount := kernelMount(t, "-o", "loop", m.raw)
	writeFile(t, guest+"/last", []byte("still in the guest's cache"))
	for _, pid := range []int{daemon.cmd.Process.Pid, notifierOf(t, daemon)} {
		noError(t, unix.Kill(pid, unix.SIGTERM))
		noError(t, unix.Kill(pid, unix.SIGHUP))
	}
	daemon.awaitLog(t, "busy")
	unmount()
	daemon.wantCleanExit(t)
	raw := filepath.Join(t.TempDir(), "guest.raw")
	writeFile(t, raw, qemuReads(t, image))
	wantText(t, string(testenv.Run(t, "debugfs", "-R", "cat /last", raw)), "still in the guest's cache")
}

// umount does not wait for the daemon, so the image must be clean by the last
// call that does. A daemon that is stopped there can do no more.
func TestImageIsCleanOnceItsWriterHasFinished(t *testing.T) {
	for name, write := range map[string]func(t *testing.T, raw string){
		"a file is closed": func(t *testing.T, raw string) { writeInto(t, raw, 0, []byte("new")) },
		"a loop device is synced": func(t *testing.T, raw string) {
			device := openUntilEnd(t, loopDevice(t, raw), os.O_WRONLY)
			for range 2 {
				_, err := device.WriteAt([]byte("new"), 0)
				noError(t, err)
				noError(t, device.Sync())
			}
			noError(t, device.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			image, content := smallDisk(t)
			m, daemon := mountAttached(t, "--rw", image)
			write(t, m.raw)
			daemon.signal(t, unix.SIGSTOP)
			copied := filepath.Join(t.TempDir(), "vm.vmdk")
			writeFile(t, copied, readFile(t, image))
			daemon.signal(t, unix.SIGCONT)
			wantText(t, succeed(t, "check", copied).stdout, "no faults")
			copy(content, "new")
			testimg.WantSame(t, "the copy", qemuReads(t, copied), content)
		})
	}
}

func TestCopiesAreNoMoreOpenThanTheirSource(t *testing.T) {
	defer unix.Umask(unix.Umask(0o022))
	content := testimg.Content(41, mebibyte)
	wantMode := func(path string, want os.FileMode) {
		t.Helper()
		info, err := os.Stat(path)
		if noError(t, err); info.Mode() != want {
			t.Errorf("%s has mode %v, want %v", path, info.Mode(), want)
		}
	}
	for _, name := range []string{"vm.vmdk", "vm.vhd"} {
		image := qemuImage(t, name, content, "")
		for source, want := range map[os.FileMode]os.FileMode{0o600: 0o600, 0o440: 0o640, 0o666: 0o644} {
			noError(t, os.Chmod(image, source))
			exported, overlay := filepath.Join(t.TempDir(), "copy.raw"), filepath.Join(t.TempDir(), name)
			succeed(t, "export", image, exported)
			mount(t, "--overlay", overlay, image).unmount(t)
			wantMode(exported, want)
			wantMode(overlay, want)
		}
	}
	// The data may be private only in a parent's extent.
	parent, exported := qemuImage(t, "vm.vmdk", content, "subformat=monolithicFlat"), filepath.Join(t.TempDir(), "copy.raw")
	noError(t, os.Chmod(filepath.Join(filepath.Dir(parent), "vm-flat.vmdk"), 0o600))
	succeed(t, "export", qemuChild(t, parent, "child.vmdk"), exported)
	wantMode(exported, 0o600)
}
