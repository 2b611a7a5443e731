package xfs

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// The fixtures have a folder "old" that is in place, and a folder "new" that is only in the log.
var fixtures = []string{"v4", "v5"}

func unpack(t testing.TB, name string) []byte {
	t.Helper()
	return testenv.Run(t, "xz", "-dc", "testdata/"+name+".xz")
}

func openBytes(t testing.TB, image []byte) *fileSystem {
	t.Helper()
	return fscheck.Open(t, Open, rangemap.Bytes(image)).(*fileSystem)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("the error is %v; want one with %q", err, text)
	}
}

func TestFixtures(t *testing.T) {
	for _, name := range fixtures {
		t.Run(name, func(t *testing.T) {
			image := unpack(t, name+".img")
			fsys := openBytes(t, image)
			wantJournal(t, fsys, filesystem.JournalReplayed, "")
			fscheck.CompareText(t, fsys, string(unpack(t, name+".list")))
			if errs := fscheck.Walk(t, fsys); len(errs) > 0 {
				t.Error(errs)
			}

			env := fscheck.Env()
			env.NoReplay = true
			asItLies, err := Open(rangemap.Bytes(image), env)
			must(t, err)
			wantJournal(t, asItLies, filesystem.JournalPending, "")
			find(t, asItLies, "doomed/130")
			if _, err := fscheck.Find(asItLies, "new"); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("without replay, looking up what only the log holds gives %v", err)
			}
		})
	}
}

func TestCaselessLookup(t *testing.T) {
	caseless, exact := openBytes(t, unpack(t, "v4.img")), openBytes(t, unpack(t, "v5.img"))
	for path, stored := range map[string]string{
		"new/short/nAME": "new/short/Name", "new/block/NAME7": "new/block/Name7", "new/leaf/name99": "new/leaf/Name99",
		"new/node/NAME500": "new/node/Name500", "new/node/\xe4RGER": "new/node/\xc4rger",
	} {
		if find(t, caseless, path).number != find(t, caseless, stored).number {
			t.Errorf("%q is not %q", path, stored)
		}
		if _, err := fscheck.Find(exact, path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("where case matters, %q gives %v", path, err)
		}
	}
}

func TestFeatures(t *testing.T) {
	image := unpack(t, "v5.img")
	sound := [sectorBytes]byte(image)
	open := func(at int, bits byte) (filesystem.FileSystem, error) {
		copy(image, sound[:])
		image[at] ^= bits
		le.PutUint32(image[sbChecksumAt:], checksum(image[:sectorBytes], sbChecksumAt))
		return Open(rangemap.Bytes(image), fscheck.Env())
	}
	_, err := open(sbIncompatAt, 0x40)
	if wantError(t, err, "feature 0x40000000"); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("%v is not ErrUnsupported", err)
	}
	_, err = open(sbVersionAt+1, 2)
	wantError(t, err, "version 7")
	_, err = open(sbInProgressAt, 1)
	wantError(t, err, "did not finish")

	fsys, err := open(sbLogIncompatAt, 0x40)
	must(t, err)
	wantJournal(t, fsys, filesystem.JournalPending, "feature 0x40000000")
	fsys, err = open(sbIncompatAt+2, (incompatMetadataDirectory|incompatZoned|incompatZoneGaps)>>8)
	must(t, err)
	wantJournal(t, fsys, filesystem.JournalReplayed, "")

	image[sbRootInodeAt]++
	_, err = Open(rangemap.Bytes(image), fscheck.Env())
	wantError(t, err, "superblock fails its checksum")
}

