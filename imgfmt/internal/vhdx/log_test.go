package vhdx

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// wantSameAsQemu has qemu replay the log into a copy.
func wantSameAsQemu(t *testing.T, img *image, path string) {
	t.Helper()
	dir := t.TempDir()
	repaired, raw := filepath.Join(dir, "copy.vhdx"), filepath.Join(dir, "raw")
	must(t, os.WriteFile(repaired, readFile(t, path), 0o644))
	testenv.Run(t, "qemu-img", "check", "-r", "all", repaired)
	testenv.Run(t, "qemu-img", "convert", "-O", "raw", repaired, raw)
	wantSameAsRaw(t, img, raw)
}

func TestDirtyLogSample(t *testing.T) {
	path := testenv.Sample(t, "qemu/iotest-dirtylog-10G-4M.vhdx")
	img := open(t, path)
	if !img.Info().Unclean || len(img.warnings) != 1 {
		t.Errorf("unclean is %v, with the warnings %q", img.Info().Unclean, img.warnings)
	}
	wantFaults(t, img, layer.Unclean)
	wantSameAsQemu(t, img, path)
}

// Hyper-V leaves its entries in the log of a closed file. Replaying them again
// must arrive at the file as it is.
func TestHyperVLog(t *testing.T) {
	file := readFile(t, testenv.Sample(t, "dissect/differencing.avhdx"))
	copy(file[currentHeader+48:], file[mib+32:][:16])
	testimg.VHDXSeal(file[currentHeader:][:headerBytes])
	s, err := load(hostfs.NewMemory("pending.avhdx", file), false)
	must(t, err)
	got := make([]byte, s.file.Size())
	must(t, hostfs.ReadFull(s.file, got, 0))
	if len(s.file.patches) == 0 || len(s.faults) != 1 || !bytes.Equal(got, file) {
		t.Errorf("%d patches, with the faults %v, do not give the file", len(s.file.patches), s.faults)
	}
}

// The disk that the logs below change has 4 blocks. The first two are present.
const (
	payload  = 4 * mib
	fileSize = 6 * mib
)

func loggedDisk(t testing.TB, log testimg.VHDXLog) (path string, content []byte) {
	content = append(noise(1, 2*mib), make([]byte, 2*mib)...)
	path = build(t, testimg.VHDX{Size: 4 * mib, Writes: []testimg.VHDXWrite{{Data: content[:2*mib]}}})
	log.Write(t, path)
	return path, content
}

// page changes the nth 4 KiB from the start of the payload.
func page(n int64, seed byte) testimg.VHDXUpdate {
	return testimg.VHDXUpdate{Offset: payload + n*4096, Data: noise(seed, 4096)}
}

func zeros(n, count int64) testimg.VHDXUpdate {
	return testimg.VHDXUpdate{Offset: payload + n*4096, Zeros: count * 4096}
}

func logged(tail int, updates ...testimg.VHDXUpdate) testimg.VHDXLogEntry {
	return testimg.VHDXLogEntry{Tail: tail, Updates: updates}
}

func torn(e testimg.VHDXLogEntry) testimg.VHDXLogEntry { e.Torn = true; return e }

func apply(content []byte, entries []testimg.VHDXLogEntry) {
	for _, e := range entries {
		for _, u := range e.Updates {
			if u.Offset >= payload {
				clear(content[u.Offset-payload:][:u.Zeros])
				copy(content[u.Offset-payload:], u.Data)
			}
		}
	}
}

