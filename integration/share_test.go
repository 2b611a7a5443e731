package integration

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func usedBytes(t *testing.T, dir string) int64 {
	t.Helper()
	testenv.Run(t, "sync", "--file-system", dir)
	var st unix.Statfs_t
	noError(t, unix.Statfs(dir, &st))
	return int64(st.Blocks-st.Bfree) * st.Frsize
}

func TestCopiesShareBlocksWhereTheHostCan(t *testing.T) {
	if testing.Short() {
		t.Skip("it mounts file systems")
	}
	const size = 16 * mebibyte
	content := testimg.Content(70, size)
	clear(content[2*mebibyte : 3*mebibyte])
	for _, fsType := range []string{"xfs", "btrfs"} {
		t.Run(fsType, func(t *testing.T) {
			host := fscheck.Mount(t, fscheck.Format(t, 400*mebibyte, "mkfs."+fsType, "-q"), fsType, "").Dir
			at := func(name string) string { return filepath.Join(host, name) }
			testimg.Convert(t, at("sparse.vmdk"), content, "vmdk", "")
			testimg.Convert(t, at("stream.vmdk"), content, "vmdk", "subformat=streamOptimized")
			testimg.Convert(t, at("unaligned.vhd"), content, "vpc", "force_size=on")
			// Its start can be shared, and then comes a compressed parent.
			qemuChild(t, at("stream.vmdk"), "child.vmdk", "write -P 7 0 1M", "write -P 8 5M 1M")

			before := usedBytes(t, host)
			succeed(t, "export", at("sparse.vmdk"), at("copy.raw"))
			succeed(t, "convert", "--type", "fixed", at("sparse.vmdk"), at("copy.vhdx"))
			if grew := usedBytes(t, host) - before; grew > size/4 {
				t.Errorf("two copies took %d bytes of the host", grew)
			}
			testenv.Run(t, "qemu-img", "compare", "-F", "raw", at("copy.vhdx"), at("copy.raw"))
			wantContent(t, at("copy.raw"), content)

			for image, format := range map[string]string{"sparse.vmdk": "vmdk", "stream.vmdk": "vmdk", "unaligned.vhd": "vpc", "child.vmdk": "vmdk"} {
				succeed(t, "export", at(image), at(image+".raw"))
				testenv.Run(t, "qemu-img", "compare", "-f", format, "-F", "raw", at(image), at(image+".raw"))
			}

			noError(t, os.Truncate(at("sparse.vmdk"), 4*mebibyte))
			if r := run(t, "export", at("sparse.vmdk"), at("cut.raw")); r.status != 1 {
				t.Errorf("the export of a cut-off image gave status %d", r.status)
			}
		})
	}
}
