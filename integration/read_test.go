package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// seekData returns the start and end of each range that lseek calls data.
func seekData(t testing.TB, path string) (ranges [][2]int64) {
	t.Helper()
	f := openUntilEnd(t, path, os.O_RDONLY)
	for end := int64(0); ; {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			noError(t, f.Close())
			return ranges
		}
		noError(t, err)
		end, err = f.Seek(start, unix.SEEK_HOLE)
		noError(t, err)
		ranges = append(ranges, [2]int64{start, end})
	}
}

func TestSamplesMatchThroughAMount(t *testing.T) {
	if testing.Short() {
		t.Skip("it hashes every sample")
	}
	folders := map[string]string{}
	for _, row := range testenv.ExpectedSamples(t) {
		folder, name := filepath.Split(row.Name)
		if folders[folder] == "" {
			folders[folder] = filepath.Dir(testenv.Sample(t, row.Name))
		}
		t.Run(row.Name, func(t *testing.T) {
			image := filepath.Join(folders[folder], name)
			m := mount(t, image)
			info, err := os.Stat(m.raw)
			noError(t, err)
			switch {
			case info.Size() != row.Size:
				t.Errorf("size %d, want %d", info.Size(), row.Size)
			case row.SHA256 == "zeros":
				testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", m.raw, blankFile(t, "zeros", row.Size))
			case row.Size > 1<<30:
				// qemu replays a log only into the file itself.
				replayed := filepath.Join(t.TempDir(), name)
				testenv.Run(t, "cp", image, replayed)
				if filepath.Ext(name) == ".vhdx" {
					testenv.Run(t, "qemu-img", "check", "-r", "all", replayed)
				}
				testenv.Run(t, "qemu-img", "compare", "-f", "raw", m.raw, replayed)
			default:
				if got := sha256Of(t, m.raw); got != row.SHA256 {
					t.Errorf("SHA-256 %s, want %s", got, row.SHA256)
				}
			}
			if row.Name == "dfvfs/image.vhd" {
				wantText(t, m.stderr, "warning", "checksum")
			}
			m.unmount(t)
		})
	}
}

// wantEveryKindOfRead reads a file whole, at odd places, directly and mapped.
func wantEveryKindOfRead(t *testing.T, raw string, want []byte) {
	t.Helper()
	cached, direct := openUntilEnd(t, raw, os.O_RDONLY), openUntilEnd(t, raw, os.O_RDONLY|unix.O_DIRECT)
	aligned, err := unix.Mmap(-1, 0, 2*mebibyte, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	noError(t, err)
	defer func() { noError(t, unix.Munmap(aligned)) }()
	rng := rand.New(rand.NewPCG(1, 2))
	for i := range 60 {
		f, off, length := cached, rng.IntN(len(want)), 1+rng.IntN(1<<rng.IntN(21))
		if i%2 == 0 {
			f, off, length = direct, off&^4095, (length+4095)&^4095
		}
		n, err := unix.Pread(int(f.Fd()), aligned[:length], int64(off))
		noError(t, err)
		testimg.WantSame(t, fmt.Sprintf("read %d of %d at %d", i, length, off), aligned[:n], want[off:min(off+length, len(want))])
	}
	if n, err := cached.ReadAt(aligned, int64(len(want))); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("a read at the end gave %d bytes, %v", n, err)
	}
	wantContent(t, raw, want)
	noError(t, unix.Fadvise(int(cached.Fd()), 0, 0, unix.FADV_DONTNEED))
	testimg.WantSame(t, "mapping", mapShared(t, cached, len(want), unix.PROT_READ), want)
}

