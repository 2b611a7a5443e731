package xfs

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// layout is a way to make and mount a file system.
type layout struct {
	name, mkfs, mount string
	bytes             int64
	// incompat is features that are newer than the oldest mkfs.xfs that the tests run with.
	incompat uint32
	// optional says that mkfs.xfs or the kernel may be too old for the features, or be built without them.
	optional bool
}

var layouts = []layout{
	{name: "default"},
	{name: "rhel7", mkfs: "-m reflink=0,finobt=0,bigtime=0,inobtcount=0 -i sparse=0", mount: "logbufs=2"},
	{name: "small-blocks", mkfs: "-b size=1024 -m rmapbt=1", mount: "logbsize=256k"},
	{name: "split-directory-blocks", mkfs: "-b size=1024 -n size=16384 -i nrext64=1"},
	{name: "large-inodes", mkfs: "-i size=2048 -n size=65536 -s size=4096", mount: "logbsize=64k"},
	{name: "striped", mkfs: "-d su=64k,sw=3 -l su=128k -i size=1024", mount: "logbsize=128k"},
	{name: "wide-inode-numbers", mkfs: "-d agcount=5 -l size=20m", bytes: 3 << 40},
	{name: "parent-pointers", mkfs: "-i nrext64=1", incompat: incompatParentPointers | incompatExchangeRange, optional: true},
	{name: "metadata-directory", mkfs: "-m metadir=1 -n parent=1 -i exchange=1", optional: true},
	{name: "large-blocks", mkfs: "-b size=16384", optional: true},
	{name: "caseless", mkfs: "-n version=ci", optional: true},
	{name: "v4", mkfs: "-m crc=0", mount: "logbsize=256k", optional: true},
	{name: "v4-oldest", mkfs: "-m crc=0 -b size=512 -n ftype=0 -l version=1,lazy-count=0 -i attr=1,projid32bit=0", optional: true},
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// format makes a file system that is smaller than mkfs.xfs supports, so that its log soon wraps.
func (l layout) format(t *testing.T) string {
	t.Helper()
	testenv.Root(t)
	options := strings.Fields("-q --unsupported " + l.mkfs)
	if l.optional {
		if out, _ := exec.Command("mkfs.xfs", options...).CombinedOutput(); strings.Contains(string(out), "unknown option") {
			t.Skip("this mkfs.xfs does not make it")
		}
	}
	image := fscheck.Format(t, cmp.Or(l.bytes, 250<<20), "mkfs.xfs", options...)
	if l.incompat != 0 {
		editSuperblock(t, image, func(sb []byte) { be.PutUint32(sb[sbIncompatAt:], be.Uint32(sb[sbIncompatAt:])|l.incompat) })
	}
	if l.optional {
		dir := t.TempDir()
		if out, err := exec.Command("mount", "-o", "loop,ro,nouuid", image, dir).CombinedOutput(); err != nil {
			t.Skipf("this kernel does not mount it: %s", out)
		}
		must(t, unix.Unmount(dir, unix.MNT_DETACH))
		return fscheck.Copy(t, image) // which no loop device holds any more
	}
	return image
}

func editSuperblock(t *testing.T, image string, edit func([]byte)) {
	t.Helper()
	editImage(t, image, 0, sectorBytes, func(sb []byte) {
		edit(sb)
		le.PutUint32(sb[sbChecksumAt:], checksum(sb, sbChecksumAt))
	})
}

func editImage(t *testing.T, image string, off, length int64, edit func([]byte)) {
	t.Helper()
	file, err := os.OpenFile(image, os.O_RDWR, 0)
	must(t, err)
	defer func() { must(t, file.Close()) }()
	b := make([]byte, length)
	_, err = file.ReadAt(b, off)
	must(t, err)
	edit(b)
	_, err = file.WriteAt(b, off)
	must(t, err)
}

func (l layout) mountImage(t *testing.T, image string) *fscheck.Mounted {
	t.Helper()
	return fscheck.Mount(t, image, "xfs", "nouuid,"+l.mount)
}

func eachLayout(t *testing.T, test func(t *testing.T, l layout, seed uint64)) {
	for i, l := range layouts {
		if i == 0 || !testing.Short() {
			t.Run(l.name, func(t *testing.T) { test(t, l, uint64(i)*100) })
		}
	}
}

func openImage(t *testing.T, image string) *fileSystem {
	t.Helper()
	return fscheck.Open(t, Open, fscheck.Volume(t, image)).(*fileSystem)
}

// compareWithKernel compares an image with a copy whose log the kernel has replayed.
func compareWithKernel(t *testing.T, image string, ignore fscheck.Field) *fileSystem {
	t.Helper()
	fsys := openImage(t, image)
	mount := fscheck.Mount(t, fscheck.Copy(t, image), "xfs", "nouuid,noatime")
	defer mount.Unmount()
	must(t, unix.Mount("", mount.Dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	fscheck.Compare(t, fsys, mount.Dir, ignore)
	return fsys
}

func wantJournal(t *testing.T, fsys filesystem.FileSystem, want filesystem.Journal, warning string) {
	t.Helper()
	got := fsys.Summary()
	if all := strings.Join(got.Warnings, "\n"); got.Journal != want || !strings.Contains(all, warning) || warning == "" && all != "" {
		t.Errorf("the journal is %q with the warnings %q; want %q with %q", got.Journal, all, want, warning)
	}
}

func smallTree(seed uint64) fscheck.Tree {
	return fscheck.Tree{Seed: seed, Entries: 80, LargeFolder: 150, Fragments: 40, MaxXattrBytes: 64 << 10}
}

func xfsIO(t *testing.T, path string, commands ...string) {
	t.Helper()
	cmd := exec.Command("xfs_io", "-x", "-f", path)
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	testenv.RunCmd(t, cmd)
}

// writeFragments gives a file count extents, each of one block or more.
func writeFragments(t *testing.T, path string, count int, strideBytes int64) {
	t.Helper()
	file, err := os.Create(path)
	must(t, err)
	for i := range int64(count) {
		_, err := file.WriteAt(fmt.Appendf(nil, "%s %d", filepath.Base(path), i), i*strideBytes)
		must(t, err)
	}
	must(t, file.Sync())
	must(t, file.Close())
}

// link gives a file more names, which is the cheapest way to grow a directory.
func link(t *testing.T, dir string, count int, name func(int) string) {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o755))
	must(t, os.WriteFile(filepath.Join(dir, name(0)), nil, 0o644))
	for i := 1; i < count; i++ {
		must(t, os.Link(filepath.Join(dir, name(0)), filepath.Join(dir, name(i))))
	}
}

// collidingName returns names that all have one hash. The lowest bit of a byte counts
// for as much as the highest bit of the next.
func collidingName(n int) string {
	var name []byte
	for bit := range 12 {
		name = append(name, [2]string{"00", "1\xb0"}[n>>bit&1]...)
	}
	return string(name)
}

func TestCorpus(t *testing.T) {
	if testing.Short() {
		t.Skip("unpacks large images")
	}
	fscheck.Corpus(t, Open, "xfs")
}

// Each layout is compared after an unmount, and after a power cut that follows more changes.
func TestTreesMatchTheKernel(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout, seed uint64) {
		image := l.format(t)
		mount := l.mountImage(t, image)
		fscheck.WriteTree(t, mount.Dir, smallTree(seed))
		mount.Unmount()
		wantJournal(t, compareWithKernel(t, image, 0), filesystem.JournalClean, "")

		mount = l.mountImage(t, image)
		churn(t, mount.Dir, seed+1)
		mount.PowerCut(seed%200 == 0)
		wantJournal(t, compareWithKernel(t, image, 0), filesystem.JournalReplayed, "")
	})
}

