package integration

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func smallDisk(t testing.TB) (image string, content []byte) {
	t.Helper()
	content = testimg.Content(7, 2*mebibyte)
	return qemuImage(t, "vm.vmdk", content, ""), content
}

func TestSeveralImagesShareAMount(t *testing.T) {
	first, content := smallDisk(t)
	other := testimg.Content(8, mebibyte)
	m := mount(t, first, qemuImage(t, "vm.vhd", other, ""), qemuImage(t, "a b,c.vhdx", other, ""))
	if want := []string{m.dir + "/vm.raw", m.dir + "/vm-2.raw", m.dir + "/a b,c.raw"}; !slices.Equal(m.raws, want) {
		t.Fatalf("printed %q, want %q", m.raws, want)
	}
	wantListing(t, m.dir, "a b,c a b,c.raw vm vm-2 vm-2.raw vm.raw")
	for i, want := range [][]byte{content, other, other} {
		wantContent(t, m.raws[i], want)
	}
	wantExit(t, 1, []string{"mount", first, m.dir}, "already mounted")
	m.unmount(t)
	wantListing(t, m.dir, "")
	wantExit(t, 1, []string{"unmount", m.dir}, "nothing mounted")
}

func TestRootNeedsNoFusermountAndTheDaemonKeepsNoPipe(t *testing.T) {
	testenv.Root(t)
	image, content := smallDisk(t)
	dir := mountPoint(t)
	// A fusermount that is found first, and fails.
	path := t.TempDir()
	noError(t, os.Symlink("/bin/false", path+"/fusermount3"))
	readEnd, writeEnd, err := os.Pipe()
	noError(t, err)
	cmd := exec.Command(binary, "mount", image, "mnt")
	cmd.Dir, cmd.Env = filepath.Dir(dir), []string{"PATH=" + path}
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = writeEnd, writeEnd, writeEnd, slices.Repeat([]*os.File{writeEnd}, 4)
	noError(t, cmd.Run())
	noError(t, writeEnd.Close())
	noError(t, readEnd.SetDeadline(time.Now().Add(hangLimit)))
	if said, err := io.ReadAll(readEnd); err != nil || string(said) != "mnt/vm.raw\n" {
		t.Fatalf("read %q, %v", said, err)
	}
	wantContent(t, dir+"/vm.raw", content)
	unmount := exec.Command(binary, "unmount", "mnt/")
	unmount.Dir, unmount.Env = cmd.Dir, cmd.Env
	testenv.RunCmd(t, unmount)
	wantNoMounts(t, dir)
}

func TestOrdinaryUserMountsWritesAndUnmounts(t *testing.T) {
	u := testenv.NewUser(t)
	image, content := smallDisk(t)
	image = u.Copy(t, image)
	raw := u.Copy(t, qemuImage(t, "a,b.raw", content, ""))
	u.Run(t, binary, "mount", raw, image, "mnt")
	for _, file := range []string{"mnt/vm.raw", "mnt/a,b.raw"} {
		testimg.WantSame(t, file, u.Run(t, "cat", file), content)
	}
	busy := runCmd(t, u.Command("sh", "-c", `"$0" unmount mnt <mnt/vm.raw`, binary))
	wantText(t, busy.stderr, "busy")
	u.Run(t, binary, "unmount", "mnt")

	u.Run(t, "sh", "-ec", `raw=$("$0" mount --rw vm.vmdk mnt); printf new | dd of="$raw" conv=notrunc; "$0" unmount mnt`, binary)
	copy(content, "new")
	testimg.WantSame(t, "the image", qemuReads(t, image), content)

	refused := runCmd(t, u.Command(binary, "mount", "--allow-other", image, "shared"))
	wantText(t, refused.stderr, "user_allow_other")
	wantAbsent(t, filepath.Join(u.Home, "shared"))
	if left := u.Mounts(t); len(left) > 0 {
		t.Errorf("still mounted: %q", left)
	}
}