func TestQemuImagesReadAsTheirSourceAndStayUntouched(t *testing.T) {
	content := testimg.Content(1, 5*mebibyte+3*512)
	for _, c := range []struct{ name, options string }{
		{"d.vmdk", "subformat=monolithicSparse"}, {"d.vmdk", "subformat=monolithicFlat"},
		{"d.vmdk", "subformat=twoGbMaxExtentSparse"}, {"d.vmdk", "subformat=twoGbMaxExtentFlat"},
		{"d.vmdk", "subformat=streamOptimized"}, {"d.vhd", "subformat=dynamic"}, {"d.vhd", "subformat=fixed"},
		{"d.vhdx", "subformat=dynamic,block_size=1M"}, {"d.vhdx", "subformat=fixed,block_size=8M"}, {"d.raw", ""},
		{"d.qcow2", "extended_l2=on"}, {"d.vdi", "static=off"},
	} {
		t.Run(c.name+","+c.options, func(t *testing.T) {
			image := qemuImage(t, c.name, content, c.options)
			files, err := filepath.Glob(filepath.Join(filepath.Dir(image), "*"))
			noError(t, err)
			// So old that even relatime would move it.
			long, hashes := time.Unix(1_000_000_000, 0), map[string]string{}
			for _, file := range files {
				hashes[file] = sha256Of(t, file)
				noError(t, os.Chtimes(file, long, long))
			}
			m := mount(t, image)
			t.Run("reads", func(t *testing.T) { wantEveryKindOfRead(t, m.raw, content) })
			_, err = os.OpenFile(m.raw, os.O_RDWR, 0)
			wantErrno(t, "opening to write", err, unix.EROFS)
			m.unmount(t)
			for _, file := range files {
				var st unix.Stat_t
				noError(t, unix.Stat(file, &st))
				if st.Atim.Nano() != long.UnixNano() || st.Mtim.Nano() != long.UnixNano() || sha256Of(t, file) != hashes[file] {
					t.Errorf("%s changed: accessed %d, modified %d", file, st.Atim.Sec, st.Mtim.Sec)
				}
			}
		})
	}
}

func TestFragmentedChainsReadWhole(t *testing.T) {
	base := testimg.Content(2, 4*mebibyte)
	// Every other sector makes more fragments than a pipe has slots; then come fewer.
	top := testimg.Changed(3, base, len(base))
	for off := 0; off < 2*mebibyte; off += 1024 << (off / mebibyte * 4) {
		top[off] = ^base[off]
	}
	t.Run("COWD", func(t *testing.T) {
		dir, sectors := t.TempDir(), len(base)/512
		writeFile(t, dir+"/base-flat.vmdk", base)
		testimg.Descriptor{CreateType: "vmfs", CID: 1, Extents: []testimg.ExtentLine{{Sectors: sectors, Type: "VMFS", File: "base-flat.vmdk"}}}.Write(t, dir+"/base.vmdk")
		testimg.COWD{Data: top, Below: base, Shuffle: 1}.Build().Write(t, dir+"/top-delta.vmdk")
		image := testimg.Descriptor{
			CreateType: "vmfsSparse", CID: 2, Parent: "base.vmdk", ParentCID: 1,
			Extents: []testimg.ExtentLine{{Sectors: sectors, Type: "VMFSSPARSE", File: "top-delta.vmdk"}},
		}.Write(t, dir+"/top.vmdk")
		wantEveryKindOfRead(t, mount(t, image).raw, top)
	})
	t.Run("differencing VHD", func(t *testing.T) {
		dir := t.TempDir()
		testimg.VHD{Data: base, ID: [16]byte{1}}.Build().Write(t, dir+"/base.vhd")
		image := testimg.VHD{Data: top, Below: base, ID: [16]byte{2}, Parent: "base.vhd", ParentID: [16]byte{1}}.Build().Write(t, dir+"/top.vhd")
		wantEveryKindOfRead(t, mount(t, image).raw, top)
	})
}

func TestHolesAreSeenAndSkipped(t *testing.T) {
	// Far too large for a tool that did not skip.
	const size, far = 1 << 40, 700 << 30
	image := filepath.Join(t.TempDir(), "d.vhd")
	testenv.Run(t, "qemu-img", "create", "-f", "vpc", "-o", "force_size=on", image, fmt.Sprint(size))
	testenv.Run(t, "qemu-io", "-f", "vpc", "-c", "write -P 7 4M 2M", "-c", fmt.Sprintf("write -P 9 %d 2M", int64(far)), image)
	want := [][2]int64{{4 * mebibyte, 6 * mebibyte}, {far, far + 2*mebibyte}}
	m := mount(t, image)
	eventually(t, "the blocks are counted", func() bool { return allocatedBytes(t, m.raw) == 4*mebibyte })

	out := t.TempDir()
	testenv.Run(t, "cp", m.raw, out+"/cp")
	testenv.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "raw", m.raw, out+"/qemu")
	succeed(t, "export", image, out+"/export")
	for _, path := range []string{m.raw, out + "/cp", out + "/qemu", out + "/export"} {
		got := seekData(t, path)
		if path == out+"/qemu" && len(got) > 0 && got[0][0] == 0 {
			got = got[1:] // it allocates the first block of every file that it makes
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s has data at %v, want %v", path, got, want)
		}
		testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "vpc", path, image)
	}
}

