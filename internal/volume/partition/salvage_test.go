package partition

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
)

func TestSalvageUsesTheBackupOfAnOverwrittenGPT(t *testing.T) {
	sound := load(t, partitioned(t, gptScript))
	noise := bytes.Repeat([]byte{0x93, 0x17}, mib/2)
	wiper := append(make([]byte, 510), 0x55, 0xaa)
	for name, c := range map[string]struct{ start, trailer []byte }{
		"zeros": {start: make([]byte, mib)}, "noise": {start: noise}, "a wiper's MBR": {start: bytes.Repeat(wiper, 64)}, "keys at the end": {noise, noise[:5000]},
	} {
		path := filepath.Join(t.TempDir(), "disk.raw")
		if err := os.WriteFile(path, slices.Concat(c.start, sound[len(c.start):], c.trailer), 0o600); err != nil {
			t.Fatal(err)
		}
		for salvage, want := range map[bool][]int64{false: nil, true: {2048 * 512, 4096 * 512}} {
			d, err := imgfmt.Open(path, imgfmt.Options{Salvage: salvage})
			if err != nil {
				t.Fatal(err)
			}
			result := volume.Find([]*volume.Kind{Kind}, volume.Options{}, volume.Whole(d))
			var offsets []int64
			for _, v := range result.Volumes[1:] {
				offsets = append(offsets, v.Partition.Offset)
			}
			if warned := strings.Contains(fmt.Sprint(result.Warnings), "backup GPT at sector 32767"); !slices.Equal(offsets, want) || warned != salvage {
				t.Errorf("%s, salvage %v: partitions at %v, warnings %q", name, salvage, offsets, result.Warnings)
			}
			_ = d.Close()
		}
	}
}
