package ntfs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestCorpus(t *testing.T) {
	if testing.Short() {
		t.Skip("unpacks large images")
	}
	fscheck.Corpus(t, Open, "ntfs")
}

// compareWithNTFS3G leaves out what each side makes up, and the space that ntfs-3g rounds.
func compareWithNTFS3G(t *testing.T, image string) filesystem.FileSystem {
	t.Helper()
	fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
	wantWarnings(t, fsys)
	withNTFS3G(t, image, "ro", func(m mounted) {
		fscheck.Compare(t, fsys, m.dir, fscheck.Permissions|fscheck.Allocated|fscheck.FolderSize)
	})
	return fsys
}

func TestRandomTrees(t *testing.T) {
	for i, c := range []struct {
		mkntfs, mount string
		size          int64
	}{
		{"-c 4096", "", 32 << 20},
		{"-c 512", "special_files=wsl", 32 << 20},
		{"-c 1024 -s 256", "", 32 << 20},
		{"-c 2048 -s 2048", "", 32 << 20},
		{"-c 4096 -s 4096", "special_files=wsl", 32 << 20},
		{"-c 65536 -s 4096", "", 64 << 20},
		{"-c 131072", "", 128 << 20},
		{"-c 2097152", "", 1 << 30},
		{"-c 4096", "compression", 32 << 20},
		{"-c 512", "compression", 32 << 20},
		{"-c 2048", "compression", 32 << 20},
		{"-c 4096 -s 4096", "compression", 32 << 20},
	} {
		t.Run(c.mkntfs+" "+c.mount, func(t *testing.T) {
			if testing.Short() && i > 0 {
				t.Skip("one is enough for a short run")
			}
			image := format(t, c.size, strings.Fields(c.mkntfs)...)
			withNTFS3G(t, image, c.mount, func(m mounted) {
				tree := fscheck.Tree{
					Seed: uint64(i), Entries: 120, LargeFolder: 150, Fragments: 40, MaxXattrBytes: 3000,
					// ntfs-3g misreads times before 1970, and cannot say where its holes are.
					Without: fscheck.OddTimes | fscheck.Holes | fscheck.RawNames | fscheck.Preallocation | fscheck.ACLs | fscheck.Owners,
				}
				if c.mount == "compression" {
					m.compressInside("")
				}
				fscheck.WriteTree(t, m.dir, tree)
				m.write("holes", prose(70_000))
				appendAt(m, "holes", 5<<20+7, slices.Concat(noise(140_000), prose(90_000)))
			})
			fsys := compareWithNTFS3G(t, image)
			content, err := find(t, fsys, "holes").Content()
			must(t, err)
			if _, is := content.(*compressed); is != (c.mount == "compression") {
				t.Errorf("the content is a %T", content)
			}
			if run, err := content.Map(2<<20, 1<<20); err != nil || run.From != nil || run.Length < 1<<20 {
				t.Errorf("the hole maps to %+v, %v", run, err)
			}
		})
	}
}

func appendAt(m mounted, name string, off int64, content []byte) {
	m.t.Helper()
	file, err := os.OpenFile(m.path(name), os.O_WRONLY|os.O_CREATE, 0o644)
	must(m.t, err)
	_, err = file.WriteAt(content, off)
	must(m.t, errors.Join(err, file.Close()))
}

// shredded returns an image with no more than seven free clusters in a row, so
// that the MFT has many runs, and records and index blocks straddle them.
func shredded(t testing.TB, size int64, fill func(mounted)) string {
	t.Helper()
	image := format(t, size, "-c", "512")
	d := load(t, image)
	bitmap := d.bytes[d.place("$Bitmap", 0):][:size/512/8]
	for i := range bitmap {
		bitmap[i] |= 1
	}
	must(t, os.WriteFile(image, d.bytes, 0o600))
	withNTFS3G(t, image, "compression", fill)
	return image
}

