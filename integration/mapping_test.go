package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

const pageBytes = 4096

func wordAt(memory []byte, off int) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&memory[off]))
}

func readWord(t *testing.T, f *os.File, off int) uint32 {
	t.Helper()
	var word uint32
	_, err := f.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&word)), 4), int64(off))
	noError(t, err)
	return word
}

// keepCounting increments a word of a mapping, and calls between after each
// step. stop returns what the word must then hold.
func keepCounting(word *atomic.Uint32, between func()) (stop func() uint32) {
	var stopped atomic.Bool
	var counter sync.WaitGroup
	count := word.Load()
	counter.Go(func() {
		for ; !stopped.Load(); count++ {
			word.Add(1)
			between()
		}
	})
	return func() uint32 {
		stopped.Store(true)
		counter.Wait()
		return count
	}
}

func TestMappingAndWritesToOnePageKeepEachOthersBytes(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	image, _ := partitionedImage(t)
	m := mount(t, "--rw", image)
	abortIfHung(t, m)
	part := beside(m.raw, "part1.raw")
	for path, start := range map[string]int{part: 0, m.raw: mebibyte} {
		memory := mapShared(t, openUntilEnd(t, part, os.O_RDWR), pageBytes, readWrite)
		stop := sync.OnceValue(keepCounting(wordAt(memory, 0), func() {}))
		defer stop()
		f, undone := openUntilEnd(t, path, os.O_RDWR), 0
		for i := range uint32(200) {
			off := start + []int{4, 512, 4092}[i%3]
			_, err := f.WriteAt(unsafe.Slice((*byte)(unsafe.Pointer(&i)), 4), int64(off))
			noError(t, err)
			noError(t, unix.Msync(memory, unix.MS_SYNC))
			if readWord(t, f, off) != i {
				undone++
			}
		}
		want := stop()
		noError(t, unix.Msync(memory, unix.MS_SYNC))
		if got := readWord(t, f, start); undone > 0 || got != want {
			t.Errorf("through %s, %d writes were undone, and the mapping counted to %d of %d", path, undone, got, want)
		}
	}
}

func TestMappingsOfTwoFilesShareAPage(t *testing.T) {
	image, _ := partitionedImage(t)
	m := mount(t, "--rw", image)
	abortIfHung(t, m)
	disk := openUntilEnd(t, m.raw, os.O_RDWR)
	whole := mapShared(t, disk, mebibyte+pageBytes, readWrite)[mebibyte:]
	part := mapShared(t, openUntilEnd(t, beside(m.raw, "part1.raw"), os.O_RDWR), pageBytes, readWrite)
	stop := keepCounting(wordAt(part, 512), func() { _ = unix.Msync(part, unix.MS_SYNC) })
	want := wordAt(whole, 0).Load()
	for range 500 {
		wordAt(whole, 0).Add(1)
		want++
		_ = unix.Msync(whole, unix.MS_SYNC)
	}
	wantOther := stop()
	if got, other := readWord(t, disk, mebibyte), readWord(t, disk, mebibyte+512); got != want || other != wantOther {
		t.Errorf("the mappings counted to %d of %d, and %d of %d", got, want, other, wantOther)
	}
}

// If it wrote them, it would outdate the stores of a mapping that is made meanwhile.
func TestAMappingWritesNoSectorThatItLeftAsItWas(t *testing.T) {
	image, _ := partitionedImage(t)
	overlay := filepath.Join(t.TempDir(), "trial.vmdk")
	m := mount(t, "--overlay", overlay, image)
	abortIfHung(t, m)
	memory := mapShared(t, openUntilEnd(t, m.raw, os.O_RDWR), pageBytes, readWrite)
	before := len(readFile(t, overlay))
	for _, step := range []uint32{0, 1} {
		wordAt(memory, 0).Add(step)
		noError(t, unix.Msync(memory, unix.MS_SYNC))
		if grew := len(readFile(t, overlay)) - before; (grew > 0) != (step > 0) {
			t.Errorf("adding %d to a word grew the overlay by %d bytes", step, grew)
		}
	}
}

func TestOtherFilesShowAMappingOnceItIsUnmapped(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	var major, minor int
	if _, _ = fmt.Sscanf(string(readFile(t, "/proc/sys/kernel/osrelease")), "%d.%d", &major, &minor); major*100+minor < 616 {
		t.Skip("before Linux 6.16, munmap does not wait for the daemon")
	}
	image, _ := partitionedImage(t)
	m := mount(t, "--rw", image)
	abortIfHung(t, m)
	part, disk := openUntilEnd(t, beside(m.raw, "part1.raw"), os.O_RDWR), openUntilEnd(t, m.raw, os.O_RDONLY)
	stale := 0
	for round := range uint32(200) {
		// Now and then, more scattered pages than the kernel writes back at once.
		pages := 1
		if round%10 == 0 {
			pages = 50
		}
		memory, err := unix.Mmap(int(part.Fd()), 0, 2*pages*pageBytes, readWrite, unix.MAP_SHARED)
		noError(t, err)
		for page := range pages {
			wordAt(memory, 2*page*pageBytes).Store(round)
		}
		noError(t, unix.Munmap(memory))
		for page := pages - 1; page >= 0; page-- {
			if readWord(t, disk, mebibyte+2*page*pageBytes) != round {
				stale++
			}
		}
	}
	if stale > 0 {
		t.Errorf("%d reads were stale", stale)
	}
}

func TestWriteBackDoesNotStarveTheReadsThatItWaitsFor(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	image, _ := partitionedImage(t)
	m := mount(t, "--rw", image)
	abortIfHung(t, m)
	defer keepReading(t, m.raw)()
	part, disk := openUntilEnd(t, beside(m.raw, "part1.raw"), os.O_RDWR), openUntilEnd(t, m.raw, os.O_RDONLY)
	memory := mapShared(t, part, 4*mebibyte, readWrite)
	for round := range uint32(10) {
		for off := 0; off < len(memory); off += 2 * pageBytes {
			wordAt(memory, off).Store(round)
		}
		noError(t, unix.Msync(memory, unix.MS_SYNC))
		for off := 0; off < len(memory); off += 2 * pageBytes {
			if got := readWord(t, disk, mebibyte+off); got != round {
				t.Fatalf("after msync %d, the disk shows %d at %d", round, got, off)
			}
		}
	}
}