func TestOtherUsersAreKeptOutUnlessAllowed(t *testing.T) {
	testenv.Root(t)
	image, content := smallDisk(t)
	asOther := func(m mounted, script string) result {
		// Only its owner may enter the parent of a t.TempDir.
		noError(t, os.Chmod(filepath.Dir(filepath.Dir(m.dir)), 0o755))
		cmd := exec.Command("sh", "-c", script, m.raw)
		cmd.Dir, cmd.Env = "/", []string{"LC_ALL=C"}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: testenv.UserID, Gid: testenv.UserID}}
		return runCmd(t, cmd)
	}
	private := mount(t, image)
	wantText(t, asOther(private, `cat "$0"`).stderr, "Permission denied")
	private.unmount(t)
	shared := mount(t, "--allow-other", "--rw", image)
	testimg.WantSame(t, "another user's read", []byte(asOther(shared, `cat "$0"`).stdout), content)
	wantText(t, asOther(shared, `echo x 1<>"$0"`).stderr, "Permission denied")
}

func TestSignalsUnmountCleanly(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		image, content := smallDisk(t)
		m, daemon := mountAttached(t, "--rw", image)
		writeInto(t, m.raw, 5, []byte("new"))
		daemon.signal(t, signal)
		daemon.wantCleanExit(t)
		wantNoMounts(t, m.dir)
		copy(content[5:], "new")
		testimg.WantSame(t, "the image", qemuReads(t, image), content)
		wantText(t, succeed(t, "check", image).stdout, "no faults")
	}
}

func TestSignalToABusyMount(t *testing.T) {
	for _, ending := range []string{"the user lets go", "Ctrl-C"} {
		t.Run(ending, func(t *testing.T) {
			image, content := smallDisk(t)
			m, daemon := mountAttached(t, "--rw", image)
			f := openUntilEnd(t, m.raw, os.O_RDWR)
			daemon.signal(t, syscall.SIGTERM)
			daemon.signal(t, syscall.SIGHUP) // as systemd ends a login
			daemon.awaitLog(t, "busy")
			daemon.signal(t, syscall.SIGTERM)
			wantNoMounts(t, m.dir)
			_, err := f.WriteAt([]byte("late"), 0)
			noError(t, err)
			if ending == "Ctrl-C" {
				daemon.signal(t, syscall.SIGINT)
				daemon.wantFailure(t, "may be lost")
			} else {
				noError(t, f.Close())
				daemon.wantCleanExit(t)
			}
			copy(content, "late")
			testimg.WantSame(t, "the image", qemuReads(t, image), content)
		})
	}
}

func TestUnmountRefusesABusyMountAndWaitsForTheImages(t *testing.T) {
	image, content := smallDisk(t)
	m := mount(t, "--rw", image)
	f := openUntilEnd(t, m.raw, os.O_RDONLY)
	wantExit(t, 1, []string{"unmount", m.dir}, "busy", m.dir)
	wantContent(t, m.raw, content)
	noError(t, f.Close())
	wantExit(t, 1, []string{"mount", "--rw", image, mountPoint(t)}, image)
	// A second writer is refused for as long as the first has the image open.
	for range 10 {
		writeInto(t, m.raw, 0, []byte{1})
		m.unmount(t)
		m = mount(t, "--rw", image)
	}
}

func TestUnmountClearsADeadDaemonsMount(t *testing.T) {
	image, _ := smallDisk(t)
	for _, args := range [][]string{{image}, {"--rw", image}} {
		m, daemon := mountAttached(t, args...)
		daemon.kill(t)
		wantExit(t, 1, []string{"mount", image, m.dir}, "diskfuse unmount")
		succeed(t, "unmount", m.dir+"/")
		wantNoMounts(t, m.dir)
	}
}

func TestUnmountNamesTheMountAroundAPath(t *testing.T) {
	image, _ := smallDisk(t)
	m := mount(t, image)
	wantExit(t, 1, []string{"unmount", m.raw}, "unmount "+m.dir+" instead")
}

func TestOverlayWarnsOfAChangedVHDBase(t *testing.T) {
	base, overlay := filepath.Join(t.TempDir(), "base.vhd"), filepath.Join(t.TempDir(), "changes.vhd")
	succeed(t, "create", base, "4M")
	mount(t, "--overlay", overlay, base).unmount(t)
	if m := mount(t, "--overlay", overlay, base); m.stderr != "" {
		t.Errorf("an unchanged base gave %q", m.stderr)
	} else {
		m.unmount(t)
	}
	info, err := os.Stat(base)
	noError(t, err)
	noError(t, os.Chtimes(base, time.Time{}, info.ModTime().Add(time.Second)))
	wantText(t, mount(t, "--overlay", overlay, base).stderr, "it has changed since")
}

