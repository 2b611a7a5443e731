package ewf

import (
	"bytes"
	"os"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layertest"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// resealed gives the structures that can be found the checksums of what they now
// hold, so that the fuzzer's changes get past those.
func resealed(b []byte) []byte {
	b = bytes.Clone(b)
	seal := func(start, size uint64) {
		if end := start + size - checksumBytes; start+size <= uint64(len(b)) {
			le.PutUint32(b[end:], inflate.Adler32(b[start:end]))
		}
	}
	for at := uint64(fileHeaderBytes); at < uint64(len(b)) && at+descriptorBytes+4 <= uint64(len(b)); at = max(le.Uint64(b[at+descriptorNext:]), at+descriptorBytes) {
		seal(at, descriptorBytes)
		body := at + descriptorBytes
		count := uint64(le.Uint32(b[body:]))
		switch string(b[at : at+4]) {
		case "volu", "data":
			seal(body, volumeBytes)
		case "tabl":
			seal(body, tableHeaderBytes)
			seal(body+tableHeaderBytes, count*entryBytes+checksumBytes)
		case "erro":
			seal(body, errorsHeaderBytes)
			seal(body+errorsHeaderBytes, count*errorEntryBytes+checksumBytes)
		}
	}
	return b
}

func FuzzE01(f *testing.F) {
	data := bytes.Repeat([]byte("abc"), 1024)
	files := build(testimg.EWF{Data: data, ChunkSectors: 2, TableChunks: 2, SegmentTables: 1, Errors: [][2]uint32{{1, 2}}})
	f.Add(files["disk.E01"].Bytes(), files["disk.E02"].Bytes(), false)
	f.Add(files["disk.E02"].Bytes(), []byte{}, true)
	for _, flavour := range []string{"encase1", "encase7", "smart", "ewfx"} {
		b, err := os.ReadFile(testimg.Acquire(f, data, "-f", flavour, "-c", "fast", "-d", "sha1")[0])
		if err != nil {
			f.Fatal(err)
		}
		f.Add(b, []byte{}, false)
	}
	f.Fuzz(func(t *testing.T, image, other []byte, salvage bool) {
		layertest.Exercise(t, open, image, other, salvage)
		layertest.Exercise(t, open, resealed(image), resealed(other), salvage)
	})
}

func FuzzCaseData(f *testing.F) {
	f.Add("n\t2002 3 4 10 19 59")
	f.Fuzz(func(t *testing.T, notes string) {
		if problems := build(testimg.EWF{Data: make([]byte, 512), Notes: notes}).problems(); problems != "" {
			t.Errorf("what an examiner typed is no fault: %s", problems)
		}
	})
}
