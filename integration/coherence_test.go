package integration

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const readWrite = unix.PROT_READ | unix.PROT_WRITE

// abortIfHung breaks a deadlock, which no signal would, and fails the test.
func abortIfHung(t *testing.T, m mounted) {
	timer := time.AfterFunc(hangLimit/3, func() {
		t.Error("the mount hangs")
		_ = unix.Unmount(m.dir, unix.MNT_FORCE)
	})
	t.Cleanup(func() { timer.Stop() })
}

func partitionedImage(t *testing.T) (image string, content []byte) {
	t.Helper()
	content = inPartition(t, testimg.Content(30, 4*mebibyte))
	return qemuImage(t, "vm.vmdk", content, ""), content
}

func TestWritesReachCachedAndMappedReaders(t *testing.T) {
	image, content := partitionedImage(t)
	m := mount(t, "--rw", image)
	part := beside(m.raw, "part1.raw")
	views := map[string][]byte{m.raw: content, part: content[mebibyte:]}
	mappings := map[string][]byte{}
	for path, want := range views {
		mappings[path] = mapShared(t, openUntilEnd(t, path, os.O_RDONLY), len(want), unix.PROT_READ)
	}
	check := func() {
		t.Helper()
		for path, want := range views {
			testimg.WantSame(t, "the mapping of "+path, mappings[path], want)
			wantContent(t, path, want)
		}
	}
	check()
	for path, want := range views {
		f := openUntilEnd(t, path, os.O_RDWR)
		_, err := f.WriteAt([]byte(path), mebibyte+4090)
		noError(t, err)
		copy(want[mebibyte+4090:], path)
		check()

		noError(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_ZERO_RANGE, mebibyte+100, 90_000))
		clear(want[mebibyte+100:][:90_000])
		check()

		memory := mapShared(t, f, len(want), readWrite)
		copy(memory[3*mebibyte-5:], path)
		copy(want[3*mebibyte-5:], path)
		noError(t, unix.Msync(memory, unix.MS_SYNC))
		check()
	}
}

func TestDirtyMappingDoesNotUndoAWriteThroughAnotherFile(t *testing.T) {
	image, content := partitionedImage(t)
	m := mount(t, "--rw", image)
	disk := openUntilEnd(t, m.raw, os.O_RDWR)
	memory := mapShared(t, openUntilEnd(t, beside(m.raw, "part1.raw"), os.O_RDWR), 4096, readWrite)
	copy(memory, "mapped")
	_, err := disk.WriteAt([]byte("written"), mebibyte+512)
	noError(t, err)
	noError(t, unix.Msync(memory, unix.MS_SYNC))
	copy(content[mebibyte:], "mapped")
	copy(content[mebibyte+512:], "written")
	wantContent(t, m.raw, content)
}

// keepReading has the kernel read a file ahead, again and again, until stop.
func keepReading(t *testing.T, path string) (stop func()) {
	var stopped atomic.Bool
	var reader sync.WaitGroup
	f, buffer := openUntilEnd(t, path, os.O_RDONLY), make([]byte, 128<<10)
	reader.Go(func() {
		for off := int64(0); !stopped.Load(); off += int64(len(buffer)) {
			if _, err := f.ReadAt(buffer, off); err != nil {
				off = 0
				_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
			}
		}
	})
	return func() {
		stopped.Store(true)
		reader.Wait()
		_ = f.Close()
	}
}

func TestQueuedWritesDoNotStarveTheReadsThatTheyWaitFor(t *testing.T) {
	image, _ := partitionedImage(t)
	m := mount(t, "--rw", image)
	abortIfHung(t, m)
	defer keepReading(t, m.raw)()
	cmd := exec.Command("fio", "--name=w", "--filename="+beside(m.raw, "part1.raw"), "--rw=randwrite", "--bs=16k",
		"--ioengine=libaio", "--direct=1", "--iodepth=64", "--offset=3M", "--size=1M", "--loops=200", "--fallocate=none")
	cmd.Dir = t.TempDir()
	testenv.RunCmd(t, cmd)
}

func TestMoreWritersThanWorkersStayCoherent(t *testing.T) {
	const writers, partBytes = 48, 64 << 10
	raw, script := blankFile(t, "vm.raw", 5*mebibyte), "label: gpt\n"
	for i := range writers {
		script += fmt.Sprintf("start=%d,size=%d\n", (mebibyte+i*partBytes)/512, partBytes/512)
	}
	sfdisk(t, raw, script)
	m := mount(t, "--rw", qemuImage(t, "vm.vmdk", readFile(t, raw), ""))
	abortIfHung(t, m)
	defer keepReading(t, m.raw)()
	disk := openUntilEnd(t, m.raw, os.O_RDONLY)
	var group sync.WaitGroup
	for i := range writers {
		part := openUntilEnd(t, beside(m.raw, fmt.Sprintf("part%d.raw", i+1)), os.O_WRONLY)
		group.Go(func() {
			got := make([]byte, partBytes)
			for round := range 40 {
				want := bytes.Repeat([]byte{byte(i), byte(round)}, partBytes/2)
				_, writeErr := part.WriteAt(want, 0)
				_, readErr := disk.ReadAt(got, int64(mebibyte+i*partBytes))
				if writeErr != nil || readErr != nil || !bytes.Equal(got, want) {
					t.Errorf("partition %d, round %d: the disk does not show the write (%v, %v)", i+1, round, writeErr, readErr)
					return
				}
			}
		})
	}
	group.Wait()
}

func TestCtrlCEndsAMountUnderLoad(t *testing.T) {
	image, _ := partitionedImage(t)
	m, daemon := mountAttached(t, "--rw", image)
	defer keepReading(t, m.raw)()
	part := openUntilEnd(t, beside(m.raw, "part1.raw"), os.O_WRONLY)
	var writer sync.WaitGroup
	writer.Go(func() {
		for data, err := bytes.Repeat([]byte{1}, mebibyte), error(nil); err == nil; {
			_, err = part.WriteAt(data, mebibyte)
		}
	})
	daemon.signal(t, unix.SIGTERM)
	daemon.awaitLog(t, "busy")
	daemon.signal(t, unix.SIGINT)
	daemon.wantFailure(t, "may be lost")
	writer.Wait()
	wantText(t, succeed(t, "check", image).stdout, "no faults")
}
