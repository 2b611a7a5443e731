package integration

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// eachGrowingFormat runs test on a new, empty image of each format that allocates.
func eachGrowingFormat(t *testing.T, folder func(*testing.T) string, size string, test func(t *testing.T, image string)) {
	for _, name := range []string{"d.vmdk", "d.vhd", "d.vhdx"} {
		t.Run(name, func(t *testing.T) {
			image := filepath.Join(folder(t), name)
			succeed(t, "create", image, size)
			test(t, image)
		})
	}
}

func TestWritableFileHasAFixedSize(t *testing.T) {
	image, content := smallDisk(t)
	m, size := mount(t, "--rw", image), int64(len(content))
	f := openUntilEnd(t, m.raw, os.O_RDWR)
	if n, err := unix.Pwrite(int(f.Fd()), []byte("abcdef"), size-2); n != 2 || err != nil {
		t.Errorf("a write across the end put %d bytes: %v", n, err)
	}
	copy(content[size-2:], "ab")
	_, err := f.WriteAt([]byte{1}, size)
	wantErrno(t, "a write at the end", err, unix.ENOSPC)
	wantErrno(t, "shrinking", f.Truncate(size-512), unix.EINVAL)
	wantErrno(t, "growing", f.Truncate(size+512), unix.EINVAL)
	wantErrno(t, "zeroing past the end", unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_ZERO_RANGE, size-512, 1024), unix.EINVAL)
	wantErrno(t, "O_TRUNC", os.WriteFile(m.raw, []byte{1}, 0o644), unix.EINVAL)
	wantErrno(t, "removing", os.Remove(m.raw), unix.EPERM)
	wantErrno(t, "creating", os.WriteFile(m.dir+"/new", nil, 0o644), unix.EPERM)
	wantContent(t, m.raw, content)

	for i, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE} {
		off := 777 + i*mebibyte
		noError(t, unix.Fallocate(int(f.Fd()), mode, int64(off), 300_000))
		clear(content[off:][:300_000])
		wantContent(t, m.raw, content)
	}
	noError(t, f.Close())
	m.unmount(t)
	testimg.WantSame(t, "the image", qemuReads(t, image), content)
}

func TestImageIsWholeStraightAfterAPlainUmount(t *testing.T) {
	testenv.Root(t)
	eachGrowingFormat(t, (*testing.T).TempDir, "4M", func(t *testing.T, image string) {
		content := testimg.Content(10, 4*mebibyte)
		m, daemon := mountAttached(t, "--rw", image)
		writeInto(t, m.raw, 0, content)
		// Stopped, it can save nothing that it had not saved by the close.
		daemon.signal(t, unix.SIGSTOP)
		noError(t, unix.Unmount(m.dir, 0))
		copied := filepath.Join(t.TempDir(), filepath.Base(image))
		writeFile(t, copied, readFile(t, image))
		testimg.WantSame(t, "the image", qemuReads(t, copied), content)
		daemon.signal(t, unix.SIGCONT)
		daemon.wantCleanExit(t)
	})
}

