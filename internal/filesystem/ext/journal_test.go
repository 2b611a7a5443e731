package ext

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// commit makes the kernel commit its running transaction.
func commit(t testing.TB, dir string) {
	t.Helper()
	file, err := os.Open(dir)
	must(t, err)
	must(t, errors.Join(file.Sync(), file.Close()))
}

func checkSummary(t testing.TB, fsys filesystem.FileSystem, journal filesystem.Journal, warning string) {
	t.Helper()
	got := fsys.Summary()
	if text := strings.Join(got.Warnings, "\n"); got.Journal != journal || !strings.Contains(text, warning) || warning == "" && text != "" {
		t.Errorf("the summary is %+v, not %q with the warning %q", got, journal, warning)
	}
}

func TestPowerCuts(t *testing.T) {
	for i, c := range []struct {
		mkfs, mount string
		without     fscheck.Feature
	}{
		{mkfs: "-t ext4 -b 1024 -J size=1"},
		{mkfs: "-t ext4 -b 4096 -O ^64bit,orphan_file,inline_data", mount: "data=journal"},
		{mkfs: "-t ext3 -b 1024 -J size=1", mount: "data=journal", without: fscheck.Preallocation},
		{mkfs: "-t ext4 -b 2048 -O ^metadata_csum", mount: "journal_checksum"},
		{mkfs: "-t ext4 -b 1024 -O ^metadata_csum", mount: "journal_async_commit,data=writeback"},
		{mkfs: "-t ext4 -b 1024 -J size=1 -O fast_commit"},
	} {
		if testing.Short() && i > 0 {
			break
		}
		t.Run(c.mkfs+" "+c.mount, func(t *testing.T) {
			image := format(t, 64, c.mkfs)
			mount := fscheck.Mount(t, image, "ext4", c.mount)
			// Enough is written to wrap a small log. Each removed folder leaves
			// revoked blocks, which the next round's files then take.
			for round := range 10 {
				dir := filepath.Join(mount.Dir, fmt.Sprint(round))
				must(t, os.Mkdir(dir, 0o755))
				fscheck.WriteTree(t, dir, fscheck.Tree{Seed: uint64(10*i + round), Entries: 40, LargeFolder: 60, Fragments: 15, Without: c.without})
				must(t, os.WriteFile(dir+"/escaped", bytes.Repeat([]byte("\xc0\x3b\x39\x98"), 3000), 0o644))
				commit(t, mount.Dir)
				if round%2 == 0 {
					must(t, os.RemoveAll(dir))
					commit(t, mount.Dir)
				}
			}
			orphan, err := os.Create(mount.Dir + "/orphan")
			must(t, err)
			must(t, os.Remove(orphan.Name()))
			commit(t, mount.Dir)
			must(t, orphan.Close())
			mount.PowerCut(i%2 == 0)

			fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
			checkSummary(t, fsys, filesystem.JournalReplayed, "")
			fscheck.Compare(t, fsys, fscheck.Mount(t, fscheck.Copy(t, image), "ext4", "noatime").Dir, 0)
		})
	}
}

// TestFastCommits compares with what the guest saw when it last synced, by making
// the same changes in a plain folder.
func TestFastCommits(t *testing.T) {
	skipIfShort(t)
	testenv.Root(t)
	changedInodes := 0
	for seed, options := range []string{"-b 4096", "-b 1024 -O ^metadata_csum", "-b 4096 -O inline_data"} {
		t.Run(options, func(t *testing.T) {
			image := format(t, 64, "-t ext4 -O fast_commit -J size=8,fast_commit_size=1024 "+options)
			mount := fscheck.Mount(t, image, "ext4", "commit=600")
			model := t.TempDir()
			for _, dir := range []string{mount.Dir, model} {
				random := rand.New(rand.NewPCG(uint64(seed), 0))
				must(t, os.MkdirAll(dir+"/lost+found", 0o700))
				must(t, os.Mkdir(dir+"/old", 0o755))
				for step := range 160 {
					if step == 40 {
						commit(t, dir)
						must(t, os.Mkdir(dir+"/new", 0o755))
					}
					changeAFile(t, random, dir, step > 40, dir != model)
				}
			}
			mount.PowerCut(false)
			fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
			checkSummary(t, fsys, filesystem.JournalReplayed, "")
			changedInodes += len(fsys.(*fileSystem).fastCommitted)
			fscheck.Compare(t, fsys, model, ^fscheck.Permissions)
		})
	}
	// Any sync on this machine can end one volume's fast commits with a full one.
	if changedInodes == 0 {
		t.Error("the kernel left no fast commits")
	}
}

