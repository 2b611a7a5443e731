package fscheck

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Feature is a set of things that a file system may lack.
type Feature uint

// What [WriteTree] can leave out.
const (
	RawNames      Feature = 1 << iota // names that Windows forbids, and that are not UTF-8
	Holes                             // files of gigabytes that are nearly all hole
	Preallocation                     // fallocate, also to punch holes
	HardLinks
	Symlinks
	Devices // with pipes and sockets
	Xattrs
	ACLs
	Owners   // with modes
	OddTimes // before 1980 and after 2038
	Emoji    // in names, where each takes two UTF-16 units

	Everything = ^Feature(0)
)

// Tree says what [WriteTree] writes. The default takes about 8 MiB and 700 inodes.
type Tree struct {
	// Seed decides everything. Trees with different seeds can share a folder.
	Seed uint64
	// Entries is the number of random entries, 200 by default.
	Entries int
	// LargeFolder is the number of names in one large folder, 400 by default.
	LargeFolder int
	// Fragments is the number of pieces in each fragmented file, 100 by default.
	Fragments int
	// MaxXattrBytes bounds an attribute's value, to 200 bytes by default.
	MaxXattrBytes int
	Without       Feature
}

type treeWriter struct {
	Tree
	t              testing.TB
	random         *rand.Rand
	bytes          *rand.ChaCha8
	folders, files []string
	named          int
}

// WriteTree writes a random tree into a folder. It syncs nothing but the
// pieces of its fragmented files.
func WriteTree(t testing.TB, dir string, tree Tree) {
	t.Helper()
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], tree.Seed)
	source := rand.NewChaCha8(seed)
	w := treeWriter{Tree: tree, t: t, random: rand.New(source), bytes: source, folders: []string{dir}}
	w.fragmentedFiles()
	w.largeFolder()
	for range cmp.Or(tree.Entries, 200) {
		w.entry()
	}
}

func (w *treeWriter) has(f Feature) bool { return w.Without&f == 0 }

func pick[T any](w *treeWriter, choices ...T) T { return choices[w.random.IntN(len(choices))] }

// name returns a new name of at most 255 bytes, unlike any other in any case.
func (w *treeWriter) name() string {
	parts := []string{"a", "B", "file", "Name", " x", ".y", "-", "é", "Ж", "日本", "😀", "+,;=[]"}
	if !w.has(Emoji) {
		parts = slices.DeleteFunc(parts, func(part string) bool { return part == "😀" })
	}
	if w.has(RawNames) {
		parts = append(parts, "\n", "\t", `\`, `:*?"<>|`, "\xff\xfe", "\x01")
	}
	w.named++
	suffix := fmt.Sprintf("_%d_%d", w.Seed, w.named)
	room := pick(w, 0, 3, 8, 8, 20, 20, 60, 255-len(suffix))
	var name string
	for part := pick(w, parts...); len(name)+len(part) <= room; part = pick(w, parts...) {
		name += part
	}
	return name + strings.Repeat("z", room-len(name)) + suffix
}

func (w *treeWriter) newPath() string { return filepath.Join(pick(w, w.folders...), w.name()) }

// data returns bytes of which some compress well.
func (w *treeWriter) data(size int) []byte {
	b := make([]byte, size)
	period := min(size, pick(w, size, size, 37, 1000))
	_, _ = w.bytes.Read(b[:period])
	for i := period; i < size; i *= 2 {
		copy(b[i:], b[:i])
	}
	return b
}

func (w *treeWriter) create(path string) *os.File {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
	must(w.t, err)
	w.files = append(w.files, path)
	return file
}

func (w *treeWriter) writeAt(file *os.File, size int, off int64) {
	_, err := file.WriteAt(w.data(size), off)
	must(w.t, err)
}

// fragmentedFiles writes two files by turns, and one with a hole after each piece.
func (w *treeWriter) fragmentedFiles() {
	const pieceBytes = 4096
	files := []*os.File{w.create(w.newPath()), w.create(w.newPath()), w.create(w.newPath())}
	for i := range int64(cmp.Or(w.Fragments, 100)) {
		for _, file := range files[:2] {
			w.writeAt(file, pieceBytes, i*pieceBytes)
			// This forces a place to be chosen, at less cost than fsync.
			_ = unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
		}
		w.writeAt(files[2], pieceBytes, 2*i*pieceBytes)
	}
	for _, file := range files {
		must(w.t, file.Close())
	}
	w.files = nil // They are not to be deleted.
}

func (w *treeWriter) largeFolder() {
	dir := w.newPath()
	must(w.t, os.Mkdir(dir, 0o755))
	var doomed []string
	for range cmp.Or(w.LargeFolder, 400) {
		path := filepath.Join(dir, w.name())
		must(w.t, os.WriteFile(path, nil, 0o644))
		if w.random.IntN(8) == 0 {
			doomed = append(doomed, path)
		}
	}
	for _, path := range doomed {
		must(w.t, os.Remove(path))
	}
}

func (w *treeWriter) entry() {
	path := w.newPath()
	switch kind := w.random.IntN(20); {
	case kind < 3 && len(path) < 1500:
		must(w.t, os.Mkdir(path, 0o755))
		w.folders = append(w.folders, path)
		w.attributes(path, true)
	case kind < 5 && w.has(Symlinks):
		target := strings.Repeat("../target/", 100)[:pick(w, 1, 9, 59, 60, 61, 150, 400, 999)]
		must(w.t, os.Symlink(target, path))
	case kind == 5 && w.has(Devices):
		// These are the largest numbers that XFS stores.
		device := unix.Mkdev(pick[uint32](w, 1, 8, 259, 511), pick[uint32](w, 0, 3, 255, 256, 1<<18-1))
		must(w.t, unix.Mknod(path, pick[uint32](w, unix.S_IFBLK, unix.S_IFCHR, unix.S_IFIFO, unix.S_IFSOCK)|0o600, int(device)))
	case kind == 6 && w.has(HardLinks) && len(w.files) > 0:
		must(w.t, os.Link(pick(w, w.files...), path))
		return
	case kind < 9 && len(w.files) > 0:
		w.removeOrRename(path)
		return
	default:
		w.file(path)
		w.attributes(path, false)
	}
	w.ownerAndTimes(path)
}

func (w *treeWriter) removeOrRename(newPath string) {
	i := w.random.IntN(len(w.files))
	if w.random.IntN(2) == 0 {
		must(w.t, os.Rename(w.files[i], newPath))
		w.files[i] = newPath
		return
	}
	must(w.t, os.Remove(w.files[i]))
	w.files = slices.Delete(w.files, i, i+1)
}

func (w *treeWriter) file(path string) {
	file := w.create(path)
	size := pick(w, 0, 1, 59, 61, 130, 700, 4096, 4097, w.random.IntN(3000), w.random.IntN(20_000), w.random.IntN(300_000))
	w.writeAt(file, size, 0)
	switch shape := w.random.IntN(16); {
	case shape == 0 && w.has(Holes):
		for _, off := range []int64{70_000, 5 << 20, 70 << 20, 5 << 30}[:1+w.random.IntN(4)] {
			w.writeAt(file, 1+w.random.IntN(9000), off+w.random.Int64N(9000))
		}
	case shape == 1:
		must(w.t, file.Truncate(w.random.Int64N(int64(2*size+9000))))
	case shape == 2 && w.has(Preallocation):
		must(w.t, unix.Fallocate(int(file.Fd()), pick[uint32](w, 0, unix.FALLOC_FL_KEEP_SIZE), 0, int64(size)+100_000))
		w.writeAt(file, 5000, int64(size)+30_000)
	case shape == 3 && w.has(Preallocation):
		must(w.t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(size/4), int64(size/2+1)))
	case shape == 4:
		w.writeAt(file, size/3, int64(size/3))
	}
	must(w.t, file.Close())
}

