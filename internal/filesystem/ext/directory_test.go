package ext

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// withNames has debugfs fill the folder "dir", and e2fsck index it.
func withNames(t testing.TB, mkfs string, names []string, prepare ...string) string {
	t.Helper()
	image := format(t, 8, "-t ext4 -b 1024 -N 1024 "+mkfs)
	commands := append([]string{"mkdir dir", "cd dir"}, prepare...)
	for _, name := range names {
		commands = append(commands, "write /dev/null "+name)
	}
	debugfs(t, image, commands...)
	index(t, image)
	return image
}

// index has e2fsck give each large folder an htree.
func index(t testing.TB, image string) {
	t.Helper()
	testenv.Tools(t, "e2fsck")
	const corrected = 1
	cmd := exec.Command("e2fsck", "-fyD", image)
	if out, err := cmd.CombinedOutput(); err != nil && cmd.ProcessState.ExitCode() != corrected {
		t.Fatalf("e2fsck: %v\n%s", err, out)
	}
}

func numbered(pattern string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf(pattern, strings.Repeat("x", i%70), i))
	}
	return names
}

// checkIndexed looks up names in "dir". None may read more than a path through its index.
func checkIndexed(t *testing.T, image string, names []string) filesystem.Inode {
	t.Helper()
	volume := &fscheck.Counter{Source: fscheck.Volume(t, image)}
	dir, err := fscheck.Find(fscheck.Open(t, Open, volume), "dir")
	must(t, err)
	for _, name := range names {
		volume.Reads = 0
		if _, err := dir.Lookup(name); err != nil || volume.Reads > 8 {
			t.Fatalf("%q, after %d reads: %v", name, volume.Reads, err)
		}
	}
	if _, err := dir.Lookup("absent"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent name: %v", err)
	}
	return dir
}

func TestEveryHash(t *testing.T) {
	skipIfShort(t)
	names := numbered("é%s\xff%d", 400)
	for _, hash := range []string{"legacy", "half_md4", "tea"} {
		for signedness, flags := range map[string]string{"signed": "1", "unsigned": "2"} {
			t.Run(hash+" "+signedness, func(t *testing.T) {
				checkIndexed(t, withNames(t, "", names, "ssv def_hash_version "+hash, "ssv flags "+flags), names)
			})
		}
	}
	t.Run("no seed", func(t *testing.T) { checkIndexed(t, withNames(t, "", names, "ssv hash_seed null"), names) })
}

// longName is so long that only three fit a block of 1 KiB.
func longName(i int) string { return fmt.Sprintf("%0250d", i) }

func TestNamesWithOneHashInTwoBlocks(t *testing.T) {
	// The first two share the hash 0x519705ac, the greatest of all, so one is left for a second block.
	names := []string{longName(95720), longName(101707), longName(22646), longName(64774)}
	image := withNames(t, "-E hash_seed=01234567-89ab-cdef-0123-456789abcdef", names, "ssv def_hash_version half_md4")
	root, err := checkIndexed(t, image, names).(*inode).indexBlock(0, rootTable)
	must(t, err)
	if hash := indexTable(root[rootTable:]).hash(1); hash != 0x519705ac|1 {
		t.Errorf("the second block starts at the hash %#x", hash)
	}
}

func TestIndexOfThreeLevels(t *testing.T) {
	skipIfShort(t)
	image := format(t, 64, "-t ext4 -b 1024 -O large_dir,^has_journal -E hash_seed=01234567-89ab-cdef-0123-456789abcdef")
	var names []string
	for i := range 30_000 {
		names = append(names, longName(i))
	}
	mount := fscheck.Mount(t, image, "ext4", "")
	must(t, os.WriteFile(mount.Dir+"/file", nil, 0o644))
	must(t, os.Mkdir(mount.Dir+"/dir", 0o755))
	for _, name := range names {
		must(t, os.Link(mount.Dir+"/file", mount.Dir+"/dir/"+name))
	}
	mount.Unmount()
	dir := checkIndexed(t, image, names[:1000])
	if root, err := dir.(*inode).indexBlock(0, rootTable); err != nil || root[rootLevels] != 2 {
		t.Errorf("the index does not have three levels: %v", err)
	}
	if entries, err := fscheck.Entries(dir); len(entries) != len(names) || err != nil {
		t.Errorf("%d of %d names are listed: %v", len(entries), len(names), err)
	}
}

