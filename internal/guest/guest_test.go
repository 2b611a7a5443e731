package guest

import (
	"bufio"
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestUncleanGuestsOpen(t *testing.T) {
	modes := []struct {
		name   string
		asUser bool
		folder string
		opts   Options
	}{
		{"root", false, awkward, Options{}},
		{"root userspace", false, "plain name", Options{Userspace: true}},
		{"root userspace awkward", false, awkward, Options{Userspace: true}},
		{"user", true, "plain name", Options{}},
		{"user awkward", true, awkward, Options{}},
		{"user allow-other", true, "plain name", Options{AllowOther: true}},
	}
	for _, guest := range []struct {
		fsType, helper string
		rootOnly       bool
	}{
		{"ext2", "fuse2fs", false}, {"ext3", "fuse2fs", false}, {"ext4", "fuse2fs", false},
		{"xfs", "", true}, {"btrfs", "", true},
		{"ntfs", "ntfs-3g", false}, {"vfat", "built-in FAT", false}, {"exfat", "exfat-fuse", true},
	} {
		t.Run(guest.fsType, func(t *testing.T) {
			if guest.helper == "fuse2fs" {
				testenv.Tools(t, "fuse2fs")
			}
			image := makeImage(t, guest.fsType)
			for _, mode := range modes {
				t.Run(mode.name, func(t *testing.T) {
					r := newRig(t, mode.asUser, mode.folder, mode.opts)
					volume := r.add("part1", guest.fsType, image)
					if guest.rootOnly && mode.asUser || guest.helper == "" && mode.opts.Userspace {
						result := r.must(call{Op: "mount", Volumes: []Volume{volume}}).Results[0]
						if !strings.Contains(result.Skipped, "as root") {
							t.Errorf("got %+v, want it skipped with advice", result)
						}
						r.finish()
						return
					}
					result := r.mountAll(volume)[0]
					wantDriver := "kernel "
					if mode.asUser || mode.opts.Userspace || !kernelHas(t, guest.fsType) {
						wantDriver = guest.helper
					}
					if !strings.HasPrefix(result.Driver, wantDriver) {
						t.Errorf("the driver is %q, want %q", result.Driver, wantDriver)
					}
					r.expectSecret(result.Dir)
					options := r.mounts()[1].Options
					for _, want := range []string{"ro", "nosuid", "nodev", "noexec"} {
						if !slices.Contains(options, want) || slices.Contains(options, "rw") {
							t.Errorf("mounted with %q, want %s", options, want)
						}
					}
					r.finish()
				})
			}
		})
	}
}

func kernelHas(t *testing.T, fsType string) bool {
	known, err := os.ReadFile("/proc/filesystems")
	check(t, err)
	return bytes.Contains(known, []byte("\t"+strings.Replace(fsType, "ntfs", "ntfs3", 1)+"\n"))
}

func TestTwinsMountTogether(t *testing.T) {
	image := makeImage(t, "xfs")
	r := newRig(t, false, "dir", Options{})
	for _, result := range r.mountAll(r.add("old", "xfs", image), r.add("new", "xfs", image)) {
		r.expectSecret(result.Dir)
	}
	r.finish()
}

func TestSkipped(t *testing.T) {
	testenv.Tools(t, "fuse2fs", "ntfs-3g")
	zeros := format(t, 4, "touch")
	reasons := map[string]string{
		"": "no known", "swap": "swap", "BitLocker": "dislocker", "crypto_LUKS": "cryptsetup",
		"LVM2_member": "logical volumes", "isw_raid_member": "mdadm", "odd\x1b[0m": "no driver for odd [0m",
		"ext4": "fuse2fs: ", "ntfs": "NTFS signature is missing", "vfat": "no valid FAT boot sector",
	}
	for _, asUser := range []bool{false, true} {
		r := newRig(t, asUser, "dir", Options{})
		var volumes []Volume
		for fsType := range reasons {
			volumes = append(volumes, r.add("part"+strconv.Itoa(len(volumes)), fsType, zeros))
		}
		for _, result := range r.must(call{Op: "mount", Volumes: volumes}).Results {
			want := reasons[result.Volume.FSType]
			if !strings.Contains(result.Skipped, want) || strings.Contains(result.Skipped, "\n") || result.Dir != "" {
				t.Errorf("got %+v, want one line with %q", result, want)
			}
		}
		r.finish()
	}
}

func TestFindHelper(t *testing.T) {
	testenv.Tools(t, "mount.exfat-fuse")
	t.Setenv("PATH", t.TempDir())
	if _, err := findHelper("mount.exfat-fuse", "exfat-fuse"); err != nil {
		t.Errorf("not found without sbin on PATH: %v", err)
	}
	if _, err := findHelper("diskfuse-absent", "some-name"); err == nil || !strings.Contains(err.Error(), "some-name package") {
		t.Errorf("got %v, want the package to install", err)
	}
}

// eachUser runs a test with ext4, NTFS and FAT volumes, as root and as an ordinary user.
func eachUser(t *testing.T, test func(r *rig, volumes []Volume)) {
	testenv.Tools(t, "fuse2fs")
	ext4, ntfs, vfat := makeImage(t, "ext4"), makeImage(t, "ntfs"), makeImage(t, "vfat")
	for name, asUser := range map[string]bool{"root": false, "user": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, asUser, "dir", Options{})
			test(r, []Volume{r.add("part1", "ext4", ext4), r.add("part2", "ntfs", ntfs), r.add("part3", "vfat", vfat)})
		})
	}
}

