package imgfmt_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// splitUp has split(1) cut data into disk.001 and on, or as flags say.
func splitUp(t *testing.T, data []byte, flags string) []string {
	t.Helper()
	raw, stem := (&testimg.File{Bytes: data}).Write(t, filepath.Join(t.TempDir(), "raw")), filepath.Join(t.TempDir(), "disk.")
	testenv.Run(t, "split", append(strings.Fields("-a 3 --numeric-suffixes=1 "+flags), raw, stem)...)
	parts, err := filepath.Glob(stem + "*")
	succeed(t, err)
	return parts
}

func TestAnyPartOpensASplitDisk(t *testing.T) {
	data := testimg.Content(1, 100<<10)
	// The guest has files that would be taken for images, where parts start.
	copy(data[20<<10:], "\x1f\x8b\x08")
	copy(data[40<<10:], "KDMV")
	for i, flags := range []string{"-b 20k", "-b 20k --numeric-suffixes=0", "-b 30001 -a 4", "-n 7", "-b 1M"} {
		parts := splitUp(t, data, flags)
		for _, part := range parts {
			d := openToRead(t, part, imgfmt.Options{})
			wantModel(t, d, data, rand.New(rand.NewPCG(uint64(i), 0)))
			if l := d.Layers()[0]; l.Path != parts[0] || l.Format != imgfmt.SplitRaw || len(l.Files) != len(parts) {
				t.Errorf("%s opens as %+v", part, l)
			}
		}
		wantFaultKinds(t, parts[0])
	}
}

func TestTheFirstPartMayBeNamedAsARawDisk(t *testing.T) {
	data := testimg.Content(1, 100<<10)
	for flags, extension := range map[string]string{"-b 30k": ".dd", "-b 60k": ".IMG"} {
		parts := splitUp(t, data, flags)
		first := strings.TrimSuffix(parts[0], ".001") + extension

		// Beside a whole set, it is the parts joined.
		succeed(t, os.WriteFile(first, data, 0o644))
		if d := openToRead(t, first, imgfmt.Options{}); d.Layers()[0].Format != imgfmt.Raw {
			t.Errorf("beside all of its parts, %s opens as %+v", first, d.Layers()[0])
		}
		if _, err := imgfmt.Open(first, imgfmt.Options{Format: imgfmt.SplitRaw}); err == nil {
			t.Errorf("%s takes the place of %s", first, parts[0])
		}

		succeed(t, os.Rename(parts[0], first))
		for _, part := range append(parts[1:], first) {
			wantDiskReads(t, openToRead(t, part, imgfmt.Options{}), data)
		}
		overlay := filepath.Join(t.TempDir(), "changes.vmdk")
		succeed(t, openToRead(t, first, imgfmt.Options{Overlay: overlay}).Close())
		wantDiskReads(t, openToRead(t, overlay, imgfmt.Options{}), data)
		if d := openToRead(t, first, imgfmt.Options{Format: imgfmt.Raw}); d.Size() >= int64(len(data)) {
			t.Errorf("as a raw disk, %s has %d bytes", first, d.Size())
		}

		succeed(t, os.Remove(parts[1]))
		testimg.Convert(t, parts[1], data[:512], "vpc", "subformat=dynamic")
		if d := openToRead(t, first, imgfmt.Options{}); d.Layers()[0].Format != imgfmt.Raw {
			t.Errorf("beside a numbered image, %s opens as %+v", first, d.Layers()[0])
		}
	}
}

func TestSplitDiskOfOverAThousandParts(t *testing.T) {
	data, dir := testimg.Content(1, 1002*512), t.TempDir()
	for i, part := range slices.Collect(slices.Chunk(data, 512)) {
		succeed(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("disk.%03d", i+1)), part, 0o644))
	}
	wantDiskReads(t, openToRead(t, filepath.Join(dir, "disk.1001"), imgfmt.Options{}), data)
}

func TestGapsInASplitDisk(t *testing.T) {
	const partBytes = 8192
	data := testimg.Content(2, 6*partBytes-512)
	for _, removed := range [][]int{{1}, {2}, {2, 3}, {2, 4}} {
		parts := splitUp(t, data, "-b 8k")
		for _, number := range removed {
			succeed(t, os.Remove(parts[number-1]))
		}
		wantRefusal(t, parts[4], fmt.Sprintf("its part disk.%03d is missing", removed[0]))
		wantFaultKinds(t, parts[4], "unreadable")
		if lost := lostParts(t, parts[4], data, partBytes); !slices.Equal(lost, removed) {
			t.Errorf("without the parts %v, those of %v are lost", removed, lost)
		}
	}
	for _, cut := range []int{1, 3} {
		parts := splitUp(t, data, "-b 8k")
		succeed(t, os.Truncate(parts[cut-1], 1024))
		wantRefusal(t, parts[0], "this part has 1024 bytes and another has 8192")
		if lost := lostParts(t, parts[0], data, partBytes); !slices.Equal(lost, []int{cut}) {
			t.Errorf("with part %d cut off, those of %v are lost", cut, lost)
		}
	}
	// Of two parts, only the last can show that the first is short.
	parts := splitUp(t, data[:2*partBytes], "-b 8k")
	succeed(t, os.Truncate(parts[0], 1024))
	wantRefusal(t, parts[0], "so it is cut off")
}