func TestKillInMidWriteKeepsWhatWasSynced(t *testing.T) {
	eachGrowingFormat(t, (*testing.T).TempDir, "32M", func(t *testing.T, image string) {
		const piece, synced = 37 * 512, 200 * 37 * 512
		content := testimg.Content(11, 32*mebibyte)
		m, daemon := mountAttached(t, "--rw", image)
		f := openUntilEnd(t, m.raw, os.O_RDWR)
		underWay, ended := make(chan struct{}), make(chan error)
		go func() {
			var err error
			for off := 0; err == nil; off += piece {
				at := off % (len(content) - piece)
				if _, err = f.WriteAt(content[at:][:piece], int64(at)); err == nil && off%synced == 0 {
					err = f.Sync()
				}
				if off == synced+50*piece {
					close(underWay)
				}
			}
			ended <- err
		}()
		select {
		case <-underWay:
		case err := <-ended:
			t.Fatal(err)
		}
		daemon.kill(t)
		// The kernel says EIO where the kill cut short its copy of a request to the daemon.
		if err := <-ended; !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EIO) {
			t.Errorf("the writer was told %v", err)
		}
		_ = f.Close()
		m.unmount(t)

		if filepath.Ext(image) == ".vhdx" { // the kill may have left a log, which qemu replays only on request
			testenv.Run(t, "qemu-img", "check", "-r", "all", image)
		}
		got := qemuReads(t, image)
		testimg.WantSame(t, "what was synced", got[:synced], content[:synced])
		for off := 0; off < len(got); off += 512 {
			if sector := got[off:][:512]; !bytes.Equal(sector, content[off:][:512]) && !bytes.Equal(sector, make([]byte, 512)) {
				t.Fatalf("the sector at %d is neither old nor new", off)
			}
		}
		m = mount(t, "--rw", image)
		wantContent(t, m.raw, got)
		writeInto(t, m.raw, 0, content)
		m.unmount(t)
		testimg.WantSame(t, "the image, written again", qemuReads(t, image), content)
		succeed(t, "check", image)
	})
}

func TestFullHostGivesENOSPCAndAValidImage(t *testing.T) {
	hosts := map[string]func(*testing.T) string{
		"tmpfs": func(t *testing.T) string {
			dir, _ := kernelMount(t, "-t", "tmpfs", "-o", "size=7m", "tmpfs")
			return dir
		},
		"ext4": func(t *testing.T) string {
			host := blankFile(t, "host", 9*mebibyte)
			testenv.Run(t, "mkfs.ext4", "-q", host)
			dir, _ := kernelMount(t, "-o", "loop", host)
			return dir
		},
	}
	for name, host := range hosts {
		t.Run(name, func(t *testing.T) {
			eachGrowingFormat(t, host, "16M", func(t *testing.T, image string) {
				content := bytes.Repeat([]byte("diskfuse"), 2*mebibyte)
				m := mount(t, "--rw", image)
				f := openUntilEnd(t, m.raw, os.O_RDWR)
				written, err := 0, error(nil)
				for err == nil && written < len(content) {
					var n int
					n, err = f.Write(content[written:][:128<<10])
					written += n
				}
				wantErrno(t, "filling the host", err, unix.ENOSPC)
				if written == 0 || written == len(content) {
					t.Fatalf("wrote %d bytes", written)
				}
				noError(t, errors.Join(f.Sync(), f.Close()))
				m.unmount(t)
				testimg.WantSame(t, "what was acknowledged", qemuReads(t, image)[:written], content[:written])
				succeed(t, "check", image)
			})
		})
	}
}

func TestGuestIsMadeFilledAndTrimmed(t *testing.T) {
	tree := guestTree(t)
	eachGrowingFormat(t, (*testing.T).TempDir, "64M", func(t *testing.T, image string) {
		m := mount(t, "--rw", image)
		testenv.Run(t, "mkfs.ext4", "-q", m.raw)
		guest, unmount := kernelMount(t, "-o", "loop", m.raw)
		testenv.Run(t, "cp", "-r", tree+"/.", guest)
		writeFile(t, guest+"/large", bytes.Repeat([]byte{1}, 24*mebibyte))
		testenv.Run(t, "sync", "-f", guest)
		before := allocatedBytes(t, image)
		noError(t, os.Remove(guest+"/large"))
		testenv.Run(t, "sync", "-f", guest)
		testenv.Run(t, "fstrim", guest)
		unmount()
		m.unmount(t)
		if freed := before - allocatedBytes(t, image); freed < 16*mebibyte {
			t.Errorf("trimming 24 MiB freed %d bytes of the host", freed)
		}
		converted := filepath.Join(t.TempDir(), "guest.raw")
		writeFile(t, converted, qemuReads(t, image))
		testenv.Run(t, "e2fsck", "-fn", converted)
		guest, _ = kernelMount(t, "-o", "loop,ro", converted)
		wantSameTree(t, guest, tree)
		succeed(t, "check", image)
	})
}

