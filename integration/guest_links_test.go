package integration

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// readInside returns the name that a path's file or folder was given, as the
// kernel resolves that path under dir with the flags of openat2.
func readInside(t *testing.T, dir, name string, resolve uint64) (string, error) {
	t.Helper()
	root, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	noError(t, err)
	defer func() { _ = unix.Close(root) }()
	for _, name := range []string{name + "/label", name} {
		fd := -1
		// A mount elsewhere on the machine makes the kernel ask for another try.
		for err = unix.EAGAIN; errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR); {
			fd, err = unix.Openat2(root, name, &unix.OpenHow{Flags: unix.O_RDONLY | unix.O_CLOEXEC, Resolve: resolve})
		}
		if err == nil {
			f := os.NewFile(uintptr(fd), name)
			text, err := io.ReadAll(f)
			return string(text), errors.Join(err, f.Close())
		}
		if !errors.Is(err, unix.ENOTDIR) {
			break
		}
	}
	return "", err
}

// A guest with /var on its own volume is filled with links of every shape. The
// kernel, confined to the guest's tree, says where each leads for the guest.
func TestLinksLeadWhereTheGuestsWouldAndNeverOut(t *testing.T) {
	rng, tree := rand.New(rand.NewPCG(12, 1)), t.TempDir()
	folders := []string{"", "a", "a/a", "a/var", "etc", "var", "var/a", "var/a/a"}
	for _, folder := range folders {
		writeFile(t, path.Join(tree, folder, "label"), []byte("in /"+folder))
	}
	writeFile(t, tree+"/etc/os-release", []byte("NAME=Linked\n"))
	writeFile(t, tree+"/etc/fstab", []byte("/dev/sda2 /var ext4 defaults 0 2\n"))
	words := []string{"..", "..", "..", ".", "a", "a", "var", "etc", "label", "l0", "l1", "l2"}
	var links []string
	for _, folder := range folders {
		for i := range 40 {
			parts := make([]string, 1+rng.IntN(4))
			for j := range parts {
				parts[j] = words[rng.IntN(len(words))]
			}
			target := strings.Join(parts, "/")
			if rng.IntN(3) == 0 {
				target = "/" + target
			}
			links = append(links, path.Join(folder, fmt.Sprint("l", i)))
			noError(t, os.Symlink(target, path.Join(tree, links[len(links)-1])))
		}
	}
	rootOnly := t.TempDir()
	testenv.Run(t, "cp", "-a", tree+"/.", rootOnly)
	testenv.Run(t, "find", rootOnly+"/var", "-mindepth", "1", "-delete")
	image := diskOf(t, "linked.raw", guestVolume(t, "ext4", rootOnly), guestVolume(t, "ext4", tree+"/var"))
	volumes, root := mountPoint(t), mountPoint(t)
	succeed(t, "browse", image, volumes)
	succeed(t, "browse", "--root", image, root)

	reached := 0
	for _, link := range links {
		want, wantErr := readInside(t, tree, link, unix.RESOLVE_IN_ROOT)
		if got, err := readInside(t, root, link, unix.RESOLVE_BENEATH); got != want || (err == nil) != (wantErr == nil) || errors.Is(err, unix.EXDEV) {
			t.Errorf("with --root, %s gives %q, %v; the guest gets %q, %v", link, got, err, want, wantErr)
		}
		inVolume := "part1/" + link
		if rest, ok := strings.CutPrefix(link, "var/"); ok {
			inVolume = "part2/" + rest
		}
		// A link that only descends stays as stored, and so may end in the empty mount point.
		got, err := readInside(t, volumes, inVolume, unix.RESOLVE_BENEATH)
		if errors.Is(err, unix.EXDEV) || err == nil && got != want {
			t.Errorf("%s gives %q, %v; the guest gets %q, %v", inVolume, got, err, want, wantErr)
		}
		if target, _ := os.Readlink(path.Join(tree, link)); path.IsAbs(target) && !strings.Contains(strings.ReplaceAll(target, "label", ""), "l") && got != want {
			t.Errorf("%s -> %s gives %q, %v, not %q", inVolume, target, got, err, want)
		}
		if wantErr == nil {
			reached++
		}
	}
	if reached < len(links)/4 {
		t.Errorf("only %d of %d links lead anywhere, which shows too little", reached, len(links))
	}
}

func TestLinksAreAsStoredOnRequest(t *testing.T) {
	tree := guestTree(t)
	noError(t, os.Symlink("/etc/hostname", tree+"/data/absolute"))
	image := diskOf(t, "vm.raw", guestVolume(t, "ext4", tree))
	for flag, want := range map[string]string{"--raw-links": "/etc/hostname", "--userspace": "../etc/hostname"} {
		dir := mountPoint(t)
		succeed(t, "browse", flag, image, dir)
		if got, err := os.Readlink(dir + "/part1/data/absolute"); got != want {
			t.Errorf("with %s the link is %q, %v, not %q", flag, got, err, want)
		}
	}
	if got := succeed(t, "cat", image, "part1/data/absolute", "/data/absolute").stdout; got != "web\nweb\n" {
		t.Errorf("cat gives %q", got)
	}
}

// diskOf returns a sparse raw disk with a GPT partition for each volume.
func diskOf(t testing.TB, name string, volumes ...string) string {
	t.Helper()
	var starts []int64
	end, script := int64(1), "label: gpt\n"
	for i, volume := range volumes {
		info, err := os.Stat(volume)
		noError(t, err)
		size := (info.Size() + mebibyte - 1) / mebibyte
		script += fmt.Sprintf("start=%dM, size=%dM, name=\"volume %d\"\n", end, size, i+1)
		starts, end = append(starts, end), end+size
	}
	disk := blankFile(t, name, (end+1)*mebibyte)
	sfdisk(t, disk, script)
	for i, volume := range volumes {
		testenv.Run(t, "dd", "if="+volume, "of="+disk, "bs=1M", fmt.Sprint("seek=", starts[i]), "conv=sparse,notrunc")
	}
	return disk
}
