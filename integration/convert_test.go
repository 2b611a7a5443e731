package integration

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// wantConverted converts to a new image of a name, and has qemu read that.
func wantConverted(t *testing.T, name string, want []byte, args ...string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	succeed(t, slices.Concat([]string{"convert"}, args, []string{path})...)
	testimg.WantSame(t, name, qemuReads(t, path), want)
}

// wantNotConverted requires a refusal that leaves no file.
func wantNotConverted(t *testing.T, status int, message string, args ...string) {
	t.Helper()
	dir := t.TempDir()
	wantExit(t, status, slices.Concat([]string{"convert"}, args, []string{filepath.Join(dir, "new.vhdx")}), message)
	wantListing(t, dir, "")
}

func TestConvertTakesASnapshotAndAPartition(t *testing.T) {
	before := testimg.Content(24, 2*mebibyte+512)
	base := qemuImage(t, "web.vmdk", inPartition(t, before), "")
	top := qemuChild(t, base, "web-000001.vmdk", "write -P 1 1M 100k")
	after := slices.Concat(bytes.Repeat([]byte{1}, 100<<10), before[100<<10:])

	wantConverted(t, "then.vhdx", qemuReads(t, base), "--snapshot", "web", top)
	wantConverted(t, "part.vhd", after, "--volume", "part1", top)
	wantConverted(t, "part-then.vmdk", before, "--snapshot", "web", "--volume", "part1", "--type", "streamOptimized", top)
	wantNotConverted(t, 1, `no snapshot "other"`, "--snapshot", "other", top)
	wantNotConverted(t, 1, `no volume "part2"`, "--volume", "part2", top)
}

func TestConvertJoinsAVolumeFromTwoDisks(t *testing.T) {
	pvs := lvmOn(t, []int64{4 * mebibyte, 4 * mebibyte}, "vgcreate -s 1M vg0 $0 $1", "lvcreate -an -Zn -n root -l 2 vg0 $0:0-0 $1:0-0")
	root := testimg.Content(25, 2*mebibyte)
	for i, pv := range pvs { // the extents start 1 MiB into each
		copy(pv[mebibyte:], root[i*mebibyte:][:mebibyte])
	}
	first, second := qemuImage(t, "a.vmdk", inPartition(t, pvs[0]), ""), qemuImage(t, "b.vhd", pvs[1], "")

	wantConverted(t, "root.vhdx", root, "--volume", "vg0-root", "--with", second, first)
	wantNotConverted(t, 1, "vg0-root", "--volume", "vg0-root", first)
}

func TestConvertDecryptsOnlyWithAKey(t *testing.T) {
	plain := testimg.Content(26, mebibyte)
	locked := testimg.LUKS2(t, plain, passphrase)
	image := qemuImage(t, "vm.vmdk", inPartition(t, locked), "")
	key := fileWith(t, "key", []byte(passphrase))

	wantConverted(t, "plain.vmdk", plain, "--volume", "part1", "--key-file", key, image)
	wantConverted(t, "locked.vmdk", locked, "--volume", "part1", image)
	wantNotConverted(t, 1, "no key that was given opens it", "--volume", "part1", "--key-file", fileWith(t, "key", []byte("wrong")), image)
	wantNotConverted(t, 2, "--key-file goes with --volume", "--key-file", key, image)
}