func TestReplay(t *testing.T) {
	type entries = []testimg.VHDXLogEntry
	three := entries{logged(0, page(1, 2), page(2, 3)), logged(0, zeros(2, 5)), logged(0, page(4, 4), page(1, 5))}
	var many []testimg.VHDXUpdate
	for n := range int64(140) {
		many = append(many, page(3*n, byte(n)))
	}
	// Block 2 is put right after the others, past the end of the file.
	grown := testimg.VHDXUpdate{Offset: bat, Data: make([]byte, 4096)}
	for block := range uint64(3) {
		le.PutUint64(grown.Data[8*block:], payload+block*mib|fullyPresent)
	}
	for _, c := range []struct {
		name       string
		log        testimg.VHDXLog
		tail, head int // entries[tail:head] are to be replayed
		qemu       bool
		gap        bool
	}{
		{name: "in order", log: testimg.VHDXLog{Entries: three}, head: 3, qemu: true},
		{name: "wraps within an entry", log: testimg.VHDXLog{Start: mib - 8*kib, Entries: three}, head: 3, qemu: true},
		{name: "wraps between entries", log: testimg.VHDXLog{Start: mib - 12*kib, Entries: three}, head: 3, qemu: true},
		{name: "a full sector of descriptors", log: testimg.VHDXLog{Entries: entries{logged(0, many[:126]...)}}, head: 1, qemu: true},
		{name: "file grows", log: testimg.VHDXLog{LastSize: 7 * mib, Entries: entries{logged(0, grown, page(767, 2))}}, head: 1, qemu: true},
		{name: "torn head", log: testimg.VHDXLog{Entries: entries{three[0], three[1], torn(three[2])}}, head: 2, qemu: true},
		{name: "no entries", qemu: true},
		// qemu reads one sector of descriptors only, does not grow the file to
		// LastFileOffset, and ignores the tail.
		{name: "two sectors of descriptors", log: testimg.VHDXLog{Entries: entries{logged(0, many...)}}, head: 1},
		{name: "file grows past the updates", log: testimg.VHDXLog{LastSize: 7 * mib, Entries: entries{logged(0, grown)}}, head: 1},
		{name: "tail has moved on", log: testimg.VHDXLog{Entries: entries{three[0], logged(1, page(7, 7)), logged(1)}}, tail: 1, head: 3},
		{name: "older sequence", log: testimg.VHDXLog{Entries: entries{three[0], torn(three[1]), logged(2, page(9, 9))}}, tail: 2, head: 3},
		{name: "gap", log: testimg.VHDXLog{Entries: entries{three[0], torn(three[1]), three[2]}}, head: 1, gap: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			path, content := loggedDisk(t, c.log)
			apply(content, c.log.Entries[c.tail:c.head])
			img := open(t, path)
			wantBytes(t, content, 0, img)
			if c.gap {
				wantFaults(t, img, layer.Unclean, layer.Damage)
			} else {
				wantFaults(t, img, layer.Unclean)
			}
			if c.qemu {
				wantSameAsQemu(t, img, path)
			}
		})
	}
}

func TestRandomLogs(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		log := testimg.VHDXLog{Start: random.Int64N(256) * 4096, Entries: make([]testimg.VHDXLogEntry, 12)}
		for i := range log.Entries {
			for range random.IntN(16) {
				u := page(random.Int64N(60), byte(random.Int()))
				if random.IntN(4) == 0 {
					u = zeros(random.Int64N(60), random.Int64N(20))
				}
				log.Entries[i].Updates = append(log.Entries[i].Updates, u)
			}
		}
		path, content := loggedDisk(t, log)
		apply(content, log.Entries)
		wantBytes(t, content[:mib], 0, open(t, path))
	}
}

func TestLogChangesMetadata(t *testing.T) {
	path, _ := loggedDisk(t, testimg.VHDXLog{})
	sector := slices.Clone(readFile(t, path)[items:][:4096])
	le.PutUint64(sector[8:], 9*mib)
	testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{logged(0, testimg.VHDXUpdate{Offset: items, Data: sector})}}.Write(t, path)
	before := readFile(t, path)
	img := open(t, path)
	if img.Info().Size != 9*mib {
		t.Errorf("the size is %d, want the logged one", img.Info().Size)
	}
	wantSameAsQemu(t, img, path)
	if !bytes.Equal(readFile(t, path), before) {
		t.Error("the file has changed")
	}
}

func TestUnusableLogs(t *testing.T) {
	for _, c := range []struct {
		message string
		flushed int64
		entry   testimg.VHDXLogEntry
	}{
		{"no complete sequence", 0, torn(logged(0, page(0, 2)))},
		{"no complete sequence", 0, logged(0, testimg.VHDXUpdate{Offset: payload + 512, Zeros: 4096})},
		{"the file is cut off", fileSize + mib, logged(0)},
		{"writes to the headers", 0, logged(0, testimg.VHDXUpdate{Offset: testimg.VHDXLogOffset, Zeros: 4096})},
		{"past any file's end", 0, logged(0, testimg.VHDXUpdate{Offset: payload, Zeros: -4096})},
	} {
		t.Run(c.message, func(t *testing.T) {
			path, content := loggedDisk(t, testimg.VHDXLog{FlushedSize: c.flushed, Entries: []testimg.VHDXLogEntry{c.entry}})
			_, err := tryOpen(t, hostFile(t, path), false)
			wantError(t, err, c.message)
			img, err := tryOpen(t, hostFile(t, path), true)
			must(t, err)
			wantBytes(t, content, 0, img)
		})
	}
}

func TestSalvageDoesNotPadATruncatedFile(t *testing.T) {
	path, content := loggedDisk(t, testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{logged(0, page(0, 2))}})
	must(t, os.Truncate(path, fileSize-mib))
	img, err := tryOpen(t, hostFile(t, path), true)
	must(t, err)
	copy(content, page(0, 2).Data)
	wantBytes(t, content[:mib], 0, img)
	wantError(t, img.Map(mib, mib).Err, "cut off")
}
