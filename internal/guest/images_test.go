package guest

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Every test guest holds this one file, owned by root with mode 0600.
const secretName = "private/Secret ü.bin"

var secret = func() []byte {
	data := make([]byte, 700_001)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	return data
}()

func writeSecret(t *testing.T, root string) {
	t.Helper()
	file := filepath.Join(root, secretName)
	check(t, os.Mkdir(filepath.Dir(file), 0o700))
	check(t, os.WriteFile(file, secret, 0o600))
}

func (r *rig) expectSecret(dir string) {
	r.Helper()
	if got := r.run("cat", filepath.Join(dir, secretName)); got != string(secret) {
		r.Fatalf("%s: wrong content, %d bytes with hash %x", dir, len(got), sha256.Sum256([]byte(got)))
	}
	if got := r.run("ls", filepath.Join(dir, "private")); got != filepath.Base(secretName)+"\n" {
		r.Fatalf("%s: listing is %q", dir, got)
	}
}

func format(t *testing.T, mebibytes int, mkfs ...string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "guest.img")
	testenv.Run(t, "truncate", "-s", fmt.Sprint(mebibytes, "M"), image)
	testenv.Run(t, mkfs[0], append(mkfs[1:], image)...)
	return image
}

// edit mounts image for writing while change runs.
func edit(t *testing.T, image, fsType string, change func(root string)) {
	t.Helper()
	root := t.TempDir()
	testenv.Run(t, "mount", "-t", fsType, "-o", "loop", image, root)
	defer testenv.Run(t, "umount", root)
	change(root)
}

// crashed returns a copy of image taken while it was mounted and had been written to.
func crashed(t *testing.T, image, fsType string) string {
	t.Helper()
	edit(t, image, fsType, func(root string) { writeSecret(t, root) })
	edit(t, image, fsType, func(root string) {
		late := filepath.Join(root, "late")
		check(t, os.WriteFile(late, []byte("late"), 0o644))
		testenv.Run(t, "sync", late)
		testenv.Run(t, "cp", "--sparse=always", image, image+".crashed")
	})
	return image + ".crashed"
}

// expectSays has an outside tool confirm that an image is as unclean as intended.
func expectSays(t *testing.T, want bool, text string, command ...string) {
	t.Helper()
	testenv.Tools(t, command[0])
	out, _ := exec.Command(command[0], command[1:]...).CombinedOutput()
	if strings.Contains(string(out), text) != want || len(out) == 0 {
		t.Fatalf("%s: contains %q should be %v:\n%s", command, text, want, out)
	}
}

func makeImage(t *testing.T, fsType string) (image string) {
	t.Helper()
	testenv.Root(t)
	testenv.FUSE(t)
	switch fsType {
	case "ext2":
		image = format(t, 8, "mkfs.ext2", "-q")
		edit(t, image, fsType, func(root string) { writeSecret(t, root) })
	case "ext3", "ext4":
		image = crashed(t, format(t, 16, "mkfs."+fsType, "-q"), fsType)
		expectSays(t, true, "needs_recovery", "dumpe2fs", "-h", image)
	case "xfs":
		image = crashed(t, format(t, 300, "mkfs.xfs", "-q"), fsType)
		expectSays(t, true, "<DIRTY>", "xfs_logprint", "-t", image)
	case "btrfs":
		image = crashed(t, format(t, 120, "mkfs.btrfs", "-q"), fsType)
		expectSays(t, false, "log_root\t\t0\n", "btrfs", "inspect-internal", "dump-super", image)
	case "ntfs":
		testenv.Tools(t, "ntfs-3g")
		image = format(t, 16, "mkntfs", "-FQq")
		edit(t, image, "ntfs-3g", func(root string) { writeSecret(t, root) })
		testenv.Run(t, "ntfsfix", image) // sets the dirty flag
		hibernation := filepath.Join(t.TempDir(), "hiberfil.sys")
		check(t, os.WriteFile(hibernation, bytes.Repeat([]byte("hibr"), 2048), 0o644))
		testenv.Run(t, "ntfscp", "-f", image, hibernation, "hiberfil.sys")
		expectSays(t, true, "hibernated", "ntfs-3g.probe", "--readwrite", image)
	case "exfat":
		testenv.Tools(t, "mount.exfat-fuse")
		image = format(t, 16, "mkfs.exfat")
		edit(t, image, "exfat-fuse", func(root string) { writeSecret(t, root) })
	case "vfat":
		image = format(t, 40, "mkfs.fat", "-F", "16", "-s", "16")
		tree := t.TempDir()
		writeSecret(t, tree)
		t.Setenv("LC_ALL", "C.UTF-8")
		testenv.Run(t, "mcopy", "-s", "-i", image, filepath.Join(tree, "private"), "::")
	}
	return image
}
