package volumetest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Salvaged returns a disk that has lost length bytes at off, which is a multiple
// of length. It is a split image that lacks that part.
func Salvaged(t testing.TB, disk []byte, off, length int) *volume.Volume {
	t.Helper()
	base := filepath.Join(t.TempDir(), "disk")
	for at := 0; at < len(disk); at += length {
		if at == off {
			continue
		}
		if err := os.WriteFile(fmt.Sprintf("%s.%03d", base, at/length+1), disk[at:min(at+length, len(disk))], 0o600); err != nil {
			t.Fatal(err)
		}
	}
	d, err := imgfmt.Open(base+".001", imgfmt.Options{Salvage: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	var lost []imgfmt.Extent
	for e := range d.Extents(0, d.Size()) {
		if e.Kind == imgfmt.Lost {
			lost = append(lost, e)
		}
	}
	if len(lost) != 1 || lost[0].Offset != int64(off) || lost[0].Length != int64(length) {
		t.Fatalf("the disk has lost %+v", lost)
	}
	return volume.Whole(d)
}