func TestCasefoldedFolder(t *testing.T) {
	// Linux ignores a soft hyphen when it folds, and we do not.
	names := append(numbered("Straße-Ж%sÉ%d", 200), numbered("Plain%s%d", 200)...)
	image := withNames(t, "-O casefold", append(names, "Soft\u00adHyphen", "Raw\xffBytes"), "set_inode_field . flags 0x40080000")
	dir := checkIndexed(t, image, append(names, "STRASSE-жe\u03010", "pLAINX1"))
	for _, name := range []string{"Soft\u00adHyphen", "Raw\xffBytes"} {
		_, err := dir.Lookup(name)
		must(t, err)
	}
}

func TestDamagedFolder(t *testing.T) {
	names := numbered("%s%d", 300)
	image := withNames(t, "", names)
	for block, lost := range map[int]bool{0: false, 3: true} {
		dir, err := fscheck.Find(fscheck.Open(t, Open, flipped(t, image, blockOf(t, image, "dir", block)*1024+49)), "dir")
		must(t, err)
		entries, err := fscheck.Entries(dir)
		if !errors.Is(err, filesystem.ErrDamaged) || (len(entries) < len(names)) != lost || len(entries) < 250 {
			t.Errorf("without block %d, %d names are listed: %v", block, len(entries), err)
		}
		found := 0
		for _, name := range names {
			if _, err := dir.Lookup(name); err == nil {
				found++
			} else if !errors.Is(err, filesystem.ErrDamaged) {
				t.Errorf("%s: %v", name, err)
			}
		}
		if found != len(entries) {
			t.Errorf("without block %d, %d names are found but %d listed", block, found, len(entries))
		}
	}
}

// encrypt gives an empty folder a key that the kernel forgets on unmounting.
func encrypt(t *testing.T, path string) {
	dir, err := os.Open(path)
	must(t, err)
	defer func() { must(t, dir.Close()) }()
	ioctl := func(request uintptr, argument unsafe.Pointer) {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, dir.Fd(), request, uintptr(argument)); errno != 0 {
			t.Skipf("this kernel cannot encrypt: %v", errno)
		}
	}
	var key struct {
		unix.FscryptAddKeyArg
		raw [64]byte
	}
	key.Key_spec.Type, key.Raw_size = unix.FSCRYPT_KEY_SPEC_TYPE_IDENTIFIER, uint32(len(key.raw))
	ioctl(unix.FS_IOC_ADD_ENCRYPTION_KEY, unsafe.Pointer(&key))
	policy := unix.FscryptPolicyV2{
		Version: unix.FSCRYPT_POLICY_V2, Master_key_identifier: [16]byte(key.Key_spec.U[:]),
		Contents_encryption_mode: unix.FSCRYPT_MODE_AES_256_XTS, Filenames_encryption_mode: unix.FSCRYPT_MODE_AES_256_CTS,
	}
	ioctl(unix.FS_IOC_SET_ENCRYPTION_POLICY, unsafe.Pointer(&policy))
}

func TestEncryptedFolders(t *testing.T) {
	image := format(t, 16, "-t ext4 -b 4096 -O encrypt")
	mount := fscheck.Mount(t, image, "ext4", "")
	folders := map[string]int{"small": 3, "indexed": 250}
	for folder, count := range folders {
		dir := filepath.Join(mount.Dir, folder)
		must(t, os.Mkdir(dir, 0o755))
		encrypt(t, dir)
		must(t, os.Symlink("target", dir+"/link"))
		for i := range count {
			must(t, os.WriteFile(filepath.Join(dir, strings.Repeat("n", i+1)), []byte("secret"), 0o644))
		}
	}
	mount.Unmount()
	fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
	mount = fscheck.Mount(t, image, "ext4", "ro")
	for folder := range folders {
		entries, err := os.ReadDir(filepath.Join(mount.Dir, folder))
		must(t, err)
		for _, entry := range entries {
			_, err := fscheck.Find(fsys, folder+"/"+entry.Name())
			must(t, err)
		}
	}
	errs := fscheck.Walk(t, fsys)
	if len(errs) != 3+250+2 {
		t.Errorf("%d files and links cannot be read", len(errs))
	}
	for _, err := range errs {
		if !errors.Is(err, errors.ErrUnsupported) {
			t.Fatal(err)
		}
	}
}
