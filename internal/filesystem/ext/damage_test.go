package ext

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// numberAfter returns the number that follows a marker in what debugfs prints.
func numberAfter(t testing.TB, image, command, marker string) int64 {
	t.Helper()
	out := string(testenv.Run(t, "debugfs", "-R", command, image))
	_, rest, _ := strings.Cut(out, marker)
	rest = strings.TrimSpace(rest) + " "
	number, err := strconv.ParseInt(rest[:strings.IndexAny(rest, " ,\t\n")], 0, 64)
	if err != nil {
		t.Fatalf("%s: no number after %q in %s", command, marker, out)
	}
	return number
}

func blockOf(t testing.TB, image, path string, logical int) int64 {
	t.Helper()
	return numberAfter(t, image, fmt.Sprint("bmap ", path, " ", logical), "")
}

// flipped returns an image with one bit changed.
func flipped(t testing.TB, image string, off int64) rangemap.Source {
	t.Helper()
	volume, b := fscheck.Volume(t, image), make([]byte, 1)
	must(t, rangemap.ReadFull(volume, b, off))
	b[0] ^= 1
	return rangemap.Patch(volume, 1, map[int64]rangemap.Run{off: rangemap.At(bytes.NewReader(b), 0, 1)})
}

// smallImage has one of each structure, in blocks of 1 KiB.
func smallImage(t testing.TB, mkfs string) string {
	t.Helper()
	dir := t.TempDir()
	file, err := os.Create(dir + "/sparse")
	must(t, err)
	for _, block := range []int64{0, 2, 4, 6, 8, 20, 300, 70_000} {
		_, err := file.WriteAt([]byte("data"), block*1024)
		must(t, err)
	}
	must(t, file.Close())
	must(t, os.WriteFile(dir+"/value", bytes.Repeat([]byte("v"), 300), 0o644))
	must(t, os.WriteFile(dir+"/acl", filesystem.EncodeACL([]filesystem.ACLEntry{{Tag: 1}, {Tag: 2, ID: 7}, {Tag: 4}, {Tag: 16}, {Tag: 32}}), 0o644))
	return withNames(t, mkfs, numbered("%s%d", 45), "cd /", "write "+dir+"/sparse sparse", "write "+dir+"/acl small",
		"ea_set -f "+dir+"/value sparse user.large", "ea_set -f "+dir+"/acl sparse system.posix_acl_access",
		"mkdir few", "symlink few/short target", "symlink few/long "+strings.Repeat("t", 200), "mknod null c 1 3", "cd dir")
}

func TestChecksumsAreVerified(t *testing.T) {
	image := smallImage(t, "")
	if errs := fscheck.Walk(t, fscheck.Open(t, Open, fscheck.Volume(t, image))); errs != nil {
		t.Fatal(errs)
	}
	const descriptorFreeBlocks = 2048 + 12
	for name, volume := range map[string]rangemap.Source{
		"descriptor":     flipped(t, image, descriptorFreeBlocks),
		"gdt_csum":       flipped(t, smallImage(t, "-O ^metadata_csum,uninit_bg"), descriptorFreeBlocks),
		"inode":          flipped(t, image, numberAfter(t, image, "imap sparse", "located at block")*1024+numberAfter(t, image, "imap sparse", "offset")+inodeSize),
		"extent tree":    flipped(t, image, numberAfter(t, image, "stat sparse", "(ETB0):")*1024+20),
		"attributes":     flipped(t, image, numberAfter(t, image, "stat sparse", "File ACL:")*1024+1000),
		"index":          flipped(t, image, blockOf(t, image, "dir", 0)*1024+41),
		"folder's block": flipped(t, image, blockOf(t, image, "dir", 1)*1024+8),
	} {
		errs := fscheck.Walk(t, fscheck.Open(t, Open, volume))
		if len(errs) != 1 || !errors.Is(errs[0], filesystem.ErrDamaged) || !strings.Contains(errs[0].Error(), "checksum") {
			t.Errorf("%s: %q", name, errs)
		}
	}
	if _, err := Open(flipped(t, image, 1024+12), fscheck.Env()); !errors.Is(err, filesystem.ErrDamaged) {
		t.Errorf("superblock: %v", err)
	}
}

func TestFeaturesAreRefusedByName(t *testing.T) {
	for _, feature := range []string{"compression", "dirdata", "FEATURE_I30"} {
		image := format(t, 4, "-t ext4")
		debugfs(t, image, "feature "+feature)
		if _, err := Open(fscheck.Volume(t, image), fscheck.Env()); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), feature) {
			t.Errorf("%s: %v", feature, err)
		}
	}
	image := format(t, 4, "-t ext4")
	debugfs(t, image, "feature FEATURE_R30 FEATURE_C30")
	checkSummary(t, fscheck.Open(t, Open, fscheck.Volume(t, image)), filesystem.JournalClean, "")
}

func TestWarnings(t *testing.T) {
	for state, warning := range map[string]string{"0": "not cleanly unmounted", "3": "recorded errors"} {
		image := format(t, 4, "-t ext2")
		debugfs(t, image, "ssv state "+state)
		checkSummary(t, fscheck.Open(t, Open, fscheck.Volume(t, image)), filesystem.JournalClean, warning)
	}
	cut := rangemap.Slice(fscheck.Volume(t, format(t, 4, "-t ext2")), 0, 2<<20)
	checkSummary(t, fscheck.Open(t, Open, cut), filesystem.JournalClean, "larger than its volume")
}

// uncheckedVolumes let changes reach the code behind the checksums.
func uncheckedVolumes(t testing.TB) (volumes []rangemap.Source) {
	for _, features := range []string{"inline_data,meta_bg,^resize_inode", "^extent,^64bit"} {
		volumes = append(volumes, fscheck.Volume(t, smallImage(t, "-O ^metadata_csum,"+features)))
	}
	return append(volumes, fscheck.Volume(t, writeJournal(t, "-O ^metadata_csum", "")))
}

func TestMutatedVolumes(t *testing.T) {
	skipIfShort(t)
	for _, volume := range append(uncheckedVolumes(t), fscheck.Volume(t, smallImage(t, ""))) {
		fscheck.Mutate(t, Open, volume, 500)
	}
}

func FuzzVolume(f *testing.F) { fscheck.Fuzz(f, Open, uncheckedVolumes(f)...) }

// FuzzFastCommit starts behind the commit's checksum. Each record is a tag, a
// length of one byte, and a value.
func FuzzFastCommit(f *testing.F) {
	volume := fscheck.Volume(f, smallImage(f, "-O ^metadata_csum"))
	root, err := fscheck.Find(fscheck.Open(f, Open, volume), "")
	must(f, err)
	f.Add(append([]byte("\x04\x09\x02\x00\x00\x00\x0e\x00\x00\x00n\x02\x0c\x0d\x00\x00\x00\x01\x00\x00\x00\x05\x00\x00\x00\x06\xa4\x0e\x00\x00\x00"), root.(*inode).raw[:160]...))
	f.Fuzz(func(t *testing.T, data []byte) {
		fsys := fscheck.Open(t, Open, volume).(*fileSystem)
		var records []record
		for len(data) >= 2 && len(data) >= 2+int(data[1]) {
			if r := (record{uint16(data[0]), data[2:][:data[1]]}); r.isWellFormed(int(fsys.InodeBytes)) {
				records = append(records, r)
			}
			data = data[2+int(data[1]):]
		}
		fsys.fastCommitted, _ = fsys.replayFastCommits([][]record{records})
		fscheck.Walk(t, fsys)
	})
}