func TestDamageStaysWithItsFile(t *testing.T) {
	image := unpack(t, "v5.img")
	sound := openBytes(t, image)
	inodeAt := func(path string) int64 {
		off, err := sound.locateInode(find(t, sound, path).number)
		must(t, err)
		return off
	}
	blockAt := func(open func(*inode) (fork, error), path string, fileBlock int64) int64 {
		f, err := open(find(t, sound, path))
		must(t, err)
		off, _, err := f.locate(fileBlock)
		must(t, err)
		return off
	}
	tree, err := find(t, sound, "old/fragmented").dataFork()
	must(t, err)
	treeAt, err := sound.locate(be.Uint64(rootNode(tree.area).pointers()), 1)
	must(t, err)
	data, attributes := (*inode).dataFork, (*inode).attributeFork
	for what, off := range map[string]int64{
		"inode":           inodeAt("old/near"),
		"extent tree":     treeAt,
		"only block":      blockAt(data, "old/block", 0),
		"data block":      blockAt(data, "old/node", 0),
		"index":           blockAt(data, "old/node", directoryIndexAt>>sound.blockShift),
		"target":          blockAt(data, "old/far", 0),
		"attribute leaf":  blockAt(attributes, "old/unwritten", 0),
		"attribute value": blockAt(attributes, "old/fragmented", 1),
	} {
		image[off+400]++
		fsys := openBytes(t, image)
		if err := errors.Join(fscheck.Walk(t, fsys)...); !errors.Is(err, filesystem.ErrDamaged) || !strings.Contains(err.Error(), "fails its checksum") {
			t.Errorf("a damaged %s gives %v", what, err)
		}
		_, err := fscheck.ReadFile(fsys, "old/text")
		must(t, err)
		if entries, err := fscheck.Entries(find(t, fsys, "old/node")); len(entries) < 300 || (err != nil) != (what == "data block") {
			t.Errorf("with a damaged %s, the large folder lists %d names and gives %v", what, len(entries), err)
		}
		image[off+400]--
	}

	raw := image[inodeAt("old/text"):][:sound.inodeBytes()]
	raw[inodeFlagsAt+1] |= flagRealtime
	le.PutUint32(raw[inodeChecksumAt:], checksum(raw, inodeChecksumAt))
	errs := fscheck.Walk(t, openBytes(t, image))
	if len(errs) != 1 || !errors.Is(errs[0], errors.ErrUnsupported) || !strings.Contains(errs[0].Error(), "realtime") {
		t.Errorf("a realtime file gives %v", errs)
	}
}

func TestCutOffVolume(t *testing.T) {
	fsys := openBytes(t, unpack(t, "v5.img")[:15<<20])
	wantJournal(t, fsys, filesystem.JournalReplayed, "holds only")
	find(t, fsys, "new/text")
}

// resealer makes the checksum of whatever is read match, so that damage gets past it.
type resealer struct {
	rangemap.Source
	sb *superblock
}

func (r resealer) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.Source.ReadAt(p, off)
	seal := func(b []byte, at int) { le.PutUint32(b[at:], checksum(b, at)) }
	switch kind := r.kindOf(p[:n]); {
	case n < sectorBytes:
	case be.Uint32(p) == recordMagic:
		if length := int(be.Uint32(p[recordLengthAt:])); divideUp(int64(length), sectorBytes) == int64(n/sectorBytes-1) {
			sum := crc32.Update(checksum(p[:recordPaddedHeaderBytes], recordChecksumAt), castagnoli, p[sectorBytes:][:length])
			le.PutUint32(p[recordChecksumAt:], sum)
		}
	case !r.sb.v5:
	case n == inodeWindowBytes || hasInodeMagic(p):
		for raw := range slices.Chunk(p[:n], r.sb.inodeBytes()) {
			seal(raw, inodeChecksumAt)
		}
	case bytes.HasPrefix(p, []byte(superblockMagic)):
		seal(p[:n], sbChecksumAt)
	case kind != nil:
		seal(p[:n], kind.checksumAt)
	}
	return n, err
}

func (r resealer) kindOf(b []byte) *blockKind {
	if len(b) < sectorBytes {
		return nil
	}
	return r.sb.kindOf(b, append([]*blockKind{remoteValueBlock}, loggedKinds...))
}

// resealing returns an opener for a fixture that no checksum stops.
func resealing(t testing.TB, image []byte, noReplay bool) filesystem.Opener {
	sb := openBytes(t, image).superblock
	return func(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
		env.NoReplay = noReplay
		return Open(resealer{volume, sb}, env)
	}
}

func TestMutatedVolumes(t *testing.T) {
	rounds := 60
	if testing.Short() {
		rounds = 10
	}
	for _, name := range fixtures {
		image := unpack(t, name+".img")
		for _, noReplay := range []bool{false, true} {
			open := resealing(t, image, noReplay)
			if errs := fscheck.Walk(t, fscheck.Open(t, open, rangemap.Bytes(image))); len(errs) > 0 {
				t.Fatalf("resealing damages %s: %v", name, errs)
			}
			fscheck.Mutate(t, open, rangemap.Bytes(image), rounds)
		}
	}
}

func fuzzFixture(f *testing.F, name string, noReplay bool) {
	image := unpack(f, name+".img")
	fscheck.Fuzz(f, resealing(f, image, noReplay), rangemap.Bytes(image))
}

func FuzzV4(f *testing.F)    { fuzzFixture(f, "v4", true) }
func FuzzV5(f *testing.F)    { fuzzFixture(f, "v5", true) }
func FuzzV4Log(f *testing.F) { fuzzFixture(f, "v4", false) }
func FuzzV5Log(f *testing.F) { fuzzFixture(f, "v5", false) }