func TestUnmountLeavesOtherFileSystemsAlone(t *testing.T) {
	dir, unmount := kernelMount(t, "-t", "tmpfs", "tmpfs")
	wantExit(t, 1, []string{"unmount", dir}, "nothing mounted")
	unmount()
}

func TestUnmountLeavesALoopMountThatItHid(t *testing.T) {
	image, _ := smallDisk(t)
	dir, _ := kernelMount(t, "-t", "tmpfs", "tmpfs")
	backing, inner := filepath.Join(dir, "other.img"), filepath.Join(dir, "other")
	noError(t, os.WriteFile(backing, smallGuest(t), 0o600))
	noError(t, os.Mkdir(inner, 0o700))
	testenv.Run(t, "mount", "-o", "loop,ro", backing, inner)
	t.Cleanup(func() { _ = syscall.Unmount(inner, 0) })

	succeed(t, "mount", image, dir)
	t.Cleanup(func() {
		if _, err := os.Stat(filepath.Join(dir, "vm.raw")); err == nil {
			_ = syscall.Unmount(dir, 0)
		}
	})
	succeed(t, "unmount", dir)
	wantContent(t, inner+"/etc/hostname", []byte("web\n"))
}

func TestFailedMountLeavesNothing(t *testing.T) {
	image, _ := smallDisk(t)
	unknown, overlay := blankFile(t, "unknown.bin", mebibyte), filepath.Join(t.TempDir(), "changes.vmdk")
	dir := mountPoint(t)
	deep := filepath.Join(dir, "a", "b")
	for _, mode := range []string{"--foreground=false", "--foreground"} {
		for reason, args := range map[string][]string{
			"absent.vmdk":  {image, filepath.Join(t.TempDir(), "absent.vmdk"), deep},
			"--format raw": {unknown, deep},
			"not a folder": {"--overlay", overlay, image, unknown + "/mnt"},
			"would hide":   {"--overlay", overlay, image, filepath.Dir(image)},
		} {
			if r := wantExit(t, 1, append([]string{"mount", mode}, args...), reason); r.stdout != "" {
				t.Errorf("a failed mount printed %q", r.stdout)
			}
			wantAbsent(t, dir, overlay)
		}
		// This one fails last of all, when it is already mounted.
		cmd := exec.Command("sh", "-c", `"$0" "$@" >/dev/full`, binary, "mount", mode, "--overlay", overlay, image, deep)
		if r := runCmd(t, cmd); r.status != 1 {
			t.Errorf("with no room for its output, mount exited %d: %s", r.status, r.stderr)
		}
		wantNoMounts(t, dir)
		wantAbsent(t, dir, overlay)
	}
}

func TestDaemonWhoseParentHasGoneLeavesNothing(t *testing.T) {
	image, _ := smallDisk(t)
	top := mountPoint(t)
	noError(t, os.Mkdir(top, 0o755))
	readEnd, writeEnd, err := os.Pipe()
	noError(t, err)
	noError(t, readEnd.Close())
	defer func() { noError(t, writeEnd.Close()) }()
	cmd := exec.Command(binary, "mount", image, "diskfuse-test-relative")
	cmd.Dir, cmd.Env, cmd.ExtraFiles = top, []string{"_DISKFUSE_CHILD=1"}, []*os.File{writeEnd}
	if r := runCmd(t, cmd); r.status != 1 {
		t.Errorf("exited %d: %s", r.status, r.stderr)
	}
	wantListing(t, top, "")
}

func TestExtentOutsideTheFolderNeedsAllowPath(t *testing.T) {
	content := testimg.Content(9, mebibyte)
	extent := qemuImage(t, "outside.raw", content, "")
	image := testimg.Descriptor{
		CreateType: "monolithicFlat", Extents: []testimg.ExtentLine{{Sectors: len(content) / 512, Type: "FLAT", File: extent}},
	}.Write(t, filepath.Join(t.TempDir(), "vm.vmdk"))
	wantExit(t, 1, []string{"mount", image, mountPoint(t)}, "--allow-path")
	wantContent(t, mount(t, image, "--allow-path", filepath.Dir(extent)).raw, content)
}
