package testimg

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestQemuReadsTheVHDBuilder(t *testing.T) {
	data := Content(3, 5<<20+512)
	for _, v := range []VHD{{Fixed: true}, {}, {BlockBytes: 4096, Shuffle: 1}, {BlockBytes: 4 << 20}} {
		v.Data = data
		wantQemuReads(t, "vpc", v.Build().Write(t, filepath.Join(t.TempDir(), "disk.vhd")), data)
	}
}

func Test7zzReadsDifferencingVHDs(t *testing.T) {
	dir, v := t.TempDir(), VHD{Data: Content(4, 5<<20), ID: [16]byte{1}}
	for i, blockBytes := range []int{0, 512 << 10, 4096, 4 << 20} {
		name := fmt.Sprintf("link%d.vhd", i)
		v.BlockBytes = blockBytes
		got := testenv.Run(t, testenv.SevenZip(), "x", "-so", "-tvhd", v.Build().Write(t, filepath.Join(dir, name)))
		WantSame(t, "7zz's reading of "+name, got, v.Data)
		v = VHD{Data: Changed(uint64(i), v.Data, len(v.Data)), Below: v.Data, ID: [16]byte{byte(i + 2)}, Parent: name, ParentID: v.ID, Shuffle: 1}
	}
}
