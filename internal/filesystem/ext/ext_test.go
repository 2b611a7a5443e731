package ext

import (
	"cmp"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is too heavy for -short")
	}
}

func format(t testing.TB, mebibytes int64, options string) string {
	t.Helper()
	return fscheck.Format(t, mebibytes<<20, "mke2fs", strings.Fields("-qF "+options)...)
}

// debugfs changes an image, and returns what the commands printed.
func debugfs(t testing.TB, image string, commands ...string) string {
	t.Helper()
	cmd := exec.Command("debugfs", "-w", "-f", "-", image)
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	return string(testenv.RunCmd(t, cmd))
}

func TestCorpus(t *testing.T) {
	skipIfShort(t)
	fscheck.Corpus(t, Open, "ext2", "ext3", "ext4")
}

func TestTreesThatTheKernelWrote(t *testing.T) {
	const noExtents = fscheck.Preallocation
	for i, c := range []struct {
		mkfs, prepare string
		mebibytes     int64
		tree          fscheck.Tree
	}{
		{mkfs: "-t ext4 -b 4096"},
		{mkfs: "-t ext2 -b 1024 -I 128", tree: fscheck.Tree{Without: noExtents}},
		{mkfs: "-t ext2 -I 128 -O none", prepare: "ssv rev_level 0\nssv first_ino 0\nssv inode_size 0", tree: fscheck.Tree{Without: noExtents}},
		{mkfs: "-t ext3 -b 2048", prepare: "ssv def_hash_version legacy", tree: fscheck.Tree{Without: noExtents}},
		{mkfs: "-t ext4 -b 1024 -O orphan_file,metadata_csum_seed,large_dir", tree: fscheck.Tree{LargeFolder: 2500, Fragments: 400}},
		{mkfs: "-t ext4 -O ^metadata_csum,^64bit,^flex_bg,^huge_file,uninit_bg", prepare: "ssv def_hash_version tea"},
		{mkfs: "-t ext4 -O ^metadata_csum,uninit_bg,^dir_index,^filetype -E desc_size=128"},
		{mkfs: "-t ext4 -b 1024 -g 256 -N 2048 -O meta_bg,^resize_inode,^flex_bg"},
		{mkfs: "-t ext4 -b 1024 -g 512 -N 1024 -O meta_bg,^resize_inode,^sparse_super"},
		{mkfs: "-t ext4 -b 1024 -g 512 -N 1024 -O meta_bg,^resize_inode,sparse_super2 -E desc_size=1024"},
		{mkfs: "-t ext4 -b 1024 -g 512 -N 1024 -O meta_bg,^resize_inode -E desc_size=1024"},
		{mkfs: "-t ext4 -b 1024 -C 4096 -O bigalloc,meta_bg,^resize_inode"},
		{mkfs: "-t ext4 -b 4096 -C 65536 -N 2048 -O bigalloc", mebibytes: 256},
		{mkfs: "-t ext4 -O inline_data"},
		{mkfs: "-t ext4 -b 4096 -I 1024 -O inline_data,^has_journal"},
		{mkfs: "-t ext4 -b 4096 -O ea_inode", tree: fscheck.Tree{MaxXattrBytes: 65536}},
		{mkfs: "-t ext4 -b 1024 -O ea_inode,^metadata_csum", tree: fscheck.Tree{MaxXattrBytes: 9000}},
	} {
		if testing.Short() && i > 0 {
			break
		}
		t.Run(c.mkfs, func(t *testing.T) {
			image := format(t, cmp.Or(c.mebibytes, 64), c.mkfs)
			debugfs(t, image, c.prepare)
			mount := fscheck.Mount(t, image, "ext4", "")
			c.tree.Seed = uint64(i)
			fscheck.WriteTree(t, mount.Dir, c.tree)
			mount.Unmount()
			fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
			if summary := fsys.Summary(); summary.Journal != "" || summary.Warnings != nil {
				t.Errorf("a clean volume has the summary %+v", summary)
			}
			fscheck.Compare(t, fsys, fscheck.Mount(t, image, "ext4", "ro").Dir, 0)
		})
	}
}

// No kernel with small pages writes these, so mke2fs copies a tree.
func TestLargestBlocks(t *testing.T) {
	skipIfShort(t)
	tree := t.TempDir()
	must(t, os.Mkdir(tree+"/lost+found", 0o700))
	fscheck.WriteTree(t, tree, fscheck.Tree{
		Entries: 60, LargeFolder: 1200, Without: fscheck.Devices | fscheck.Owners | fscheck.Xattrs | fscheck.ACLs | fscheck.Holes,
	})
	for _, options := range []string{"-t ext2", "-t ext4 -O ^has_journal"} {
		image := format(t, 64, "-b 65536 -N 2048 -d "+tree+" "+options)
		index(t, image)
		fscheck.Compare(t, fscheck.Open(t, Open, fscheck.Volume(t, image)), tree, ^(fscheck.Permissions | fscheck.LinkCount))
	}
}

func TestAdjacentExtentsAreOneRun(t *testing.T) {
	image := format(t, 8, "-t ext4 -b 1024")
	debugfs(t, image, "write /dev/null file", "set_inode_field file size 30720", "extent_open file",
		"insert_node 0 10 5000", "insert_node --after 10 10 5010", "insert_node --after --uninit 20 10 5020", "extent_close")
	file, err := fscheck.Find(fscheck.Open(t, Open, fscheck.Volume(t, image)), "file")
	must(t, err)
	content, err := file.Content()
	must(t, err)
	if run, err := content.Map(100, 30_000); run.Offset != 5000*1024+100 || run.Length != 20*1024-100 || err != nil {
		t.Errorf("the written part is %d bytes at %d: %v", run.Length, run.Offset, err)
	}
	if run, err := content.Map(20*1024, 1024); run.From != nil || err != nil {
		t.Errorf("the unwritten part is no hole: %v", err)
	}
}
