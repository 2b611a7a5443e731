package btrfs

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// noCommits keeps the kernel from committing while a test runs.
const noCommits = "noatime,commit=300,"

// stampedByReplay are the times that the kernel sets to the moment of its replay.
const stampedByReplay = fscheck.ModifyTime | fscheck.ChangeTime | fscheck.BirthTime

// cutPowerWithLog runs one script and commits, runs another, and returns a copy
// of the image as it then is. It tries again if a sync of the whole machine empties the log.
func cutPowerWithLog(t testing.TB, blank, options, committed, logged string) string {
	t.Helper()
	for range 5 {
		image := fscheck.Copy(t, blank)
		mount := fscheck.Mount(t, image, "btrfs", noCommits+options)
		shell(t, mount.Dir, committed+"; sync -f .")
		shell(t, mount.Dir, logged)
		cut := fscheck.Copy(t, image)
		mount.Unmount()
		if open(t, cut).super.logRootTree.address != 0 {
			return cut
		}
	}
	t.Fatal("the kernel commits, and leaves no log")
	return ""
}

// compareWithReplay compares our replay with the kernel's, and reports whether there was a log.
func compareWithReplay(t *testing.T, image string) bool {
	t.Helper()
	fsys := open(t, image)
	if summary := fsys.Summary(); summary.Journal == filesystem.JournalPending || len(summary.Warnings) > 0 {
		t.Errorf("the summary is %+v", summary)
	}
	// The mount after the one that replays shows what was stored, and not what that had in memory.
	replayed := fscheck.Copy(t, image)
	fscheck.Mount(t, replayed, "btrfs", "noatime").Unmount()
	mount := fscheck.Mount(t, replayed, "btrfs", "ro")
	fscheck.Compare(t, fsys, mount.Dir, stampedByReplay)
	mount.Unmount()
	return fsys.Summary().Journal == filesystem.JournalReplayed
}

func TestReplay(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	blank := format(t, "--nodesize 4096")
	for _, c := range []struct{ name, committed, logged string }{
		{"new folders", "true", "mkdir -p a/b/c; seq 9999 > a/b/c/file; ln -s file a/b/link; sync a/b/c/file a/b"},
		{"overwritten", "seq 99999 > file; sync -f .; touch file; sync file", "echo x | dd of=file bs=1 seek=70000 conv=notrunc; sync file; seq 9 >> file; sync file"},
		{"cut and punched", "seq 99999 | tee a > b; sync -f .; touch a b; sync a b", "truncate -s 5000 a; truncate -s 90000 a; fallocate -p -o 9000 -l 99000 b; sync a b"},
		{"replaced", "echo old > file; ln file kept", "echo new > file.tmp; sync file.tmp; mv file.tmp file; sync ."},
		{"moved", "mkdir a b", "echo 1 > a/file; sync a/file; mv a/file b/file; sync b"},
		{"removed tree", "mkdir -p a/b; echo 1 > a/b/file; ln a/b/file kept", "rm -r a; sync ."},
		{"attributes", "touch f; setfattr -n user.a -v 1 f; setfattr -n user.b -v 2 f", "setfattr -x user.a f; setfattr -n user.c -v 3 f; chown 5:6 f; sync f"},
		{"extended references", "touch f; for i in $(seq 30); do ln f $(printf %0200d $i); done", "rm *01 *29; touch g; for i in $(seq 40 70); do ln g $(printf %0200d $i); done; sync ."},
		{"subvolumes", "btrfs subvolume create a; btrfs subvolume snapshot a b", "seq 9999 > a/f; seq 999 > b/f; sync a/f b/f; cp --reflink a/f g; sync g"},
	} {
		t.Run(c.name, func(t *testing.T) { compareWithReplay(t, cutPowerWithLog(t, blank, "", c.committed, c.logged)) })
	}
}

