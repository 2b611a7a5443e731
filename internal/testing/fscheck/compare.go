package fscheck

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Field is a set of things that [Compare] can ignore, where a driver makes them up.
type Field uint

// The fields of an entry. Its type, size, target and content are always compared.
const (
	Permissions Field = 1 << iota
	Owner
	LinkCount
	InodeNumber
	Allocated
	AccessTime
	ModifyTime
	ChangeTime
	BirthTime // compared only where the driver gives one
	Attributes
	// FolderSize is the size, space and link count of folders, and the size of links.
	FolderSize
)

const (
	chunkBytes = 128 << 10
	maxFaults  = 20
	workers    = 4
)

// faults reports the first few of a comparison's errors.
type faults struct {
	t     testing.TB
	count atomic.Int32
}

func (f *faults) add(path string, err error) {
	if err != nil && f.count.Add(1) <= maxFaults {
		f.t.Errorf("%q: %v", path, err)
	}
}

type comparison struct {
	faults
	fsys   filesystem.FileSystem
	ignore Field
	group  errgroup.Group
}

// Compare compares a file system, entry by entry and from several goroutines,
// with what a driver shows at dir. That mount must be read-only or noatime.
func Compare(t testing.TB, fsys filesystem.FileSystem, dir string, ignore Field) {
	t.Helper()
	CompareFrom(t, fsys, fsys.Root(), dir, ignore)
}

// CompareFrom is [Compare] for the tree below any folder.
func CompareFrom(t testing.TB, fsys filesystem.FileSystem, root filesystem.ID, dir string, ignore Field) {
	t.Helper()
	c := comparison{faults: faults{t: t}, fsys: fsys, ignore: ignore}
	c.group.SetLimit(workers)
	c.add(dir, c.entry(dir, root))
	_ = c.group.Wait()
}

func (c *comparison) entry(path string, id filesystem.ID) error {
	inode, err := c.fsys.Inode(id)
	if err != nil {
		return err
	}
	if err := c.stat(path, id, inode.Stat()); err != nil {
		return err
	}
	if c.ignore&Attributes == 0 {
		c.add(path, compareAttributes(path, inode))
	}
	switch inode.Stat().Mode.Type() {
	case fs.ModeDir:
		return c.folder(path, inode)
	case fs.ModeSymlink:
		got, err := inode.Target()
		want, wantErr := os.Readlink(path)
		return errors.Join(err, wantErr, differ("target", got, want))
	case 0:
		return compareContent(path, inode)
	}
	return nil
}

func differ[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("its %s is %v, not %v", what, got, want)
	}
	return nil
}

func (c *comparison) stat(path string, id filesystem.ID, got filesystem.Stat) error {
	var want unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &want); err != nil {
		return err
	}
	mode, _ := filesystem.ModeOf(uint32(want.Mode))
	ignore := c.ignore
	if want.Mask&unix.STATX_BTIME == 0 {
		ignore |= BirthTime
	}
	if mode.IsDir() && ignore&FolderSize != 0 {
		ignore |= LinkCount | Allocated
	}
	check := func(field Field, err error) {
		if ignore&field == 0 {
			c.add(path, err)
		}
	}
	checkTime := func(field Field, what string, got time.Time, want unix.StatxTimestamp) {
		if !got.IsZero() || want != (unix.StatxTimestamp{}) {
			check(field, differ(what, got.UTC(), time.Unix(want.Sec, int64(want.Nsec)).UTC()))
		}
	}
	check(Permissions, differ("mode", got.Mode, mode))
	check(Owner, differ("owner", [2]uint32{got.UID, got.GID}, [2]uint32{want.Uid, want.Gid}))
	check(LinkCount, differ("link count", got.Links, want.Nlink))
	check(InodeNumber, differ("inode number", id.Number, want.Ino))
	check(Allocated, differ("allocated space", got.Allocated, int64(want.Blocks)*512))
	checkTime(AccessTime, "access time", got.Accessed, want.Atime)
	checkTime(ModifyTime, "modification time", got.Modified, want.Mtime)
	checkTime(ChangeTime, "change time", got.Changed, want.Ctime)
	checkTime(BirthTime, "birth time", got.Born, want.Btime)
	c.add(path, differ("device", [2]uint32{got.Major, got.Minor}, [2]uint32{want.Rdev_major, want.Rdev_minor}))
	wrongSize := differ("size", got.Size, int64(want.Size))
	if !mode.IsRegular() {
		check(FolderSize, wrongSize)
		wrongSize = nil
	}
	return errors.Join(differ("type", got.Mode.Type(), mode.Type()), wrongSize)
}