func (w *treeWriter) attributes(path string, folder bool) {
	set := func(name string, value []byte) {
		// File systems differ in how much one inode can hold.
		if err := unix.Setxattr(path, name, value, 0); !errors.Is(err, unix.ENOSPC) {
			must(w.t, err)
		}
	}
	if w.has(Xattrs) {
		for i := range pick(w, 0, 0, 0, 1, 2, 12) {
			name := pick(w, "user.", "user.", "trusted.", "security.") + strings.Repeat("n", pick(w, 1, 5, 40))
			set(fmt.Sprint(name, i), w.data(pick(w, 0, 1, 20, w.random.IntN(cmp.Or(w.MaxXattrBytes, 200)))))
		}
	}
	if w.has(ACLs) && w.random.IntN(8) == 0 {
		set("system.posix_acl_access", w.acl())
		if folder {
			set("system.posix_acl_default", w.acl())
		}
	}
}

// acl returns an access control list as setxattr takes it.
func (w *treeWriter) acl() []byte {
	const version, owner, user, owningGroup, group, mask, other = 2, 1, 2, 4, 8, 16, 32
	b := binary.LittleEndian.AppendUint32(nil, version)
	for i, tag := range []uint32{owner, user, user, owningGroup, group, mask, other} {
		b = binary.LittleEndian.AppendUint32(b, tag|w.random.Uint32N(8)<<16)
		b = binary.LittleEndian.AppendUint32(b, uint32(i)*50_000+w.random.Uint32N(1000))
	}
	return b
}

func (w *treeWriter) ownerAndTimes(path string) {
	if w.has(Owners) && w.random.IntN(2) == 0 {
		must(w.t, os.Lchown(path, pick(w, 0, 1000, 65536, 4_000_000_000), pick(w, 0, 100, 70_000)))
		if _, err := os.Readlink(path); err != nil {
			must(w.t, unix.Chmod(path, w.random.Uint32N(0o10000)))
		}
	}
	seconds := []int64{400_000_000, 1_000_000_001, 1_700_000_000}
	if w.has(OddTimes) {
		seconds = append(seconds, -2_000_000_000, -1, 0, 1<<31, 1<<32+5, 1<<33+7)
	}
	if w.random.IntN(2) == 0 {
		times := []unix.Timespec{{Sec: pick(w, seconds...), Nsec: w.random.Int64N(1e9)}, {Sec: pick(w, seconds...), Nsec: w.random.Int64N(1e9)}}
		must(w.t, unix.UtimesNanoAt(unix.AT_FDCWD, path, times, unix.AT_SYMLINK_NOFOLLOW))
	}
}
