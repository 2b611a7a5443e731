package guest_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/diskfuse/diskfuse/guest"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onlyVolume(t *testing.T, image string) fs.FS {
	t.Helper()
	d, err := imgfmt.Open(image, imgfmt.Options{Format: imgfmt.Raw})
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	files, err := guest.Open([]*imgfmt.Disk{d}, guest.Options{}).Volumes()[0].FS()
	must(t, err)
	return files
}

func TestEveryReaderIsAnFS(t *testing.T) {
	if testing.Short() {
		t.Skip("it makes six file systems")
	}
	names := []string{"top", "etc/empty", "etc/a long name with spaces.conf", "etc/deep/ünïcode and more"}
	tree := t.TempDir()
	for _, name := range names {
		must(t, os.MkdirAll(filepath.Join(tree, filepath.Dir(name)), 0o755))
		must(t, os.WriteFile(filepath.Join(tree, name), []byte(strings.Repeat(name, 9*(len(name)%9))), 0o644))
	}
	mounted := func(t *testing.T, image string, m *fscheck.Mounted) string {
		testenv.Run(t, "cp", "-r", tree+"/.", m.Dir)
		m.Unmount()
		return image
	}
	for name, format := range map[string]func(t *testing.T) string{
		"ext4":  func(t *testing.T) string { return fscheck.Format(t, 8<<20, "mkfs.ext4", "-q", "-d", tree) },
		"btrfs": func(t *testing.T) string { return fscheck.Format(t, 128<<20, "mkfs.btrfs", "-q", "-r", tree) },
		"xfs": func(t *testing.T) string {
			image := fscheck.Format(t, 300<<20, "mkfs.xfs", "-q")
			return mounted(t, image, fscheck.Mount(t, image, "xfs", ""))
		},
		"ntfs": func(t *testing.T) string {
			image := fscheck.Format(t, 8<<20, "mkntfs", "-FQq")
			return mounted(t, image, fscheck.Mount(t, image, "ntfs-3g", ""))
		},
		"exfat": func(t *testing.T) string {
			image := fscheck.Format(t, 8<<20, "mkfs.exfat")
			return mounted(t, image, fscheck.Mount(t, image, "exfat-fuse", ""))
		},
		"fat": func(t *testing.T) string {
			image := fscheck.Format(t, 8<<20, "mkfs.fat")
			testenv.Run(t, "env", "LC_ALL=C.UTF-8", "mcopy", "-s", "-i", image, tree+"/top", tree+"/etc", "::")
			return image
		},
	} {
		t.Run(name, func(t *testing.T) { must(t, fstest.TestFS(onlyVolume(t, format(t)), names...)) })
	}
}

func TestLinksStayInsideTheVolume(t *testing.T) {
	tree := t.TempDir()
	must(t, os.Mkdir(tree+"/etc", 0o755))
	must(t, os.WriteFile(tree+"/etc/passwd", []byte("the guest's"), 0o640))
	must(t, syscall.Mkfifo(tree+"/initctl", 0o600))
	must(t, os.Symlink("/etc/passwd", tree+"/absolute"))
	must(t, os.Symlink("../../../etc/passwd", tree+"/etc/climbing"))
	files := onlyVolume(t, fscheck.Format(t, 8<<20, "mkfs.ext4", "-q", "-d", tree))
	must(t, fstest.TestFS(files, "etc/passwd", "absolute"))
	for _, link := range []string{"absolute", "etc/climbing"} {
		if got, err := fs.ReadFile(files, link); string(got) != "the guest's" {
			t.Errorf("%s gives %q, %v", link, got, err)
		}
	}
	if target, err := fs.ReadLink(files, "absolute"); target != "/etc/passwd" {
		t.Errorf("the target is %q, %v", target, err)
	}
	if _, err := files.Open("etc/hostname"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gives %v", err)
	}
	info, err := fs.Stat(files, "absolute")
	must(t, err)
	if stat := info.Sys().(*guest.Stat); info.Mode() != 0o640 || stat.UID != uint32(os.Getuid()) || stat.Links != 1 {
		t.Errorf("the file is %v, %+v", info.Mode(), stat)
	}
}