func TestFragmentsAndAttributeLists(t *testing.T) {
	if testing.Short() {
		t.Skip("writes ten thousand runs")
	}
	const runs, links = 10_000, 60
	image := shredded(t, 40<<20, func(m mounted) {
		m.write("early", prose(5000))
		m.mkdir("many")
		for i := range 900 {
			m.write(fmt.Sprint("many/", strings.Repeat("n", 150), i), prose(i%300))
		}
		for i := range 900 {
			m.write(fmt.Sprint("many/", i), nil)
		}
		m.write("late", prose(5000))
		for i := range int64(runs / 2) {
			appendAt(m, "runs", i*1024, fmt.Append(nil, i))
		}
		m.mkdir("packed")
		m.compressInside("packed")
		m.write("packed/runs", prose(1<<20))
		for i := range links - 1 {
			must(t, os.Link(m.path("packed/runs"), m.path(fmt.Sprint("packed/link", i))))
		}
	})
	fsys := compareWithNTFS3G(t, image)
	for _, path := range []string{"$MFT", "runs", "packed/runs"} {
		n := find(t, fsys, path)
		if s, err := n.stream(n.data); err != nil || len(s.pieces) < 2 {
			t.Errorf("%s is not in pieces (%v)", path, err)
		}
	}

	t.Run("a read decodes one piece", func(t *testing.T) {
		content, err := find(t, fsys, "runs").Content()
		must(t, err)
		run, err := content.Map(runs*512/2, 4096)
		must(t, err)
		pieces, decoded := content.(*stream).pieces, 0
		for i := range pieces {
			if pieces[i].runs.Load() != nil {
				decoded++
			}
		}
		if run.Length != 512 || decoded != 1 {
			t.Errorf("a run of %d bytes took %d of %d pieces", run.Length, decoded, len(pieces))
		}
	})

	// holder returns the stored record that has a piece of a file, counted from the last.
	holder := func(d disk, path string, fromLast int) []byte {
		n := find(t, fsys, path)
		s, err := n.stream(n.data)
		must(t, err)
		ref := reference(le.Uint64(s.pieces[len(s.pieces)-1-fromLast].raw[listHolder:]))
		return d.bytes[d.place("$MFT", int64(ref.number())*1024):]
	}
	for name, field := range map[string]int{"reused": recordSequence, "another file's": recordBase} {
		t.Run("an extension record is "+name, func(t *testing.T) {
			d := load(t, image)
			holder(d, "runs", 0)[field]++
			wantFailure(t, d.open(), "runs", filesystem.ErrDamaged, "extension record")
		})
	}
	t.Run("the end of the MFT is lost", func(t *testing.T) {
		d := load(t, image)
		holder(d, "$MFT", 0)[0] = 0
		damaged := d.open()
		wantWarnings(t, damaged, "a part of $MFT")
		wantContent(t, damaged, "early", prose(5000))
		wantFailure(t, damaged, "runs", filesystem.ErrDamaged, "no run holds")
	})
	t.Run("the middle of the MFT is lost", func(t *testing.T) {
		d := load(t, image)
		holder(d, "$MFT", 1)[0] = 0
		damaged := d.open()
		wantWarnings(t, damaged, "a part of $MFT")
		wantContent(t, damaged, "early", prose(5000))
		wantContent(t, damaged, "late", prose(5000))
	})
}

func TestValidDataLength(t *testing.T) {
	for _, path := range []string{"plain", "packed/file"} {
		content := prose(200_000)
		d := load(t, build(t, func(m mounted) {
			m.mkdir("packed")
			m.compressInside("packed")
			m.write(path, content)
		}))
		const valid = 70_001
		le.PutUint64(d.attribute(path, kindData)[pieceValid:], valid)
		clear(content[valid:])
		wantContent(t, d.open(), path, content)
	}
}

func TestHugeSparseFile(t *testing.T) {
	const off = 9 << 30
	fsys := load(t, build(t, func(m mounted) { appendAt(m, "huge", off, []byte("end")) })).open()
	n := find(t, fsys, "huge")
	content, err := fscheck.Content(n)
	must(t, err)
	var ranges [][2]int64
	for start, length := range content.DataRanges(0, content.Size()) {
		ranges = append(ranges, [2]int64{start, length})
	}
	end := make([]byte, 5)
	must(t, rangemap.ReadFull(content, end, off-2))
	if !slices.Equal(ranges, [][2]int64{{off, 3}}) || string(end) != "\x00\x00end" || n.stat.Allocated != 4096 {
		t.Errorf("it has data at %v in %d bytes, and ends in %q", ranges, n.stat.Allocated, end)
	}
}

func TestSystemFilesOfWindows(t *testing.T) {
	image := testenv.Unpack(t, "fox-it+dissect.ntfs/ntfs-cloud.vmdk")[0]
	fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
	for path, address := range map[string]string{
		"$MFT": "0", "$logfile": "2", "$Boot": "7", "$Secure:$SDS": "9-128", "$Extend/$UsnJrnl:$J": "44-128-3",
	} {
		wantContent(t, fsys, path, testenv.Run(t, "icat", "-i", "vmdk", image, address))
	}
	for _, name := range list(t, fsys, "$Extend") {
		find(t, fsys, "$Extend/"+name)
	}
	wantFailure(t, fsys, "OneDrive/created-online.txt", errors.ErrUnsupported, "cloud")
}

func TestTimes(t *testing.T) {
	fsys := load(t, build(t, func(m mounted) {
		m.write("file", nil)
		// Birth, modification and access, in 100 ns since 1601.
		var times []byte
		for _, ticks := range []uint64{116444735999999999, 0x0200_0000_0000_0000, 0} {
			times = le.AppendUint64(times, ticks)
		}
		m.set("file", "times", times)
	})).open()
	stat := find(t, fsys, "file").stat
	if got := fmt.Sprint(stat.Born, "; ", stat.Modified); !stat.Accessed.IsZero() ||
		got != "1969-12-31 23:59:59.9999999 +0000 UTC; 2057-09-06 23:40:07.5855872 +0000 UTC" {
		t.Errorf("the times are %s; %v", got, stat.Accessed)
	}
}

func TestCompressedFileThatStatesNoUnit(t *testing.T) {
	content := prose(200_000)
	d := load(t, build(t, func(m mounted) {
		m.compressInside("")
		m.write("file", content)
	}))
	d.attribute("file", kindData)[pieceUnitShift] = 0
	wantContent(t, d.open(), "file", content)
}

func TestCompressionFlagWhereClustersAreTooLarge(t *testing.T) {
	content, image := prose(20_000), format(t, 8<<20, "-c", "8192")
	withNTFS3G(t, image, "", func(m mounted) {
		m.write("file", content)
		appendAt(m, "file", 200_000, []byte("end"))
	})
	d := load(t, image)
	data := d.attribute("file", kindData)
	data[attributeFlags], data[pieceUnitShift] = compressionLZNT1, 0
	wantContent(t, d.open(), "file", slices.Concat(content, make([]byte, 180_000), []byte("end")))
}
