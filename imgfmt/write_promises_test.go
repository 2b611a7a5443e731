package imgfmt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const promiseDiskBytes = 1<<20 + 1536

func wantWriteErrno(t *testing.T, err error, errno syscall.Errno) {
	t.Helper()
	if !errors.Is(err, errno) {
		t.Fatalf("got %v, want %v", err, errno)
	}
}

func hostBytesOf(t *testing.T, l Layer) (total int64) {
	t.Helper()
	for _, f := range l.Files {
		var st syscall.Stat_t
		writeMust(t, syscall.Stat(f.Path, &st))
		total += st.Blocks * 512
	}
	return total
}

func TestNothingChangesWithoutAWrite(t *testing.T) {
	eachWriteLayout(t, promiseDiskBytes, nil, func(t *testing.T, w writeTarget) {
		d := w.open(t)
		unchanged := pinFiles(t, d.Layers()...)
		writtenContent(t, d)
		writeBytes(t, d, nil, 0)
		_, err := d.WriteAt([]byte{1}, d.Size())
		wantWriteErrno(t, err, syscall.ENOSPC)
		_, err = d.WriteAt([]byte{1}, -1)
		wantWriteErrno(t, err, syscall.EINVAL)
		_, err = openToWrite(t, w.top(), Options{}).WriteAt([]byte{1}, 0)
		wantWriteErrno(t, err, syscall.EROFS)
		writeMust(t, errors.Join(d.Sync(), d.Close()))
		if _, err = d.WriteAt([]byte{1}, 0); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("a write after Close gives %v", err)
		}
		unchanged()
	})
}

func TestAWriteAcrossTheEndIsCutShort(t *testing.T) {
	eachWriteLayout(t, promiseDiskBytes, nil, func(t *testing.T, w writeTarget) {
		d := w.open(t)
		n, err := d.WriteAt([]byte("in|out"), d.Size()-2)
		if wantWriteErrno(t, err, syscall.ENOSPC); n != 2 {
			t.Errorf("wrote %d bytes, want 2", n)
		}
		writeMust(t, d.Close())
		wantWritten(t, w, append(bytes.Clone(w.content[:len(w.content)-2]), "in"...))
	})
}

func TestHostedWriteKeepsTheFormatsPromises(t *testing.T) {
	b := newWriteBuilder(t, promiseDiskBytes)
	f := testimg.Hosted{Data: b.child, Below: b.base, Descriptor: b.delta(""), GrainSectors: 8, TableEntries: 16, AbsentTables: true}.Build()
	path := b.put("disk.vmdk", f)
	d := openToWrite(t, path, Options{Writable: true})
	writeBytes(t, d, testimg.Content(5, 500<<10), 300<<10)
	first := openToWrite(t, path, Options{}).Layers()[0]
	if !first.Unclean || writtenFile(t, path)[72] != 1 || first.IDs[0].Value == "22222222" {
		t.Errorf("after the first write, the flag is %v and the CID %s", first.Unclean, first.IDs[0].Value)
	}
	writeMust(t, d.Sync())
	writeBytes(t, d, []byte{1}, 900<<10)
	writeMust(t, d.Close())

	f.Bytes = writtenFile(t, path)
	if text := string(f.At(f.Descriptor)); f.Bytes[72] != 0 || !strings.Contains(text, "\nCID="+first.IDs[0].Value+"\nparentCID=11111111\n") {
		t.Errorf("after Close, the flag is %d and the descriptor %.120q", f.Bytes[72], text)
	}
	made := 0
	for i, before := range f.Tables {
		table := func(directory testimg.Span) testimg.Span {
			return testimg.Span{Offset: 512 * int64(binary.LittleEndian.Uint32(f.At(directory)[4*i:])), Length: 4 * 16}
		}
		primary, redundant := table(f.Directory), table(f.RedundantDirectory)
		if primary.Offset+redundant.Offset != 0 && (primary == redundant || !bytes.Equal(f.At(primary), f.At(redundant))) {
			t.Errorf("table %d does not have two equal copies", i)
		}
		if before.Offset != primary.Offset {
			made++
		}
	}
	if made == 0 {
		t.Error("the writes made no table")
	}
}

