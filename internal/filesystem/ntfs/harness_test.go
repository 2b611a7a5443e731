package ntfs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"golang.org/x/sys/unix"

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

func format(t testing.TB, size int64, options ...string) string {
	t.Helper()
	return fscheck.Format(t, size, "mkntfs", append([]string{"--force", "--quick"}, options...)...)
}

// mounted is a volume that ntfs-3g serves.
type mounted struct {
	t   testing.TB
	dir string
}

// withNTFS3G mounts an image while use runs. Since ntfs-3g outlives its mount,
// it is given a lock to hold, which tells when it has written everything.
func withNTFS3G(t testing.TB, image, options string, use func(mounted)) {
	t.Helper()
	testenv.FUSE(t)
	testenv.Tools(t, "ntfs-3g")
	lock := filepath.Join(t.TempDir(), "lock")
	mount := fscheck.MountWith(t, "flock", lock, "ntfs-3g", "-o", "big_writes,"+options, image)
	use(mounted{t, mount.Dir})
	mount.Unmount()
	testenv.Run(t, "flock", "--timeout", "120", lock, "true")
}

// build returns a small image that fill has written, in which "file:stream" names a stream.
func build(t testing.TB, fill func(mounted)) string {
	t.Helper()
	image := format(t, 6<<20)
	withNTFS3G(t, image, "streams_interface=windows,compression", fill)
	return image
}

func (m mounted) path(name string) string { return m.dir + "/" + name }

func (m mounted) write(name string, content []byte) {
	m.t.Helper()
	must(m.t, os.WriteFile(m.path(name), content, 0o644))
}

func (m mounted) mkdir(name string) {
	m.t.Helper()
	must(m.t, os.Mkdir(m.path(name), 0o755))
}

// hole makes a file that has a size and no clusters.
func (m mounted) hole(name string, size int64) {
	m.t.Helper()
	m.write(name, nil)
	must(m.t, os.Truncate(m.path(name), size))
}

// set sets one of the attributes by which ntfs-3g gives access to metadata.
func (m mounted) set(name, attribute string, value []byte) {
	m.t.Helper()
	must(m.t, unix.Lsetxattr(m.path(name), "system.ntfs_"+attribute, value, 0))
}

func (m mounted) setFlags(name string, flags uint32) { m.set(name, "attrib", pack(flags)) }

// compressInside has files compressed that are made in a folder from now on.
func (m mounted) compressInside(name string) { m.setFlags(name, 0x800) }

func (m mounted) setReparse(name string, tag uint32, data []byte) {
	m.t.Helper()
	m.set(name, "reparse_data", append(pack(tag, uint32(len(data))), data...))
}

func pack[T uint16 | uint32](values ...T) []byte {
	b, _ := binary.Append(nil, le, values)
	return b
}

func wide(text string) []byte { return pack(utf16.Encode([]rune(text))...) }

// prose returns bytes that compress to about a third.
func prose(size int) []byte {
	random := rand.New(rand.NewPCG(5, uint64(size)))
	var b []byte
	for len(b) < size {
		b = fmt.Appendf(b, "word %d, ", random.IntN(1+random.IntN(300)))
	}
	return b[:size]
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// disk is an image in memory, for tests to damage.
type disk struct {
	t     testing.TB
	bytes []byte
}

func load(t testing.TB, image string) disk {
	t.Helper()
	b, err := os.ReadFile(image)
	must(t, err)
	return disk{t, b}
}

func (d disk) clone(t testing.TB) disk { return disk{t, bytes.Clone(d.bytes)} }

func (d disk) open() filesystem.FileSystem {
	d.t.Helper()
	return fscheck.Open(d.t, Open, rangemap.Bytes(d.bytes))
}

// place returns where a byte of a file lies on the volume.
func (d disk) place(path string, off int64) int64 {
	d.t.Helper()
	content, err := find(d.t, d.open(), path).Content()
	must(d.t, err)
	run, err := content.Map(off, 1)
	must(d.t, err)
	return run.Offset
}

// record returns the stored bytes of a file's base record.
func (d disk) record(path string) []byte {
	d.t.Helper()
	n := find(d.t, d.open(), path)
	return d.bytes[d.place("$MFT", int64(n.number)*int64(len(n.base))):][:len(n.base)]
}

// attribute returns the stored bytes of a file's first attribute of a kind. They
// must lie before the first fix-up.
func (d disk) attribute(path string, k kind) attribute {
	d.t.Helper()
	for a := range record(d.record(path)).attributes {
		if a.kind() == k {
			return a
		}
	}
	d.t.Fatalf("%s has no attribute %#x", path, k)
	return nil
}

func find(t testing.TB, fsys filesystem.FileSystem, path string) *inode {
	t.Helper()
	n, err := fscheck.Find(fsys, path)
	if err != nil {
		t.Fatalf("%q: %v", path, err)
	}
	return n.(*inode)
}

func list(t testing.TB, fsys filesystem.FileSystem, path string) (names []string) {
	t.Helper()
	entries, err := fscheck.Entries(find(t, fsys, path))
	must(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name)
	}
	return names
}

func readAll(source rangemap.Source) ([]byte, error) {
	return io.ReadAll(io.NewSectionReader(source, 0, source.Size()))
}

func wantContent(t testing.TB, fsys filesystem.FileSystem, path string, want []byte) {
	t.Helper()
	if got, err := fscheck.ReadFile(fsys, path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%q has %d bytes %.40q (%v), not %d bytes %.40q", path, len(got), got, err, len(want), want)
	}
}

func wantFailure(t testing.TB, fsys filesystem.FileSystem, path string, cause error, reason string) {
	t.Helper()
	_, err := fscheck.ReadFile(fsys, path)
	wantError(t, path, err, cause, reason)
}

func wantError(t testing.TB, what string, err, cause error, reason string) {
	t.Helper()
	if !errors.Is(err, cause) || !strings.Contains(err.Error(), reason) {
		t.Errorf("%q gives %v, not %q with %q", what, err, cause, reason)
	}
}

// wantWarnings expects one warning with each of the words, in order, and no others.
func wantWarnings(t testing.TB, fsys filesystem.FileSystem, words ...string) {
	t.Helper()
	if got := fsys.Summary().Warnings; !slices.EqualFunc(got, words, strings.Contains) {
		t.Errorf("the warnings are %q, not about %q", got, words)
	}
}
