package xfs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// activeRecords returns the log and the records from its tail to its head.
func activeRecords(t testing.TB, fsys *fileSystem) (ring *logRing, records []*record) {
	t.Helper()
	ring, err := fsys.openLog()
	must(t, err)
	active, err := ring.findActive()
	must(t, err)
	for at := active.tail; at < active.head; at = records[len(records)-1].end {
		r, err := ring.record(at)
		must(t, err)
		records = append(records, r)
	}
	return ring, records
}

// unwrite makes sectors of the log look as if the last cycle had not reached them.
func unwrite(t *testing.T, image string, ring *logRing, start, end position) {
	t.Helper()
	for start < end {
		count := min(end-start, ring.sectors-start%ring.sectors)
		editImage(t, image, ring.start+int64(start%ring.sectors)*sectorBytes, int64(count)*sectorBytes, func(b []byte) {
			clear(b)
			for at := 0; at < len(b); at += sectorBytes {
				be.PutUint32(b[at:], uint32(start/ring.sectors-1))
			}
		})
		start += count
	}
}

func fsyncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	return file.Sync()
}

// The log fills twice, so the kernel writes metadata back as it goes. The
// volume then holds blocks that are both older and newer than what the log has.
func TestReplayAcrossTheWrap(t *testing.T) {
	if testing.Short() {
		t.Skip("fills the log twice")
	}
	for _, l := range []layout{
		{name: "v5", mkfs: "-m reflink=0", mount: "logbsize=64k"},
		{name: "v4", mkfs: "-m crc=0", optional: true},
	} {
		t.Run(l.name, func(t *testing.T) {
			image := l.format(t)
			ring, err := openImage(t, image).openLog()
			must(t, err)
			// The kernel may happen to empty the log just after it wraps, and then gets another try.
			for cycle := position(3); cycle < 9; cycle++ {
				mount := l.mountImage(t, image)
				churn(t, mount.Dir, uint64(cycle)*10)
				for i, head := 0, position(0); head < cycle*ring.sectors+50; i++ {
					dir := filepath.Join(mount.Dir, fmt.Sprintf("%d-%0100d", cycle, i))
					link(t, dir, 15, collidingName)
					must(t, fsyncPath(dir))
					head, err = ring.findCycleChange()
					must(t, err)
				}
				mount.PowerCut(false)
				fsys := compareWithKernel(t, image, 0)
				wantJournal(t, fsys, filesystem.JournalReplayed, "")
				if _, records := activeRecords(t, fsys); records[0].start/ring.sectors != records[len(records)-1].end/ring.sectors {
					return
				}
			}
			t.Error("the active part of the log never wrapped")
		})
	}
}

// Nothing is written back while the log has room, so every prefix of it is a state
// that a power cut could have left.
func TestTornWrites(t *testing.T) {
	if testing.Short() {
		t.Skip("mounts many images")
	}
	l := layout{mkfs: "-l size=32m"}
	image := l.format(t)
	mount := l.mountImage(t, image)
	for i := range 12 {
		link(t, filepath.Join(mount.Dir, fmt.Sprint(i)), 1+i%3*200, func(i int) string { return fmt.Sprintf("%0150d", i) })
		must(t, fsyncPath(mount.Dir))
	}
	mount.PowerCut(true)
	ring, records := activeRecords(t, openImage(t, image))
	random := rand.New(rand.NewPCG(1, 1))
	for back := 1; back < maxWritesInFlight; back += 2 {
		torn, r := fscheck.Copy(t, image), records[len(records)-back]
		at := r.start + 1 + position(random.Int64N(int64(r.end-r.start-1)))
		switch back {
		case 1, 5:
			unwrite(t, torn, ring, at, at+1)
		case 3:
			editImage(t, torn, ring.start+int64(r.start%ring.sectors+1)*sectorBytes, sectorBytes, func(b []byte) { b[20]++ })
		case 7:
			unwrite(t, torn, ring, r.start, r.start+1)
		}
		if _, left := activeRecords(t, compareWithKernel(t, torn, 0)); left[len(left)-1].end != r.start {
			t.Errorf("with record %d from the end torn, the head is at %d, not %d", back, left[len(left)-1].end, r.start)
		}
	}

	// A record that is too old to have been in flight is damaged.
	editImage(t, image, ring.start+int64(records[3].start%ring.sectors+1)*sectorBytes, sectorBytes, func(b []byte) { b[20]++ })
	wantJournal(t, openImage(t, image), filesystem.JournalPending, "fails its checksum")
}

// cutAtOpenIntent runs work while the log is forced again and again, so that commits
// fall between its transactions. It then cuts the log where an intent of a kind is open.
func cutAtOpenIntent(t *testing.T, l layout, kind uint16, work func(a, b *os.File) error) string {
	t.Helper()
	if testing.Short() {
		t.Skip("races with the kernel")
	}
	for range 5 {
		image := l.format(t)
		mount := l.mountImage(t, image)
		a, b, other := filepath.Join(mount.Dir, "a"), filepath.Join(mount.Dir, "b"), filepath.Join(mount.Dir, "other")
		writeFragments(t, a, 600, 8192)
		writeFragments(t, b, 400, 12288)
		forced := make(chan error, 1)
		go func() {
			var err error
			for i := 0; err == nil && i < 200; i++ {
				err = errors.Join(os.WriteFile(other, nil, 0o644), fsyncPath(other))
			}
			forced <- err
		}()
		fileA, errA := os.OpenFile(a, os.O_RDWR, 0)
		fileB, errB := os.OpenFile(b, os.O_RDWR, 0)
		err := errors.Join(errA, errB)
		for err == nil && len(forced) == 0 {
			err = work(fileA, fileB)
		}
		must(t, errors.Join(err, <-forced, fileA.Close(), fileB.Close()))
		mount.PowerCut(true)

		fsys := openImage(t, image)
		ring, records := activeRecords(t, fsys)
		head := records[len(records)-1].end
		r, open := newReplay(fsys, activeLog{tail: records[0].start, head: head}), map[uint32]*transaction{}
		for _, record := range records {
			must(t, addOperations(open, record, ring.lsn(record.start), r.commit))
			for key := range r.intents {
				if key.kind == kind && records[0].start < ring.sectors+64 { // so nothing was written back
					unwrite(t, image, ring, record.end, head)
					return image
				}
			}
		}
	}
	t.Skip("no commit fell inside the work")
	return ""
}