func TestCOWDWriteKeepsTheFormatsPromises(t *testing.T) {
	b := newWriteBuilder(t, promiseDiskBytes)
	d, extent := b.cowd(b.base, 1, 0).open(t), filepath.Join(b.dir, "disk-s001.vmdk")
	writeBytes(t, d, testimg.Content(5, 4096), 8192)
	if writtenFile(t, extent)[1648] != 1 {
		t.Error("the unclean flag is not set")
	}
	writeMust(t, d.Close())
	raw := writtenFile(t, extent)
	if free := int(binary.LittleEndian.Uint32(raw[28:])); free*512 != len(raw) || raw[1648] != 0 {
		t.Errorf("freeSector is %d in a file of %d sectors, and the flag %d", free, len(raw)/512, raw[1648])
	}
}

func TestVHDWriteMovesTheFooter(t *testing.T) {
	b := newWriteBuilder(t, promiseDiskBytes)
	w := b.differencing(b.base, 64<<10)
	before, d := writtenFile(t, w.path), w.open(t)
	writeBytes(t, d, bytes.Repeat([]byte{7}, 513), 64<<10+512)
	writeMust(t, d.Close())
	after := writtenFile(t, w.path)
	if !bytes.Equal(after[:1536], before[:1536]) || !bytes.HasSuffix(after, before[:512]) {
		t.Error("the footers or the header have changed")
	}
	block := 512 * int(binary.BigEndian.Uint32(after[1536+4:]))
	testimg.WantSame(t, "the sector bitmap", after[block:][:512], append([]byte{0b0110_0000}, make([]byte, 511)...))
	if want := block + 512 + 64<<10 + 512; len(after) != want {
		t.Errorf("the file has %d bytes, want %d", len(after), want)
	}
}

// qemu ignores a dynamic disk's bitmaps, so a write must clean the sectors that it marks.
func TestVHDWriteHidesStaleSectors(t *testing.T) {
	b := newWriteBuilder(t, promiseDiskBytes)
	model := make([]byte, 128<<10)
	model[0] = 1
	f := testimg.VHD{Data: model, BlockBytes: 64 << 10}.Build()
	copy(f.At(f.Grains[0])[8192:], "stale")
	w := writeTarget{path: b.put("disk.vhd", f), judge: judgeVHD}
	d := w.open(t)
	model[4096] = 2
	writeBytes(t, d, []byte{2}, 4096)
	writeMust(t, d.Close())
	wantWritten(t, w, model)
}

func TestWriteChangesOnlyTheDescriptorsIDs(t *testing.T) {
	const text = "# Disk DescriptorFile\r\n# CID=0badc0de, im Café\r\nversion=1\r\nparentCID=ffffffff\r\n  cid = %\r\nfuture.key = \"x\"\r\n" +
		"a line that means nothing\r\ncreateType=\"monolithicFlat\"\r\nRW 8 FLAT \"disk-flat.vmdk\" 0\r\n" +
		"ddb.longContentID = \"0123456789abcdef0123456712345678\"\r\n"
	pattern := regexp.MustCompile("^" + strings.NewReplacer("%", "([0-9a-f]+)", "0123456789abcdef0123456712345678", "([0-9a-f]{32})").
		Replace(regexp.QuoteMeta(text)) + "$")
	for name, page := range map[string]unicode.Endianness{"utf-16le": unicode.LittleEndian, "utf-16be": unicode.BigEndian, "utf-8": false} {
		for _, cid := range []string{"12345678", "a1"} {
			encoding := unicode.UTF16(page, unicode.UseBOM)
			if name == "utf-8" {
				encoding = unicode.UTF8
			}
			b := newWriteBuilder(t, 4096)
			raw, err := encoding.NewEncoder().Bytes([]byte(strings.Replace(text, "%", cid, 1)))
			writeMust(t, err)
			b.put("disk-flat.vmdk", &testimg.File{Bytes: b.base})
			path := b.put("disk.vmdk", &testimg.File{Bytes: raw})
			d := openToWrite(t, path, Options{Writable: true})
			writeBytes(t, d, []byte{1}, 0)
			writeMust(t, d.Close())
			got, err := encoding.NewDecoder().Bytes(writtenFile(t, path))
			writeMust(t, err)
			if ids := pattern.FindStringSubmatch(string(got)); ids == nil || ids[1] == cid || !strings.HasSuffix(ids[2], ids[1]) {
				t.Errorf("%s with CID %s became %q", name, cid, got)
			}
		}
	}
}