func (c *comparison) folder(path string, folder filesystem.Inode) error {
	entries, err := Entries(folder)
	if err != nil {
		return err
	}
	wanted, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	missing := map[string]bool{}
	for _, entry := range wanted {
		missing[entry.Name()] = true
	}
	for _, entry := range entries {
		child := filepath.Join(path, entry.Name)
		if !missing[entry.Name] {
			c.add(child, errors.New("it should not be listed, or not twice"))
			continue
		}
		delete(missing, entry.Name)
		compare := func() error {
			c.add(child, errors.Join(checkLookup(folder, entry), c.entry(child, entry.ID)))
			return nil
		}
		if !c.group.TryGo(compare) {
			_ = compare()
		}
	}
	for name := range missing {
		c.add(filepath.Join(path, name), errors.New("it is not listed"))
	}
	yielded := 0
	err = folder.List(func(filesystem.Entry) bool { yielded++; return false })
	return errors.Join(err, differ("number of entries before a stop", yielded, min(len(entries), 1)))
}

// checkLookup looks up a listed name, and one beside it that no folder has.
func checkLookup(folder filesystem.Inode, entry filesystem.Entry) error {
	id, err := folder.Lookup(entry.Name)
	if err != nil {
		return fmt.Errorf("looking it up: %w", err)
	}
	if _, err := folder.Lookup(entry.Name + "~absent"); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("looking up an absent name: %w", errors.Join(err, errors.New("it should not exist")))
	}
	return differ("ID when looked up", id, entry.ID)
}

func compareAttributes(path string, inode filesystem.Inode) error {
	attributes, err := inode.Attributes()
	if err != nil {
		return err
	}
	got, want := map[string]string{}, map[string]string{}
	for _, attribute := range attributes {
		value, err := readAll(attribute.Value)
		if err != nil {
			return err
		}
		got[attribute.Name] = string(value)
	}
	names, err := sized(func(b []byte) (int, error) { return unix.Llistxattr(path, b) })
	if err != nil && !errors.Is(err, unix.ENOTSUP) {
		return err
	}
	for name := range strings.FieldsFuncSeq(names, func(r rune) bool { return r == 0 }) {
		if want[name], err = sized(func(b []byte) (int, error) { return unix.Lgetxattr(path, name, b) }); err != nil {
			return err
		}
	}
	if !maps.Equal(got, want) || len(attributes) != len(want) {
		return fmt.Errorf("its %d attributes are %.60q, not %.60q", len(attributes), got, want)
	}
	return nil
}

// sized makes a call twice: for the size of its answer, and for the answer.
func sized(call func([]byte) (int, error)) (string, error) {
	size, err := call(nil)
	if err != nil || size == 0 {
		return "", err
	}
	b := make([]byte, size)
	size, err = call(b)
	return string(b[:max(size, 0)]), err
}

// compareContent reads a small file whole. Of a large one it reads wherever
// either side has data, so what is skipped is a hole to both.
func compareContent(path string, inode filesystem.Inode) error {
	content, err := Content(inode)
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	size := content.Size()
	chunks := map[int64]bool{}
	mark := func(start, end int64) {
		for chunk := start / chunkBytes; chunk*chunkBytes < end; chunk++ {
			chunks[chunk] = true
		}
	}
	mark(0, min(size, 8*chunkBytes))
	for start, length := range content.DataRanges(0, size) {
		mark(start, start+length)
	}
	for end := int64(0); end < size; {
		start, err := file.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		} else if err != nil {
			return err
		}
		if end, err = file.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		mark(start, end)
	}
	got, want := make([]byte, min(size, chunkBytes)), make([]byte, min(size, chunkBytes))
	// Reading backwards, and from the middle of blocks, shows up a mapper that counts on order.
	for _, chunk := range slices.Backward(slices.Sorted(maps.Keys(chunks))) {
		off := chunk * chunkBytes
		n := min(size-off, chunkBytes)
		err := errors.Join(rangemap.ReadFull(content, got[n/3:n], off+n/3), rangemap.ReadFull(content, got[:n/3], off), rangemap.ReadFull(file, want[:n], off))
		if err != nil {
			return err
		}
		if !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("its content differs in the %d bytes from %d", n, off)
		}
	}
	return nil
}