func TestUnfinishedReflinkIsFinished(t *testing.T) {
	image := cutAtOpenIntent(t, layout{mkfs: "-l size=48m"}, itemRemapIntent, func(a, b *os.File) error {
		return errors.Join(unix.IoctlFileClone(int(b.Fd()), int(a.Fd())), unix.Fallocate(int(b.Fd()), unix.FALLOC_FL_ZERO_RANGE, 0, 4<<20))
	})
	// The kernel may need another block for the tree of extents.
	fsys := compareWithKernel(t, image, fscheck.Allocated)
	wantJournal(t, fsys, filesystem.JournalReplayed, "")
	if len(fsys.unfinished[find(t, fsys, "b").number].remaps) == 0 {
		t.Error("the file has nothing to finish")
	}
}

func TestUnfinishedExchangeIsPending(t *testing.T) {
	const ioctlExchangeRange, toEndOfFile = 0x40285881, 1
	l := layout{mkfs: "-l size=48m", incompat: incompatExchangeRange, optional: true}
	image := cutAtOpenIntent(t, l, itemExchangeIntent, func(a, b *os.File) error {
		request := struct{ fd, offset1, offset2, length, flags uint64 }{fd: uint64(a.Fd()), flags: toEndOfFile}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, b.Fd(), ioctlExchangeRange, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
		return nil
	})
	fsys := openImage(t, image)
	wantJournal(t, fsys, filesystem.JournalPending, "unfinished exchanges")
	for _, name := range []string{"a", "b"} {
		_, err := fscheck.ReadFile(fsys, name)
		wantError(t, err, "halfway through an exchange")
	}
}

// xfs_fsr swaps the extents of two files, and logs no more than that their trees have new owners.
func TestSwappedExtents(t *testing.T) {
	l := layout{mkfs: "-m rmapbt=0", mount: "noatime"}
	image := l.format(t)
	mount := l.mountImage(t, image)
	writeFragments(t, filepath.Join(mount.Dir, "a"), 100, 8192)
	writeFragments(t, filepath.Join(mount.Dir, "b"), 100, 8192)
	mount.Unmount()
	mount = l.mountImage(t, image)
	xfsIO(t, filepath.Join(mount.Dir, "a"), "swapext "+filepath.Join(mount.Dir, "b"))
	syncFS(t, mount.Dir)
	// The live mount is the judge, since some kernels fail to replay this.
	fsys := openImage(t, fscheck.Copy(t, image))
	fscheck.Compare(t, fsys, mount.Dir, 0)
	if !fsys.unfinished[find(t, fsys, "a").number].treeChangesOwner {
		t.Error("the log has no change of owner")
	}
}

func TestGrowthInTheLog(t *testing.T) {
	l := layout{mkfs: "-d size=100m"}
	image := l.format(t)
	mount := l.mountImage(t, image)
	testenv.Run(t, "xfs_growfs", mount.Dir)
	for i := range 20 { // each in the next allocation group
		link(t, filepath.Join(mount.Dir, fmt.Sprint(i)), 30, collidingName)
	}
	mount.PowerCut(true)
	if fsys := compareWithKernel(t, image, 0); fsys.blocks<<fsys.blockShift != fsys.volume.Size() {
		t.Errorf("the file system has %d blocks", fsys.blocks)
	}
}

func TestCleanLogIsBarelyRead(t *testing.T) {
	l := layout{mkfs: "-l size=48m"}
	image := l.format(t)
	mount := l.mountImage(t, image)
	link(t, filepath.Join(mount.Dir, "names"), 2000, collidingName)
	mount.Unmount()
	volume := &fscheck.Counter{Source: fscheck.Volume(t, image)}
	wantJournal(t, fscheck.Open(t, Open, volume), filesystem.JournalClean, "")
	if volume.Bytes > 64<<10 {
		t.Errorf("opening read %d bytes", volume.Bytes)
	}
}

func TestLogsThatToolsWrite(t *testing.T) {
	for _, options := range [][]string{nil, {"-l", "su=256k"}, {"-s", "size=4096"}, {"-m", "crc=0", "-l", "version=1"}} {
		image := fscheck.Format(t, 100<<20, "mkfs.xfs", append(options, "-q", "--unsupported")...)
		wantJournal(t, openImage(t, image), filesystem.JournalClean, "")
		testenv.Run(t, "xfs_repair", "-f", "-L", image)
		wantJournal(t, openImage(t, image), filesystem.JournalClean, "")
		if options == nil {
			testenv.Run(t, "xfs_db", "-x", "-c", "logformat -c 7", image)
			wantJournal(t, openImage(t, image), filesystem.JournalClean, "")
		}
	}
}

func TestExternalLogIsReported(t *testing.T) {
	log := fscheck.Format(t, 64<<20, "true")
	image := fscheck.Format(t, 300<<20, "mkfs.xfs", "-q", "-l", "logdev="+log)
	wantJournal(t, openImage(t, image), filesystem.JournalPending, "on another device")
}