func TestTheFormatsLimitIsENOSPC(t *testing.T) {
	// Each file gets a leak that leaves room for a few units below 2 TiB.
	const near = 2<<40 - 64<<10
	patch := func(t *testing.T, path string, p []byte, off, size int64) {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		writeMust(t, err)
		if err := f.Truncate(size); err != nil {
			testenv.Missing(t, "a file system with files of 2 TiB")
		}
		_, err = f.WriteAt(p, off)
		writeMust(t, errors.Join(err, f.Close()))
	}
	for name, build := range map[string]func(b writeBuilder) writeTarget{
		"hosted": func(b writeBuilder) writeTarget {
			w := b.hosted(testimg.Hosted{GrainSectors: 8})
			patch(b.t, w.path, nil, 0, near)
			return w
		},
		"cowd": func(b writeBuilder) writeTarget {
			w := b.cowd(b.child, 1, 0)
			patch(b.t, filepath.Join(b.dir, "disk-s001.vmdk"), binary.LittleEndian.AppendUint32(nil, near/512), 28, near)
			return w
		},
		"vhd": func(b writeBuilder) writeTarget {
			content := append(make([]byte, len(b.base)-8192), bytes.Repeat([]byte{1}, 512)...)
			f := testimg.VHD{Data: content, BlockBytes: 8192}.Build()
			last := len(f.Grains) - 1
			binary.BigEndian.PutUint32(f.At(f.Directory)[4*last:], near/512)
			path, tail := b.put("disk.vhd", f), f.Bytes[f.Tables[last].Offset:]
			patch(b.t, path, tail, near, near+int64(len(tail)))
			return writeTarget{path: path, content: content}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := build(newWriteBuilder(t, 1<<20))
			d, model := w.open(t), bytes.Clone(w.content)
			var err error
			off := int64(512 << 10)
			for ; err == nil && off < 700<<10; off += 4096 {
				var n int
				p := bytes.Repeat([]byte{byte(off>>12) | 1}, 4096)
				n, err = d.WriteAt(p, off)
				copy(model[off:], p[:n])
			}
			if wantWriteErrno(t, err, syscall.ENOSPC); off < 550<<10 || !strings.Contains(err.Error(), "2 TiB") {
				t.Errorf("at byte %d: %v", off, err)
			}
			writeMust(t, d.Close())
			testimg.WantSame(t, "the full image", writtenImage(t, w.path), model)
		})
	}
}

func TestZerosOverAHoleAllocateNothing(t *testing.T) {
	thin := func(name string) bool {
		return !strings.HasPrefix(name, "f") && !strings.HasSuffix(name, "raw") && name != "vhdx fixed"
	}
	eachWriteLayout(t, 3<<20, thin, func(t *testing.T, w writeTarget) {
		d := w.open(t)
		unchanged := pinFiles(t, d.Layers()...)
		writeBytes(t, d, make([]byte, 300_001), 2<<20+77)
		writeMust(t, errors.Join(d.Discard(2<<20+1, 1<<20-1), d.Close()))
		unchanged()
	})
}

func TestDiscardFreesHostSpace(t *testing.T) {
	eachWriteLayout(t, 3<<20, func(name string) bool { return name != "split vhd" }, func(t *testing.T, w writeTarget) {
		d, model := w.open(t), bytes.Clone(w.content)
		writeBytes(t, d, bytes.Repeat([]byte{1}, 1<<20), 1<<20)
		writeMust(t, d.Sync())
		before := hostBytesOf(t, d.Layers()[0])
		writeMust(t, errors.Join(d.Discard(1<<20, 1<<20), d.Close()))
		// Small units that straddle the host's blocks free less.
		if freed := before - hostBytesOf(t, d.Layers()[0]); freed < 256<<10 {
			t.Errorf("discarding 1 MiB freed %d bytes", freed)
		}
		clear(model[1<<20 : 2<<20])
		wantWritten(t, w, model)
	})
}

func TestWritesAreCommittedUnasked(t *testing.T) {
	w := newWriteBuilder(t, promiseDiskBytes).hosted(testimg.Hosted{})
	writeBytes(t, w.open(t), []byte("unasked"), 900<<10)
	for deadline := time.Now().Add(2 * time.Minute); !bytes.HasPrefix(writtenImage(t, w.path)[900<<10:], []byte("unasked")); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the tables never reached the file")
		}
	}
}