func TestFioVerifiesItsWrites(t *testing.T) {
	for engine, job := range map[string]string{"psync": "--bs=1536", "libaio": "--bs=128k --direct=1 --iodepth=32", "mmap": "--bs=4k"} {
		verify := func(t *testing.T, image string) {
			args := strings.Fields("--name=job --verify=crc32c --verify_state_save=0 --rw=randwrite --fallocate=none --ioengine=" + engine + " " + job)
			m := mount(t, "--rw", image)
			testenv.Run(t, "fio", append(args, "--filename="+m.raw)...)
			m.unmount(t)
			converted := filepath.Join(t.TempDir(), "converted")
			writeFile(t, converted, qemuReads(t, image))
			testenv.Run(t, "fio", append(args, "--filename="+converted, "--verify_only")...)
			succeed(t, "check", image)
		}
		t.Run(engine, func(t *testing.T) { eachGrowingFormat(t, (*testing.T).TempDir, "6M", verify) })
	}
}

func TestOverlayLeavesItsBaseAlone(t *testing.T) {
	bases := func(content []byte) map[string]string {
		stream, ova := qemuImage(t, "vm.vmdk", content, "subformat=streamOptimized"), filepath.Join(t.TempDir(), "vm.ova")
		testimg.OVA{Disks: []string{stream}}.Write(t, ova)
		return map[string]string{
			"stream": stream, "ova": ova, "vhd": qemuImage(t, "vm.vhd", content, ""),
			"vhdx": qemuImage(t, "vm.vhdx", content, ""), "raw": qemuImage(t, "vm.raw", content, ""),
		}
	}
	content := testimg.Content(12, 3*mebibyte)
	strangers := bases(testimg.Content(13, len(content)))
	for kind, base := range bases(content) {
		t.Run(kind, func(t *testing.T) {
			overlay, hash, want := filepath.Join(t.TempDir(), "changes.vmdk"), sha256Of(t, base), slices.Clone(content)
			if kind == "vhd" {
				overlay = filepath.Join(t.TempDir(), "changes.vhd")
			}
			for i, data := range [][]byte{bytes.Repeat([]byte{0xAB}, 70_001), make([]byte, 200_000)} {
				m := mount(t, "--overlay", overlay, base)
				writeInto(t, m.raw, int64(333+i*mebibyte), data)
				copy(want[333+i*mebibyte:], data)
				wantContent(t, m.raw, want)
				wantContent(t, beside(m.raw, "snapshots/vm.raw"), content)
				m.unmount(t)
			}
			if sha256Of(t, base) != hash {
				t.Error("the base changed")
			}
			testimg.WantSame(t, "the overlay by itself", []byte(succeed(t, "export", overlay, "-").stdout), want)
			if kind == "stream" {
				testimg.WantSame(t, "the overlay in qemu", qemuReads(t, overlay), want)
			}
			wantExit(t, 1, []string{"mount", "--overlay", overlay, strangers[kind], mountPoint(t)}, overlay)
		})
	}
}

func TestWritingIsRefusedWhereItWouldHarm(t *testing.T) {
	image, _ := smallDisk(t)
	m := mount(t, "--rw", image)
	testenv.Tools(t, "qemu-io")
	wantText(t, runCmd(t, exec.Command("qemu-io", "-c", "write 0 512", image)).stderr, "lock")
	wantText(t, mount(t, image).stderr, "warning")
	m.unmount(t)

	image, _ = smallDisk(t)
	child := qemuChild(t, image, "child.vmdk")
	wantExit(t, 1, []string{"mount", "--rw", image, mountPoint(t)}, child, "--force")
	wantText(t, mount(t, "--rw", "--force", image).stderr, "warning", child)
}
