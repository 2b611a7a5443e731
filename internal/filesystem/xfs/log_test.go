package xfs

import (
	"bytes"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// testRing is a log of records that are a header and one sector of nothing.
type testRing struct {
	logRing
	bytes []byte
}

const testRecordSectors = 2

// newTestRing writes records up to a head in the third cycle. Their tail stays lag sectors behind.
func newTestRing(head, lag position) *testRing {
	const sectors = 3 * maxSectorsInFlight
	r := &testRing{bytes: make([]byte, sectors*sectorBytes)}
	r.logRing = logRing{superblock: &superblock{}, volume: rangemap.Bytes(r.bytes), sectors: sectors}
	for at := head + 2*sectors; at < head+3*sectors; at += testRecordSectors {
		r.write(at, at-lag)
	}
	return r
}

func (r *testRing) sector(p position) []byte { return r.bytes[p%r.sectors*sectorBytes:][:sectorBytes] }

func (r *testRing) write(at, tail position) {
	header := r.sector(at)
	be.PutUint32(header, recordMagic)
	be.PutUint32(header[recordCycleAt:], uint32(at/r.sectors))
	be.PutUint32(header[recordVersionAt:], logVersion2)
	be.PutUint32(header[recordLengthAt:], sectorBytes)
	be.PutUint64(header[recordLSNAt:], uint64(r.lsn(at)))
	be.PutUint64(header[recordTailAt:], uint64(r.lsn(tail)))
	clear(r.sector(at + 1))
	be.PutUint32(r.sector(at+1), uint32((at+1)/r.sectors))
}

// want checks the head, as a sector of the third cycle, and how far before it the tail is.
func (r *testRing) want(t *testing.T, head, length position) {
	t.Helper()
	active, err := r.findActive()
	if head += 3 * r.sectors; err != nil || active.head != head || active.tail != head-length {
		t.Errorf("the active log is %+v (%v); want the %d sectors before %d", active, err, length, head)
	}
}

func TestHeadAroundTheWrap(t *testing.T) {
	for head := position(-7); head < 8; head++ {
		r := newTestRing(head, 100)
		r.want(t, head, 102)
		// Later writes landed, and the one at the head did not.
		for at := head + 3*r.sectors + 2; at < head+3*r.sectors+14; at += 2 {
			r.write(at, at-100)
		}
		r.want(t, head, 102)
	}
}

func TestDamagedSectorIsNotTheHead(t *testing.T) {
	const head = 3*maxSectorsInFlight - 500
	r := newTestRing(head, 100)
	clear(r.sector(r.sectors / 2)) // where the search looks first
	r.want(t, head, 102)
}

func TestTailThatTornWritesRanOver(t *testing.T) {
	const head, lag = 1000, 3*maxSectorsInFlight - 6
	r := newTestRing(head, lag)
	r.want(t, head, lag+2)
	r.write(3*r.sectors+head+6, 3*r.sectors)
	r.want(t, head, lag-2)
}

func TestTornFirstRecordLeavesTheLogClean(t *testing.T) {
	image := unpack(t, "v5.img")
	ring, records := activeRecords(t, openBytes(t, image))
	image[ring.start+int64(records[0].start%ring.sectors+1)*sectorBytes+100]++
	fsys := openBytes(t, image)
	wantJournal(t, fsys, filesystem.JournalClean, "incomplete write")
	find(t, fsys, "doomed/1")
}

// replayEdited replays a fixture's log over an image, with each item changed first.
func replayEdited(t *testing.T, fixture, image []byte, edit func(*logItem)) *fileSystem {
	t.Helper()
	ring, records := activeRecords(t, openBytes(t, fixture))
	active := activeLog{tail: records[0].start, head: records[len(records)-1].end}
	fsys := openBytes(t, image)
	r := newReplay(fsys, active)
	must(t, ring.walkTransactions(active, func(at lsn, items []logItem) error {
		for i := range items {
			edit(&items[i])
		}
		return r.commit(at, items)
	}))
	fsys.metadata = r.metadata
	return fsys
}

func TestInodeItemsOf32BitKernels(t *testing.T) {
	image := unpack(t, "v4.img")
	fsys := replayEdited(t, image, image, func(item *logItem) {
		if padAt := inodeItemPackedBytes - inodeItemTailBytes; item.kind() == itemInode {
			item.format = slices.Concat(item.format[:padAt], item.format[padAt+4:])
		}
	})
	fscheck.CompareText(t, fsys, string(unpack(t, "v4.list")))
}

// A copy of a running disk may hold metadata that is newer than all its log.
func TestNewerMetadataIsLeftAlone(t *testing.T) {
	image := unpack(t, "v5.img")
	sound := openBytes(t, image)
	leaf := find(t, sound, "old/leaf")
	data, err := leaf.dataFork()
	must(t, err)
	blockAt, _, err := data.locate(0)
	must(t, err)
	inodeAt, err := sound.locateInode(leaf.number)
	must(t, err)
	block, raw := image[blockAt:][:sound.directoryBlockBytes], image[inodeAt:][:sound.inodeBytes()]
	for _, newer := range []struct {
		bytes             []byte
		off               int64
		lsnAt, checksumAt int
	}{{block, blockAt, directoryHeader.lsnAt, directoryHeader.checksumAt}, {raw, inodeAt, inodeLSNAt, inodeChecksumAt}} {
		shown := make([]byte, len(newer.bytes))
		if replayed, err := sound.metadata.read(shown, newer.off); !replayed {
			t.Fatalf("the log does not change byte %d: %v", newer.off, err)
		}
		be.PutUint64(newer.bytes[newer.lsnAt:], 9<<32)
		le.PutUint32(newer.bytes[newer.checksumAt:], checksum(newer.bytes, newer.checksumAt))
		if _, err := openBytes(t, image).metadata.read(shown, newer.off); err != nil || !bytes.Equal(shown, newer.bytes) {
			t.Errorf("the log was replayed over what is newer at byte %d: %v", newer.off, err)
		}
	}
}

func TestReplayDoesNotHideADamagedInode(t *testing.T) {
	image := unpack(t, "v5.img")
	sound := openBytes(t, image)
	off, err := sound.locateInode(find(t, sound, "old/leaf").number)
	must(t, err)
	image[off+400]++
	_, err = fscheck.Find(openBytes(t, image), "old/leaf")
	wantError(t, err, "fails its checksum")
}

// zeroingItem returns a buffer item that clears the second chunk of a buffer.
func zeroingItem(off int64, size int, flags uint16) logItem {
	format := make([]byte, bufferBitmapAt+4)
	le.PutUint16(format[itemTypeAt:], itemBuffer)
	le.PutUint16(format[bufferFlagsAt:], flags)
	le.PutUint16(format[bufferSectorsAt:], uint16(size/sectorBytes))
	le.PutUint64(format[bufferFirstSectorAt:], uint64(off/sectorBytes))
	format[bufferBitmapWordsAt], format[bufferBitmapAt] = 1, 2
	return logItem{format, [][]byte{make([]byte, bufferChunkBytes)}}
}

func TestBuffersOfInodesChangeNoInode(t *testing.T) {
	fsys := openBytes(t, unpack(t, "v4.img"))
	off, err := fsys.locateInode(fsys.rootInode)
	must(t, err)
	for flags, want := range map[uint16]int{bufferOfInodes: 0, 0: 1} {
		r := newReplay(fsys, activeLog{})
		must(t, r.commit(1, []logItem{zeroingItem(off, sectorBytes, flags)}))
		if got := len(r.metadata.sectors); got != want {
			t.Errorf("an item with the flags %#x changes %d sectors, not %d", flags, got, want)
		}
	}
}

func TestReplayDoesNotHideATornBlock(t *testing.T) {
	image := unpack(t, "v5.img")
	sound := openBytes(t, image)
	data, err := find(t, sound, "old/leaf").dataFork()
	must(t, err)
	off, _, err := data.locate(0)
	must(t, err)
	// Only the first sector of a write landed, and the log has a change from after that write.
	const written = 5 << 32
	be.PutUint64(image[off+int64(directoryHeader.lsnAt):], written)
	r := newReplay(sound, activeLog{})
	for _, at := range []lsn{written, written + 1} {
		must(t, r.commit(at, []logItem{zeroingItem(off, sound.directoryBlockBytes, 0)}))
	}
	if len(r.metadata.sectors) != 0 {
		t.Error("the block was changed, so its checksum will not be tried")
	}
}

func TestCancelledBuffersAreForgotten(t *testing.T) {
	for _, name := range fixtures {
		image := unpack(t, name+".img")
		freed := map[int64]bool{}
		fsys := replayEdited(t, image, image, func(item *logItem) {
			if item.kind() == itemBuffer {
				b, err := parseBufferItem(item.format)
				must(t, err)
				freed[b.first] = b.flags&bufferCancelled != 0
			}
		})
		count := 0
		for first, isFreed := range freed {
			if isFreed {
				count++
			}
			if isFreed && fsys.metadata.sectors[first] != nil {
				t.Errorf("%s: the freed sector %d is still overlaid", name, first)
			}
		}
		if count == 0 {
			t.Errorf("%s frees nothing", name)
		}
	}
}

func TestHotPathsAllocateLittle(t *testing.T) {
	fsys := openBytes(t, unpack(t, "v5.img"))
	folder, file := find(t, fsys, "old/node"), find(t, fsys, "old/fragmented")
	mapper, err := file.Content()
	must(t, err)
	for _, path := range []struct {
		name string
		most float64
		call func()
	}{
		{"Inode", 1, func() { _, err = fsys.Inode(fsys.Root()) }},
		{"Lookup", 0, func() { _, err = folder.Lookup("Name500") }},
		{"Map", 0, func() { _, err = mapper.Map(40*8192, 4096) }},
	} {
		if got := testing.AllocsPerRun(20, path.call); err != nil || got > path.most {
			t.Errorf("%s allocates %v times: %v", path.name, got, err)
		}
	}
}
