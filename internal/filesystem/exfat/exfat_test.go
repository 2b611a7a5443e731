package exfat

import (
	"bytes"
	"errors"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// mount mounts an image with exfat-fuse, which as root takes only a device.
func mount(t testing.TB, image, options string) *fscheck.Mounted {
	testenv.FUSE(t)
	testenv.Tools(t, "mount.exfat-fuse")
	return fscheck.Mount(t, image, "exfat-fuse", options)
}

func TestCorpus(t *testing.T) { fscheck.Corpus(t, Open, "exfat") }

func TestTreesThatExfatFuseWrote(t *testing.T) {
	// It writes local time with its zone, so this shows whether zones are applied.
	zones := []string{"EAST-5:45", "WEST+8", "UTC"}
	for i, clusterSize := range []string{"512", "4K", "128K"} {
		if testing.Short() && i > 0 {
			break
		}
		t.Run(clusterSize, func(t *testing.T) {
			t.Setenv("TZ", zones[i])
			image := fscheck.Format(t, 64<<20, "mkfs.exfat", "-c", clusterSize)
			writable := mount(t, image, "noatime")
			fscheck.WriteTree(t, writable.Dir, fscheck.Tree{
				Seed: uint64(i), Entries: 120, LargeFolder: 150, Fragments: 70, Without: fscheck.Everything &^ fscheck.Emoji,
			})
			writable.Unmount()
			fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
			if warnings := fsys.Summary().Warnings; warnings != nil {
				t.Errorf("a sound volume has the warnings %q", warnings)
			}
			const madeUp = fscheck.Permissions | fscheck.InodeNumber | fscheck.ChangeTime | fscheck.Allocated
			fscheck.Compare(t, wholeSeconds{fsys}, mount(t, image, "ro").Dir, madeUp)
		})
	}
}

// wholeSeconds shows times as exfat-fuse does.
type wholeSeconds struct{ filesystem.FileSystem }

type wholeSecondsInode struct{ filesystem.Inode }

func (w wholeSeconds) Inode(id filesystem.ID) (filesystem.Inode, error) {
	inode, err := w.FileSystem.Inode(id)
	return wholeSecondsInode{inode}, err
}

func (w wholeSecondsInode) Stat() filesystem.Stat {
	stat := w.Inode.Stat()
	stat.Modified = stat.Modified.Truncate(time.Second)
	return stat
}

const longName = "dir/Жук with a name that takes several entries"

// smallImage has a fragmented file, and a folder of several clusters.
func smallImage(t testing.TB) []byte {
	image := fscheck.Format(t, 3<<20, "mkfs.exfat", "-c", "512")
	writable := mount(t, image, "")
	must(t, os.Mkdir(filepath.Join(writable.Dir, "dir"), 0o755))
	for i, name := range []string{"file", longName, "dir/" + strings.Repeat("n", 255), "file"} {
		file, err := os.OpenFile(filepath.Join(writable.Dir, name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		must(t, err)
		_, err = file.Write(bytes.Repeat([]byte{'a' + byte(i)}, 600))
		must(t, errors.Join(err, file.Close()))
	}
	writable.Unmount()
	b, err := os.ReadFile(image)
	must(t, err)
	return b
}

// editFile changes the set of the root's "file", and then mends its checksum.
func editFile(t testing.TB, image []byte, edit func(set []byte)) []byte {
	image = bytes.Clone(image)
	at := bytes.Index(image, []byte("\xc1\x00f\x00i\x00l\x00e\x00")) - 64
	if at < 0 {
		t.Fatal("the file's name is not in the image")
	}
	set := image[at:][:96]
	edit(set)
	var sum uint16
	for _, b := range slices.Concat(set[:2], set[4:]) {
		sum = bits.RotateLeft16(sum, 15) + uint16(b)
	}
	le.PutUint16(set[2:], sum)
	return image
}

func open(t testing.TB, image []byte) filesystem.FileSystem {
	return fscheck.Open(t, Open, rangemap.Bytes(image))
}

func TestEditedVolumes(t *testing.T) {
	image := smallImage(t)
	t.Run("names in any case", func(t *testing.T) {
		_, err := fscheck.Find(open(t, image), strings.ToUpper(longName))
		must(t, err)
	})
	t.Run("an unpaired surrogate", func(t *testing.T) {
		fsys := open(t, editFile(t, image, func(set []byte) { le.PutUint16(set[64+4:], 0xd800) }))
		_, err := fscheck.Find(fsys, "F\xed\xa0\x80LE")
		must(t, err)
		if _, err := fscheck.Find(fsys, "f\xed\xa0\x81le"); err == nil {
			t.Error("it is found by another surrogate")
		}
	})
	t.Run("valid data length", func(t *testing.T) {
		got, err := fscheck.ReadFile(open(t, editFile(t, image, func(set []byte) { le.PutUint64(set[32+8:], 700) })), "file")
		if want := strings.Repeat("a", 600) + strings.Repeat("d", 100) + strings.Repeat("\x00", 500); string(got) != want {
			t.Errorf("got %q: %v", got, err)
		}
	})
	t.Run("birth time", func(t *testing.T) {
		inode, err := fscheck.Find(open(t, editFile(t, image, func(set []byte) {
			le.PutUint32(set[8:], 41<<25|11<<21|30<<16|23<<11|58<<5|23)
			set[20], set[22] = 157, 0xf2 // UTC-3:30 in the specification's table
		})), "file")
		must(t, err)
		if got := inode.Stat().Born.Format(time.RFC3339Nano); got != "2021-12-01T03:28:47.57Z" {
			t.Errorf("got %s", got)
		}
	})
	t.Run("set checksum", func(t *testing.T) {
		fsys := open(t, bytes.Replace(image, []byte("f\x00i\x00l\x00e\x00"), []byte("m\x00i\x00l\x00e\x00"), 1))
		if _, err := fscheck.Find(fsys, "mile"); !errors.Is(err, filesystem.ErrDamaged) || len(fscheck.Walk(t, fsys)) != 1 {
			t.Errorf("got %v, and in all %q", err, fscheck.Walk(t, fsys))
		}
	})
	t.Run("broken set", func(t *testing.T) {
		fsys := open(t, editFile(t, image, func(set []byte) { set[1]++ }))
		root, err := fscheck.Find(fsys, "")
		must(t, err)
		if entries, err := fscheck.Entries(root); len(entries) != 1 || !errors.Is(err, filesystem.ErrDamaged) {
			t.Errorf("the root lists %v: %v", entries, err)
		}
	})
	for warning, at := range map[string]int{
		"boot region": 200, "not cleanly unmounted": 106, "up-case table": bytes.Index(image, []byte("A\x00B\x00C\x00")),
	} {
		t.Run(warning, func(t *testing.T) {
			damaged := bytes.Clone(image)
			damaged[at] ^= 2
			fsys := open(t, damaged)
			if got := fsys.Summary().Warnings; len(got) != 1 || !strings.Contains(got[0], warning) {
				t.Errorf("the warnings are %q", got)
			}
			_, err := fscheck.ReadFile(fsys, strings.ToUpper(longName))
			must(t, err)
		})
	}
	t.Run("a stream entry under a right checksum", func(t *testing.T) {
		for at := 32; at < 64; at++ {
			for _, value := range []byte{0, 3, 0x7f, 0xff} {
				fscheck.Walk(t, open(t, editFile(t, image, func(set []byte) { set[at] = value })))
			}
		}
	})
	if !testing.Short() {
		t.Run("mutated", func(t *testing.T) { fscheck.Mutate(t, Open, rangemap.Bytes(image), 1000) })
	}
}

func FuzzVolume(f *testing.F) { fscheck.Fuzz(f, Open, rangemap.Bytes(smallImage(f))) }