// churn frees metadata that is on the volume and in the log, and uses its space again.
func churn(t *testing.T, dir string, seed uint64) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	doomed := filepath.Join(dir, "doomed")
	must(t, os.Mkdir(doomed, 0o755))
	fscheck.WriteTree(t, doomed, smallTree(seed))
	syncFS(t, dir)
	must(t, os.RemoveAll(doomed))
	for i := 0; i < len(entries); i += 2 {
		must(t, os.RemoveAll(filepath.Join(dir, entries[i].Name())))
	}
	syncFS(t, dir)
	fscheck.WriteTree(t, dir, smallTree(seed+1))
	syncFS(t, dir)
	link(t, filepath.Join(dir, fmt.Sprint("unsynced", seed)), 50, collidingName)
}

// syncFS puts data in place and changes in the log. It writes no metadata back.
func syncFS(t *testing.T, dir string) {
	t.Helper()
	file, err := os.Open(dir)
	must(t, err)
	must(t, unix.Syncfs(int(file.Fd())))
	must(t, file.Close())
}

func TestDeepTreesMatchTheKernel(t *testing.T) {
	if testing.Short() {
		t.Skip("writes thousands of extents and names")
	}
	l := layout{mkfs: "-b size=1024"}
	image := l.format(t)
	mount := l.mountImage(t, image)
	at := func(name string) string { return filepath.Join(mount.Dir, name) }
	writeFragments(t, at("fragments"), 1500, 8192)
	xfsIO(t, at("clone"), "reflink -q "+at("fragments"), "pwrite -q 100k 30k", "fpunch 1m 2m", "fcollapse 4m 64k")
	xfsIO(t, at("vast"), "pwrite -q 7e 100")
	link(t, at("colliding"), 1100, collidingName)
	long := func(i int) string { return fmt.Sprintf("%0200d", i) }
	link(t, at("emptied"), 700, long)
	for i := 20; i < 650; i++ {
		must(t, os.Remove(filepath.Join(at("emptied"), long(i))))
	}
	for i := range 600 {
		must(t, unix.Setxattr(at("vast"), "user."+collidingName(i), []byte(strings.Repeat("v", 400+i%2*900)), 0))
	}
	must(t, unix.Setxattr(at("clone"), "user.largest", []byte(strings.Repeat("0123456789abcdef", maxValueBytes/16)), 0))
	must(t, os.Symlink(strings.Repeat("x", maxTargetBytes-1), at("longest")))
	syncFS(t, mount.Dir)
	mount.PowerCut(true)
	fsys := compareWithKernel(t, image, 0)
	wantJournal(t, fsys, filesystem.JournalReplayed, "")

	data, err := find(t, fsys, "fragments").dataFork()
	must(t, err)
	attributes, err := find(t, fsys, "vast").attributeFork()
	must(t, err)
	if data.format != formatTree || rootNode(data.area).level < 2 {
		t.Error("the file's tree of extents has no inner node")
	}
	root, err := attributes.block(fsys.attributeTrees, attributeTreeClass, 0, fsys.blockBytes)
	if must(t, err); !fsys.is(hashTreeNode, root) {
		t.Error("the attributes fit in one leaf")
	}
}

func find(t testing.TB, fsys filesystem.FileSystem, path string) *inode {
	t.Helper()
	in, err := fscheck.Find(fsys, path)
	must(t, err)
	return in.(*inode)
}

func TestChangedUUID(t *testing.T) {
	var l layout
	image := l.format(t)
	testenv.Run(t, "xfs_admin", "-U", "generate", image)
	wantJournal(t, openImage(t, image), filesystem.JournalClean, "")
	mount := l.mountImage(t, image)
	link(t, filepath.Join(mount.Dir, "names"), 200, collidingName)
	mount.PowerCut(true)
	wantJournal(t, compareWithKernel(t, image, 0), filesystem.JournalReplayed, "")
}
