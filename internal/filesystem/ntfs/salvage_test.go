package ntfs

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func TestWhatIsLostIsNotDecompressed(t *testing.T) {
	const length = 20_011
	content, names := prose(400_000), []string{"packed/file"}
	d := load(t, build(t, func(m mounted) {
		m.mkdir("packed")
		m.compressInside("packed")
		m.write(names[0], content)
		for algorithm := range wimlibOptions {
			names = append(names, fmt.Sprint(algorithm))
			m.writeWOF(fmt.Sprint(algorithm), algorithm, int64(len(content)), compressWithWimlib(t, algorithm, content))
		}
	}))
	for i, name := range names {
		var at int64
		if i == 0 {
			mapper, err := find(t, d.open(), name).Content()
			must(t, err)
			run, err := mapper.(*compressed).stored.Map(128<<10, 1)
			must(t, err)
			at = run.Offset
		} else {
			at = d.place(name+":WofCompressedData", 40_000)
		}
		got, err := fscheck.ReadFile(fscheck.Open(t, Open, volumetest.Salvaged(t, d.bytes, int(at-at%length), length)), name)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		for off := range got {
			if got[off] != content[off] && got[off] != 0 {
				t.Fatalf("%s: byte %d is noise", name, off)
			}
		}
		if zeros := bytes.Count(got, []byte{0}); zeros == 0 || zeros > 3*64<<10 {
			t.Errorf("%s has %d zeros", name, zeros)
		}
		// This is how a shadow copy fails that has lost a table.
		volume := volumetest.Unreadable(d.bytes, at, 1, rangemap.ErrLost)
		_, err = fscheck.ReadFile(fscheck.Open(t, Open, volume), name)
		if !errors.Is(err, rangemap.ErrLost) {
			t.Errorf("%s, on a volume that cannot locate it: %v", name, err)
		}
	}
}