func TestNumberedFilesThatAreNoParts(t *testing.T) {
	data, dir := testimg.Content(1, 64<<10), t.TempDir()
	renamed := filepath.Join(dir, "backup.007")
	testimg.Convert(t, renamed, data, "vpc", "subformat=dynamic")
	wantDiskReads(t, openToRead(t, renamed, imgfmt.Options{}), data)
	testimg.Convert(t, filepath.Join(dir, "backup.001"), data[:512], "vmdk", "")
	wantDiskReads(t, openToRead(t, renamed, imgfmt.Options{}), data)
	wantRefusal(t, (&testimg.File{Bytes: []byte("7z\xbc\xaf\x27\x1c....")}).Write(t, filepath.Join(dir, "disk.7z.001")), "a 7-Zip archive")
	wantRefusal(t, (&testimg.File{Bytes: data}).Write(t, filepath.Join(dir, "notes.2024")), "not recognised")
}

func TestEvidenceInAnArchiveAndUnderAnOverlay(t *testing.T) {
	data := testimg.Content(4, 200<<10)
	for _, files := range [][]string{
		testimg.EWF{Data: data, TableChunks: 3, SegmentTables: 1}.Write(t), splitUp(t, data, "-b 64k"), splitUp(t, data, "-b 64k --numeric-suffixes=0"),
	} {
		members := testimg.OVA{Disks: files[:1]}.Members(t)
		for _, file := range files[1:] {
			b, err := os.ReadFile(file)
			succeed(t, err)
			members = append(members, testimg.OVAMember{Name: filepath.Base(file), Data: b})
		}
		archive := filepath.Join(t.TempDir(), "vm.ova")
		testimg.OVAPack(t, archive, members[2:]) // with no descriptor, the names must do
		wantDiskReads(t, openToRead(t, archive, imgfmt.Options{}), data)
		testimg.OVAPack(t, archive, members)
		for _, path := range []string{archive, files[1]} {
			if _, err := imgfmt.Open(path, imgfmt.Options{Writable: true}); err == nil || !strings.Contains(err.Error(), "--overlay") {
				t.Errorf("writing to %s in place gives %v", path, err)
			}
			overlay := filepath.Join(t.TempDir(), "changes.vmdk")
			d := openToRead(t, path, imgfmt.Options{Overlay: overlay})
			changed := slices.Clone(data)
			copy(changed[65000:], strings.Repeat("changed", 200))
			_, err := d.WriteAt(changed[65000:][:1400], 65000)
			succeed(t, err)
			succeed(t, d.Close())
			wantDiskReads(t, openToRead(t, overlay, imgfmt.Options{}), changed)
			wantDiskReads(t, openToRead(t, path, imgfmt.Options{}), data)
			wantFaultKinds(t, overlay)
		}
	}
}

func TestEvidenceOfTheCorpus(t *testing.T) {
	later := map[string]string{".E01": ".E02", ".000": ".001"}
	for _, row := range testenv.CorpusTable(t, "disks.tsv") {
		files, extension := []string{row[0]}, filepath.Ext(row[0])
		if later[extension] == "" {
			continue
		}
		second := strings.TrimSuffix(row[0], extension) + later[extension]
		if _, err := os.Stat(testenv.Corpus(t, second+".xz")); err == nil {
			files = append(files, second)
		}
		for _, path := range testenv.Unpack(t, files...) {
			d, hash := openToRead(t, path, imgfmt.Options{}), sha256.New()
			_, err := io.Copy(hash, io.NewSectionReader(d, 0, d.Size()))
			if got := fmt.Sprintf("%x", hash.Sum(nil)); err != nil || got != row[3] {
				t.Errorf("%s has the hash %s (%v), want %s", path, got, err, row[3])
			}
			if strings.Contains(row[4], "does NOT match") {
				wantFaultKinds(t, path, "checksum")
			} else {
				wantFaultKinds(t, path)
			}
		}
	}
}
