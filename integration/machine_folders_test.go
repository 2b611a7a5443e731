package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// Hyper-V 2008 keeps the children in a folder that is named after the machine's ID.
func TestChildrenInAFolderInsideSnapshots(t *testing.T) {
	const inner = "/Snapshots/6B1E0D52-7C4A-4F0B-9A55-0C7D3E2F8A11/"
	dir := fillTree(t, t.TempDir(), map[string]string{"Virtual Hard Disks/": "", inner[1:] + "memory.bin": "saved"})
	paths, contents := testimg.VHDXChain(t, dir+"/Virtual Hard Disks", 2*mebibyte, 512, 1)
	noError(t, os.Rename(paths[1], dir+inner+filepath.Base(paths[1])))
	wantHash(t, contents[1], dir)
}

func TestDiskThatIsOnlyNamedLikeAnIndex(t *testing.T) {
	dir, content := t.TempDir(), testimg.Content(1, mebibyte)
	for _, name := range []string{"web", "web-digest", "mail-digest", "old-ctk"} {
		testimg.Convert(t, dir+"/"+name+".vmdk", content, "vmdk", "subformat=monolithicSparse")
	}
	if m := mount(t, glob(t, dir, "*.vmdk")...); len(m.raws) != 4 {
		t.Errorf("four images gave %q", m.raws)
	}
	wantText(t, succeed(t, "check", dir).stderr, "taking mail-digest.vmdk, old-ctk.vmdk, web.vmdk\n")
}

func TestMissingDiskOfAnOVFIsNotItsNamesake(t *testing.T) {
	dir, content := fillTree(t, t.TempDir(), map[string]string{"vm.ovf": `<Envelope>
		<References><File id="1" href="data/disk.vmdk"/><File id="2" href="disk.vmdk"/><File id="3" href="old/other.vmdk"/></References>
		<DiskSection><Disk diskId="1" fileRef="1"/><Disk diskId="2" fileRef="2"/><Disk diskId="3" fileRef="3"/></DiskSection></Envelope>`,
	}), testimg.Content(1, mebibyte)
	for _, name := range []string{"/disk.vmdk", "/other.vmdk"} {
		testimg.Convert(t, dir+name, content, "vmdk", "subformat=streamOptimized")
	}
	wantExit(t, 1, []string{"hash", "--disk", "1", dir}, "may be another of its files")
	wantHash(t, content, "--disk", "2", dir)
	wantText(t, succeed(t, "hash", "--disk", "3", dir).stderr, "old/other.vmdk was found as")
}