func TestLogThatIsNotReplayed(t *testing.T) {
	volume := fscheck.Volume(t, cutPowerWithLog(t, format(t, "-m single"), "", "echo old > file", "echo new > file; touch -d @5 file; sync file"))
	replayed := fscheck.Open(t, Open, volume).(*fileSystem)
	wantFile(t, replayed, "file", []byte("new\n"))
	if modified := find(t, replayed, "file").Stat().Modified; modified.Unix() != 5 {
		t.Errorf("the replayed file was modified at %v", modified)
	}

	env := fscheck.Env()
	env.NoReplay = true
	unreplayed, err := Open(volume, env)
	must(t, err)
	log := copiesOf(t, replayed, replayed.subvolumes[topLevelTree].replayed.log.root.address)
	damaged := fscheck.Open(t, Open, edited(t, volume, log[0], flipBit))
	wantWarning(t, damaged, "the log cannot be replayed")
	for _, fsys := range []filesystem.FileSystem{unreplayed, damaged} {
		if wantFile(t, fsys, "file", []byte("old\n")); fsys.Summary().Journal != filesystem.JournalPending {
			t.Errorf("the summary is %+v", fsys.Summary())
		}
	}

	committed := find(t, unreplayed, "").subvolume
	steps := budget(2)
	if _, err := replaySubvolume(committed, replayed.subvolumes[topLevelTree].replayed.log, &steps); !errors.Is(err, errLogTooLarge) {
		t.Errorf("a replay past its budget gives %v", err)
	}
}

// TestReplayOfRandomWork takes the number of its rounds from DISKFUSE_BTRFS_ROUNDS, if that is set.
func TestReplayOfRandomWork(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	rounds, err := strconv.Atoi(os.Getenv("DISKFUSE_BTRFS_ROUNDS"))
	if err != nil {
		rounds = 12
	}
	logs := 0
	for seed := range rounds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			image := format(t, []string{"", "--nodesize 4096 -O ^no-holes", "--csum xxhash"}[seed%3])
			mount := fscheck.Mount(t, image, "btrfs", noCommits+[]string{"", "compress=zstd", "nodatasum", ""}[seed%4])
			w := worker{mount.Dir, rand.New(rand.NewPCG(uint64(seed), 0))}
			for range 300 {
				w.step(true)
			}
			shell(t, mount.Dir, "sync -f .")
			for range 30 << (seed % 5) {
				w.step(false)
			}
			cut := fscheck.Copy(t, image)
			mount.Unmount()
			if compareWithReplay(t, cut) {
				logs++
			}
		})
	}
	if logs == 0 {
		t.Error("no round left a log")
	}
}

// worker changes files with so few names that its changes collide.
type worker struct {
	dir    string
	random *rand.Rand
}

func (w worker) folder() string {
	return filepath.Join(w.dir, []string{"", "a", "b", "c", "a/a", "a/b", "a/a/c"}[w.random.IntN(7)])
}

func (w worker) file() string {
	n := 1 + w.random.IntN(6)
	return filepath.Join(w.folder(), strings.Repeat("f", n*n*n))
}

// step makes one change, which may well be impossible. Moving a folder often makes
// the kernel commit, and so it is rare once there is to be a log.
func (w worker) step(committed bool) {
	path := w.file()
	switch choice := w.random.IntN(24); {
	case choice < 2:
		path = w.folder()
		_ = os.Mkdir(path, 0o755)
	case choice < 4:
		_ = os.Remove(path)
		path = filepath.Dir(path)
	case choice < 7:
		_ = os.Rename(w.file(), path)
	case choice < 9:
		_ = os.Link(w.file(), path)
	case choice == 9:
		_ = unix.Setxattr(path, fmt.Sprint("user.", w.random.IntN(3)), noise(0, w.random.IntN(99)), 0)
	case choice == 10:
		_ = unix.Removexattr(path, fmt.Sprint("user.", w.random.IntN(3)))
	case choice == 11 && (committed || w.random.IntN(4) == 0):
		if path = w.folder(); path != w.dir && w.random.IntN(2) == 0 {
			_ = os.RemoveAll(path)
		} else {
			_ = os.Rename(w.folder(), path)
		}
		path = filepath.Dir(path)
	default:
		w.changeContent(path)
	}
	if !committed && w.random.IntN(2) == 0 && strings.HasPrefix(path, w.dir) {
		if file, err := os.Open(path); !errors.Is(err, fs.ErrNotExist) {
			_, _ = file.Sync(), file.Close()
		}
	}
}

func (w worker) changeContent(path string) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return
	}
	defer func() { _ = file.Close() }()
	scale := []int64{500, 20_000, 200_000}[w.random.IntN(3)]
	off, length := w.random.Int64N(scale), 1+w.random.Int64N(scale)
	switch w.random.IntN(8) {
	case 0:
		_ = file.Truncate(off)
	case 1:
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
	case 2:
		_ = unix.Fallocate(int(file.Fd()), w.random.Uint32N(2)*unix.FALLOC_FL_KEEP_SIZE, off, length)
	case 3:
		_, _ = file.WriteAt([]byte(strings.Repeat(fmt.Sprint(off), int(length/5))), off)
	default:
		_, _ = file.WriteAt(noise(byte(off), int(length)), off)
	}
}