// changeAFile makes one change of those that fast commits record, and then writes to a file.
func changeAFile(t *testing.T, random *rand.Rand, dir string, hasNewFolder, sync bool) {
	pick := func() string {
		folders := []string{"", "old", "old"}
		if hasNewFolder {
			folders[2] = "new"
		}
		return filepath.Join(dir, folders[random.IntN(3)], fmt.Sprint("file", random.IntN(6)))
	}
	var err error
	switch random.IntN(8) {
	case 0:
		err = os.Rename(pick(), pick())
	case 1:
		err = os.Link(pick(), pick())
	case 2:
		err = os.Remove(pick())
	}
	if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, os.ErrExist) {
		must(t, err)
	}
	file, err := os.OpenFile(pick(), os.O_RDWR|os.O_CREATE, 0o644)
	must(t, err)
	switch off, length := random.Int64N(200_000), 1+random.Int64N(50_000); random.IntN(6) {
	case 0:
		must(t, file.Truncate(off))
	case 1:
		must(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length))
	case 2:
		must(t, unix.Fallocate(int(file.Fd()), 0, off, length))
	}
	_, err = file.WriteAt(bytes.Repeat(fmt.Append(nil, random.Uint32()), 1+random.IntN(2000)), random.Int64N(200_000))
	must(t, err)
	if sync {
		must(t, file.Sync())
	}
	must(t, file.Close())
}

// writeJournal returns an image whose "file" has three blocks of "0". Three
// transactions write "a" to all, "b" to the second, and revoke the third.
func writeJournal(t testing.TB, mkfs, journalOptions string) string {
	image, dir := format(t, 8, "-t ext4 -b 1024 "+mkfs), t.TempDir()
	for _, fill := range []string{"0", "a", "b"} {
		must(t, os.WriteFile(filepath.Join(dir, fill), []byte(strings.Repeat(fill, 3072)), 0o644))
	}
	debugfs(t, image, "write "+dir+"/0 file")
	first := blockOf(t, image, "file", 0)
	debugfs(t, image, "journal_open "+journalOptions,
		fmt.Sprintf("journal_write -b %d-%d %s/a", first, first+2, dir), fmt.Sprintf("journal_write -b %d %s/b", first+1, dir),
		fmt.Sprintf("journal_write -r %d", first+2), "journal_close")
	return image
}

// checkBlocks compares the first byte of each block of "file".
func checkBlocks(t *testing.T, fsys filesystem.FileSystem, want string) {
	t.Helper()
	content, err := fscheck.ReadFile(fsys, "file")
	var got []byte
	for at := 0; at < len(content); at += 1024 {
		got = append(got, content[at])
	}
	if string(got) != want || (err != nil) != (len(want) < 3) {
		t.Errorf("the blocks hold %q, not %q: %v", got, want, err)
	}
}

func TestJournalsThatDebugfsWrote(t *testing.T) {
	for _, c := range [][2]string{{"", "-c -v 2"}, {"-O ^64bit", "-c -v 2"}, {"", "-c -v 3"}, {"-O ^metadata_csum,^64bit", ""}} {
		t.Run(c[0]+" "+c[1], func(t *testing.T) {
			volume := fscheck.Volume(t, writeJournal(t, c[0], c[1]))
			fsys := fscheck.Open(t, Open, volume)
			checkSummary(t, fsys, filesystem.JournalReplayed, "")
			checkBlocks(t, fsys, "ab0")

			env := fscheck.Env()
			env.NoReplay = true
			fsys, err := Open(volume, env)
			must(t, err)
			checkSummary(t, fsys, filesystem.JournalPending, "")
			checkBlocks(t, fsys, "000")
		})
	}
}

func TestDamagedJournals(t *testing.T) {
	sound := writeJournal(t, "", "-c -v 3")
	for name, c := range map[string]struct {
		block           int // of the journal
		blocks, warning string
	}{
		"superblock":      {0, "000", "superblock fails its checksum"},
		"revoked copy":    {4, "ab0", ""},
		"superseded copy": {3, "ab0", ""},
		"descriptor":      {6, "aaa", "only up to transaction 2"},
		"last copy":       {7, "a", "copy of block"},
		"commit":          {8, "aaa", "only up to transaction 2"},
		"revoke":          {9, "aba", "only up to transaction 3"},
	} {
		t.Run(name, func(t *testing.T) {
			fsys := fscheck.Open(t, Open, flipped(t, sound, blockOf(t, sound, "<8>", c.block)*1024+900))
			state := filesystem.JournalPending
			if c.warning == "" {
				state = filesystem.JournalReplayed
			}
			checkSummary(t, fsys, state, c.warning)
			checkBlocks(t, fsys, c.blocks)
		})
	}
}

func TestDamagedFastCommitIsReported(t *testing.T) {
	image := testenv.Unpack(t, "tytso+e2fsprogs/j_recover_fast_commit.img")[0]
	fsys := fscheck.Open(t, Open, flipped(t, image, blockOf(t, image, "<8>", 1025)*1024+40))
	checkSummary(t, fsys, filesystem.JournalPending, "fast commits were not replayed")
	_, err := fscheck.ReadFile(fsys, "a/old")
	must(t, err)
}

func TestExternalJournal(t *testing.T) {
	image := format(t, 8, "-t ext4")
	debugfs(t, image, "ssv journal_inum 0", "ssv journal_dev 0x0811")
	checkSummary(t, fscheck.Open(t, Open, fscheck.Volume(t, fscheck.Copy(t, image))), filesystem.JournalClean, "")
	debugfs(t, image, "feature needs_recovery")
	checkSummary(t, fscheck.Open(t, Open, fscheck.Volume(t, image)), filesystem.JournalPending, "on another device")
}
