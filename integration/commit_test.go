package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestARehearsedRepairIsKept(t *testing.T) {
	for base, overlay := range map[string]string{"vm.vmdk": "fix.vmdk", "vm.vhd": "fix.vhd", "vm.vhdx": "fix.avhdx"} {
		t.Run(base, func(t *testing.T) {
			dir := t.TempDir()
			raw, base, overlay := filepath.Join(dir, "vm.raw"), filepath.Join(dir, base), filepath.Join(dir, overlay)
			content := testimg.Content(7, 2*mebibyte)
			writeFile(t, raw, content)
			succeed(t, "convert", raw, base)
			m := mount(t, "--overlay", overlay, base)
			f := openUntilEnd(t, m.raw, os.O_RDWR)
			_, err := f.WriteAt([]byte("mended"), 1000)
			noError(t, err)
			noError(t, f.Close())
			copy(content[1000:], "mended")
			wantText(t, run(t, "commit", overlay).stderr, "in use")
			m.unmount(t)

			stream := filepath.Join(dir, "stream.vmdk")
			succeed(t, "convert", "--type", "streamOptimized", overlay, stream)
			testimg.WantSame(t, "the copy", qemuReads(t, stream), content)
			wantText(t, run(t, "convert", overlay, stream).stderr, "never overwritten")

			wantText(t, succeed(t, "commit", overlay).stdout, base+" now holds the disk", overlay+" can be deleted")
			noError(t, os.Remove(overlay))
			testimg.WantSame(t, "the parent", qemuReads(t, base), content)
		})
	}
}

func TestConvertAndCommitShowProgress(t *testing.T) {
	image, _ := smallDisk(t)
	dir := t.TempDir()
	shown, _ := onTerminal(t, "convert", "--type", "fixed", image, filepath.Join(dir, "new.vhd"))
	wantText(t, shown, "converting", "Azure")
	mount(t, "--overlay", filepath.Join(dir, "fix.vmdk"), image).unmount(t)
	shown, _ = onTerminal(t, "commit", filepath.Join(dir, "fix.vmdk"))
	wantText(t, shown, "committing", "now holds the disk")
}