func TestHostFileCutShortUnderTheMountIsAnError(t *testing.T) {
	content := bytes.Repeat([]byte("diskfuse"), mebibyte/2)
	for _, c := range []struct{ name, options string }{{"d.vmdk", ""}, {"d.vhd", "subformat=fixed"}, {"d.vhd", ""}} {
		t.Run(c.name+","+c.options, func(t *testing.T) {
			image := qemuImage(t, c.name, content, c.options)
			m, daemon := mountAttached(t, image)
			noError(t, os.Truncate(image, 3*mebibyte+100))
			got, err := os.ReadFile(m.raw)
			wantErrno(t, "reading", err, unix.EIO)
			testimg.WantSame(t, "what came before the error", got, content[:len(got)])
			daemon.awaitLog(t, image)
			if info, err := os.Stat(m.raw); err != nil || info.Size() != int64(len(content)) {
				t.Errorf("the file's size changed: %v, %v", info, err)
			}
		})
	}
}

func TestExt4GuestLoopMounts(t *testing.T) {
	tree, raw := guestTree(t), blankFile(t, "guest.raw", 24*mebibyte)
	testenv.Run(t, "mkfs.ext4", "-q", "-d", tree, raw)
	for name, options := range map[string]string{"s.vmdk": "subformat=streamOptimized", "f.vmdk": "subformat=monolithicFlat", "d.vhd": ""} {
		m := mount(t, qemuImage(t, name, readFile(t, raw), options))
		guest, unmount := kernelMount(t, "-o", "loop,ro", m.raw)
		wantSameTree(t, guest, tree)
		wantExit(t, 1, []string{"unmount", m.dir}, "busy", "loop-mounted")
		unmount()
		m.unmount(t)
	}
}

func TestVHDXChainWithItsSnapshots(t *testing.T) {
	for _, sectorSize := range []int64{512, 4096} {
		paths, contents := testimg.VHDXChain(t, t.TempDir(), 6*mebibyte, sectorSize, 2)
		wantExit(t, 1, []string{"mount", "--rw", paths[0], mountPoint(t)}, paths[1], "--overlay")
		m := mount(t, paths[2])
		wantEveryKindOfRead(t, m.raw, contents[2])
		wantContent(t, beside(m.raw, "snapshots/child1.raw"), contents[1])
		wantContent(t, beside(m.raw, "snapshots/base.raw"), contents[0])
		wantText(t, mount(t, paths[1]).stderr, "newer snapshot", paths[2])
		wantText(t, succeed(t, "check", paths[2]).stdout, "no faults")
	}
	wantExit(t, 1, []string{"mount", testenv.Sample(t, "dissect/differencing.avhdx"), mountPoint(t)},
		"Generation 1_49C4BAF3-4B25-4406-8C4B-D39E65C32385.avhdx", "--parent")
}

func TestOVAServesEachDiskInPlace(t *testing.T) {
	contents := [][]byte{testimg.Content(4, 2*mebibyte), testimg.Content(5, 3*mebibyte)}
	disks := []string{qemuImage(t, "system.vmdk", contents[0], "subformat=streamOptimized"), qemuImage(t, "data.vmdk", contents[1], "")}
	for _, chunkSize := range []int{0, 300_001} {
		ova := filepath.Join(t.TempDir(), "vm.ova")
		testimg.OVA{Disks: disks, ChunkSize: chunkSize}.Write(t, ova)
		m := mount(t, ova)
		wantListing(t, m.dir, "data data.raw system system.raw")
		for i, content := range contents {
			wantEveryKindOfRead(t, m.raws[i], content)
		}
		wantListing(t, filepath.Dir(ova), "vm.ova")

		wantExit(t, 1, []string{"hash", ova}, "--disk", "system", "data")
		wantExit(t, 1, []string{"hash", "--disk", "3", ova}, "system", "data")
		for _, choice := range []string{"2", "data", "data.vmdk"} {
			testimg.WantSame(t, "export", []byte(succeed(t, "export", "--disk", choice, ova, "-").stdout), contents[1])
		}
		wantListing(t, mount(t, "--disk", "1", ova).dir, "system system.raw")
		overlay := filepath.Join(t.TempDir(), "changes.vmdk")
		wantExit(t, 1, []string{"mount", "--overlay", overlay, ova, mountPoint(t)}, "--disk")
		wantAbsent(t, overlay)

		wantText(t, succeed(t, "check", ova).stdout, "no faults")
		// Only the manifest can tell that plain data has changed.
		archive := readFile(t, ova)
		archive[bytes.LastIndex(archive, contents[1][:32])] ^= 1
		damaged := filepath.Join(t.TempDir(), "damaged.ova")
		writeFile(t, damaged, archive)
		wantText(t, strings.ToLower(wantExit(t, 3, []string{"check", damaged}).stdout), "data.vmdk", "manifest")
	}
}
