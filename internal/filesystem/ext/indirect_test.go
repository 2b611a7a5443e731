package ext

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

func TestAnIndirectMapThatRepeatsItselfIsRefused(t *testing.T) {
	const triple, double, single = 3000, 3001, 3002
	for name, blocks := range map[string]map[int64][]byte{
		"double": {triple: bytes.Repeat(le.AppendUint32(nil, double), 256)},
		"single": {triple: le.AppendUint32(nil, double), double: bytes.Repeat(le.AppendUint32(nil, single), 256)},
		"itself": {triple: le.AppendUint32(nil, triple)},
	} {
		image := format(t, 4, "-t ext2 -b 1024")
		debugfs(t, image, "write /dev/null vast", "sif vast size 0x400000000", fmt.Sprint("sif vast block[TIND] ", triple),
			"write /dev/null sparse", "sif sparse size 0x400000000")
		file, err := os.OpenFile(image, os.O_WRONLY, 0)
		must(t, err)
		for number, pointers := range blocks {
			_, err = file.WriteAt(pointers, number*1024)
			must(t, err)
		}
		must(t, file.Close())
		fsys := fscheck.Open(t, Open, fscheck.Volume(t, image))
		vast, err := fscheck.Find(fsys, "vast")
		must(t, err)
		if _, err := vast.Content(); !errors.Is(err, filesystem.ErrDamaged) || !strings.Contains(err.Error(), "twice") {
			t.Errorf("%s: %v", name, err)
		}
		sparse, err := fscheck.Find(fsys, "sparse")
		must(t, err)
		_, err = sparse.Content()
		must(t, err)
	}
}
