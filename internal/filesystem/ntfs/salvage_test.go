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
		volume := rangemap.Slice(unlocated{bytes.NewReader(d.bytes), at}, 0, int64(len(d.bytes)))
		_, err = fscheck.ReadFile(fscheck.Open(t, Open, volume), name)
		if !errors.Is(err, rangemap.ErrLost) {
			t.Errorf("%s, on a volume that cannot locate it: %v", name, err)
		}
	}
}

// unlocated is a volume that cannot find one byte, like a shadow copy that has lost a table.
type unlocated struct {
	*bytes.Reader
	at int64
}

func (u unlocated) ReadAt(p []byte, off int64) (int, error) {
	if off <= u.at && u.at < off+int64(len(p)) {
		return 0, rangemap.ErrLost
	}
	return u.Reader.ReadAt(p, off)
}