func TestFailureLeavesNothing(t *testing.T) {
	eachUser(t, func(r *rig, volumes []Volume) {
		r.run("mkdir", "-p", r.dir+"/full/mine", r.dir+"/part1")
		r.run("ln", "-s", "full/mine", r.dir+"/link")
		raw := volumes[0].File
		for _, bad := range []Volume{
			{Name: "full", File: raw}, {Name: "link", File: raw}, {Name: "part2", File: raw},
			{Name: "../out", File: raw}, {Name: RawDir, File: raw},
			{Name: "absent", File: raw + ".absent"}, {Name: "outside", File: r.images + "/part1.raw"},
		} {
			bad.FSType = "ext4"
			if answer := r.call(call{Op: "mount", Volumes: append(volumes, bad)}); answer.Err == "" {
				r.Fatalf("%+v was accepted", bad)
			}
			r.expectOnly("full", "link", "part1")
			if left := r.mounts(); len(left) != 1 {
				r.Fatalf("after %+v: mounted: %v", bad, left)
			}
		}
		r.must(call{Op: "unmount-raw"})
	})
}

func TestBusy(t *testing.T) {
	eachUser(t, func(r *rig, volumes []Volume) {
		busy := r.mountAll(volumes...)[1].Dir
		visitor := r.command("sh", "-c", `cd "$0" && echo in && exec cat`, busy)
		stay, err := visitor.StdinPipe()
		check(r, err)
		out, err := visitor.StdoutPipe()
		check(r, err)
		check(r, visitor.Start())
		defer func() { _ = stay.Close() }()
		_, err = bufio.NewReader(out).ReadString('\n')
		check(r, err)

		if answer := r.call(call{Op: "unmount"}); !answer.Busy || !strings.HasPrefix(answer.Err, busy+": ") {
			r.Errorf("got %+v, want %s to be busy", answer, busy)
		}
		r.expectOnly("part2")
		r.expectSecret(busy)
		check(r, stay.Close())
		check(r, visitor.Wait())
		r.finish()
	})
}

func TestDeadDaemon(t *testing.T) {
	eachUser(t, func(r *rig, volumes []Volume) {
		r.mountAll(volumes...)
		r.killDaemon()
		r.finish()
	})
}

func TestDeadHelpers(t *testing.T) {
	eachUser(t, func(r *rig, volumes []Volume) {
		results := r.mountAll(volumes...)
		// Our helpers are the processes whose lock is on one of our own folders.
		locks, err := filepath.Glob("/proc/[0-9]*/fd/" + strconv.Itoa(lockFD))
		check(r, err)
		killed := 0
		for _, lock := range locks {
			folder, _ := os.Readlink(lock)
			if slices.ContainsFunc(results, func(result Result) bool { return result.Dir == folder }) {
				pid, err := strconv.Atoi(strings.Split(lock, "/")[2])
				check(r, err)
				if syscall.Kill(pid, syscall.SIGKILL) == nil {
					killed++
				}
			}
		}
		if killed == 0 && r.mounts()[3].Type != "vfat" {
			r.Fatal("found no helper")
		}
		r.finish()
	})
}

func TestOtherMountsStay(t *testing.T) {
	image := makeImage(t, "ext2")
	r := newRig(t, false, "dir", Options{})
	ours := r.mountAll(r.add("part1", "ext2", image))[0].Dir
	r.run("mkdir", r.dir+"/empty", r.dir+"/theirs")
	r.run("mount", "-o", "loop,ro,nosuid,nodev,noexec", image, r.dir+"/theirs")
	r.run("mount", "-t", "tmpfs", "tmpfs", ours)
	if answer := r.call(call{Op: "unmount"}); !answer.Busy || len(r.mounts()) != 4 {
		t.Fatalf("with a mount over ours: got %+v and %v", answer, r.mounts())
	}
	r.run("umount", ours)
	r.must(call{Op: "unmount"})
	r.expectOnly("empty", "theirs")
	r.expectSecret(r.dir + "/theirs")
}

func TestLoopDevice(t *testing.T) {
	testenv.Root(t)
	image := format(t, 1, "touch")
	for name, configure := range map[string]func(int, *unix.LoopConfig) error{"at once": configureLoop, "in steps": configureLoopInSteps} {
		t.Run(name, func(t *testing.T) {
			loop, err := attachLoopWith(configure, image, 4096)
			check(t, err)
			defer func() { _ = loop.Close() }()
			got := strings.Fields(string(testenv.Run(t, "losetup", "-nlO", "RO,AUTOCLEAR,LOG-SEC,BACK-FILE", loop.Name())))
			if want := []string{"1", "1", "4096", image}; !slices.Equal(got, want) || loopBacking(loop.Name()) != image {
				t.Errorf("losetup says %q, want %q; the backing file is %q", got, want, loopBacking(loop.Name()))
			}
		})
	}
}

func TestWhatOtherUsersSee(t *testing.T) {
	testenv.Tools(t, "fuse2fs")
	for _, fsType := range []string{"ext2", "ntfs", "vfat", "exfat"} {
		image := makeImage(t, fsType)
		for _, allowOther := range []bool{false, true} {
			r := newRig(t, false, "dir", Options{Userspace: true, AllowOther: allowOther})
			check(t, os.Chmod(filepath.Join(r.dir, "..", ".."), 0o755))
			dir := r.mountAll(r.add("part1", fsType, image))[0].Dir
			strangerCan := func(command, path string) bool {
				cmd := r.command(command, path)
				cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: testenv.UserID, Gid: testenv.UserID}}
				return cmd.Run() == nil
			}
			lists, reads := strangerCan("ls", dir), strangerCan("cat", filepath.Join(dir, secretName))
			// Only ext2 stores the file's mode.
			if lists != allowOther || reads != (allowOther && fsType != "ext2") {
				t.Errorf("%s, AllowOther %v: another user lists: %v, reads: %v", fsType, allowOther, lists, reads)
			}
			r.finish()
		}
	}
}
