package btrfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

func TestCorpus(t *testing.T) { fscheck.Corpus(t, Open, "btrfs") }

func compareWithKernel(t *testing.T, image string, ignore fscheck.Field) *fileSystem {
	t.Helper()
	fsys := open(t, image)
	if summary := fsys.Summary(); summary.Journal != filesystem.JournalClean || len(summary.Warnings) > 0 {
		t.Errorf("a sound volume has the summary %+v", summary)
	}
	fscheck.Compare(t, fsys, fscheck.Mount(t, image, "btrfs", "ro").Dir, ignore)
	return fsys
}

func TestTreesThatTheKernelWrote(t *testing.T) {
	for i, c := range []struct{ mkfs, mount string }{
		{"", "compress=zstd:1"},
		{"", ""},
		{"--csum xxhash --nodesize 4096 -O ^no-holes", "compress-force=lzo"},
		{"--csum sha256 --nodesize 65536 -d dup", "compress-force=zlib,max_inline=4095"},
		{"--csum blake2 -m single -O ^extref,^skinny-metadata -R ^free-space-tree", "max_inline=0,nospace_cache"},
		{"--mixed", "nodatasum"},
		{"-d dup -R quota", "nodatacow"},
	} {
		t.Run(c.mkfs+" "+c.mount, func(t *testing.T) {
			if testing.Short() && i > 0 {
				t.Skip("slow")
			}
			image := format(t, c.mkfs)
			mount := fscheck.Mount(t, image, "btrfs", c.mount)
			fscheck.WriteTree(t, mount.Dir, fscheck.Tree{Seed: uint64(i), MaxXattrBytes: 2000})
			mount.Unmount()
			compareWithKernel(t, image, 0)
		})
	}
}

// A kernel mounts few sector sizes, so these are compared with the folder that mkfs copied.
func TestSectorSizes(t *testing.T) {
	source := t.TempDir()
	for i, size := range []int{0, 1, 3000, 4096, 70_000, 1<<20 + 5} {
		must(t, os.WriteFile(filepath.Join(source, fmt.Sprint("file", size)), noise(byte(i), size), 0o644))
	}
	must(t, os.Symlink("file1", filepath.Join(source, "link")))
	for _, size := range []int{4096, 16384, 65536} {
		image := format(t, fmt.Sprintf("--sectorsize %d --nodesize %[1]d --rootdir %s", size, source))
		fscheck.Compare(t, open(t, image), source, ^fscheck.Field(0))
	}
}

func TestSharedExtents(t *testing.T) {
	for _, compress := range []string{"compress=no", "compress=lzo"} {
		compareWithKernel(t, written(t, "", compress, `
			seq 100000 > a; sync a
			cp --reflink=always a b
			printf changed | dd of=b bs=1 seek=50001 conv=notrunc
			xfs_io -fc 'reflink a 8k 64k 200k' -c 'reflink a 300k 0 4k' c
			seq 500 > inline; sync inline; truncate -s 700 inline; sync inline; truncate -s 9000 inline
			fallocate -l 1M unwritten; dd if=a of=unwritten bs=4k seek=9 count=3 conv=notrunc`), 0)
	}
}

func TestNamesThatShareAHash(t *testing.T) {
	names := make(map[uint64]string)
	var a, b string
	for i := uint64(0); a == ""; i++ {
		b = fmt.Sprintf("user.%x", i*0x9e3779b97f4a7c15)
		a, names[nameHash(b)] = names[nameHash(b)], b
	}
	fsys := compareWithKernel(t, written(t, "", "", fmt.Sprintf(`
		echo 1 > %[1]s; echo 2 > %[2]s; mkdir one; touch one/%[1]s
		setfattr -n %[1]s -v 1 one; setfattr -n %[2]s -v 2 one`, a, b)), 0)
	if _, err := fscheck.Find(fsys, "one/"+b); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent name with the hash of another gives %v", err)
	}
}

func TestSubvolumes(t *testing.T) {
	image := written(t, "", "", `
		btrfs subvolume create root; btrfs subvolume create root/home; btrfs subvolume create root/var
		echo old > root/file; echo mine > root/home/file
		mkdir snapshots; btrfs subvolume snapshot -r root snapshots/1
		btrfs subvolume snapshot root gone; btrfs subvolume delete gone
		echo new > root/file; mv root/var root/renamed
		btrfs subvolume set-default root`)
	const root, home, gone = 256, 257, 260
	fsys := open(t, image)
	wantFile(t, fsys, "file", []byte("new\n"))
	wantFile(t, fsys, "home/file", []byte("mine\n"))
	if id, err := fsys.Subvolume(home); err != nil || id != rootFolder(home) || fsys.Root() != rootFolder(root) {
		t.Errorf("the root is %v, and home is %v: %v", fsys.Root(), id, err)
	}
	for _, number := range []uint64{0, checksumTree, gone, 1000} {
		if _, err := fsys.Subvolume(number); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("subvolume %d gives %v", number, err)
		}
	}
	// The kernel makes up the times of a snapshot's empty folders.
	const times = fscheck.AccessTime | fscheck.ModifyTime | fscheck.ChangeTime | fscheck.BirthTime
	top := fscheck.Mount(t, image, "btrfs", "ro,subvolid=5").Dir
	fscheck.CompareFrom(t, fsys, fsys.TopLevel(), top, times)
	fscheck.Compare(t, fsys, filepath.Join(top, "root"), 0)

	snapshot, err := fsys.Inode(rootFolder(gone - 1))
	must(t, err)
	entries, err := fscheck.Entries(snapshot)
	if err != nil || len(entries) != 3 || entries[0].ID.Number != placeholderInode || entries[0].ID == entries[1].ID {
		t.Errorf("the snapshot's two empty folders should have an ID each: %v, %v", entries, err)
	}
}

func TestChangedUUID(t *testing.T) {
	image := written(t, "", "", "echo text > file")
	shell(t, filepath.Dir(image), "btrfstune -m "+filepath.Base(image))
	wantFile(t, open(t, image), "file", []byte("text\n"))
}

func TestFeatures(t *testing.T) {
	volume := fscheck.Volume(t, format(t, ""))
	const compatibleWhenReadOnly, blockGroupTree = 180, 1 << 3
	for _, c := range []struct {
		field   int
		bit     uint64
		refusal string
	}{
		{compatibleWhenReadOnly, blockGroupTree | 1<<40, ""},
		{superIncompatible, featureSimpleQuota, ""},
		{superIncompatible, 1 << 12, "zoned"},
		{superIncompatible, 1 << 13, "extent-tree-v2"},
		{superIncompatible, 1 << 14, "raid-stripe-tree"},
		{superIncompatible, 1 << 40, "0x10000000000"},
		{superFlags, flagChangingFSID, "btrfstune"},
	} {
		_, err := Open(edited(t, volume, superblockOffsets[0], func(b []byte) {
			le.PutUint64(b[c.field:], le.Uint64(b[c.field:])|c.bit)
			reseal(b)
		}), fscheck.Env())
		if c.refusal == "" {
			must(t, err)
		} else if wantError(t, err, c.refusal); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%v is not an ErrUnsupported", err)
		}
	}
}
