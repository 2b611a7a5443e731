package imgfmt

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// deltaAppliance has a base, and two disks that only the OVF links to it.
func deltaAppliance(b writeBuilder, latest []byte, parents map[int]int) string {
	delta := func(name string, data, below []byte) string {
		return b.put(name, testimg.Stream{Data: data, Below: below, Descriptor: &testimg.Descriptor{CID: 1}, GrainSectors: 8}.Build())
	}
	path := filepath.Join(b.dir, "vm.ova")
	disks := []string{delta("a.vmdk", b.base, nil), delta("b.vmdk", b.child, b.base), delta("c.vmdk", latest, b.child)}
	testimg.OVA{Disks: disks, Parents: parents}.Write(b.t, path)
	return path
}

func TestAnOVFMayMakeOneDiskTheChildOfAnother(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	latest := testimg.Changed(3, b.child, len(b.child))
	disks, err := OpenAll(deltaAppliance(b, latest, map[int]int{1: 0, 2: 1}), Options{})
	writeMust(t, err)
	// Each disk outlives those that were opened before it.
	for i, want := range [][]byte{b.base, b.child, latest} {
		testimg.WantSame(t, disks[i].Name(), writtenContent(t, disks[i]), want)
		writeMust(t, disks[i].Close())
	}
	for _, parents := range []map[int]int{{1: 7}, {1: 1}, {1: 2, 2: 1}} {
		_ = wantWriteRefused(t, deltaAppliance(b, latest, parents), Options{Disk: "2"}, "only the changes")
	}
}

func TestCheckOfACutOffArchiveFindsFaultsAndWarnsOnce(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	whole := writtenFile(t, deltaAppliance(b, b.base, nil))
	for _, size := range []int{700, 2100, 3100, 5000, len(whole) / 2} {
		warned := make(map[string]int)
		opts := CheckOptions{Options: Options{Warn: func(err error) { warned[err.Error()]++ }}}
		faults, err := Check(t.Context(), b.put("cut.ova", &testimg.File{Bytes: whole[:size]}), opts)
		if err != nil || !slices.ContainsFunc(faults, func(f Fault) bool { return strings.Contains(f.Message, "cut off") }) {
			t.Errorf("cut at %d: %v %+v", size, err, faults)
		}
		for warning, count := range warned {
			if count > 1 {
				t.Errorf("cut at %d: warned %d times that %s", size, count, warning)
			}
		}
	}
	if _, err := Check(t.Context(), filepath.Join(b.dir, "cut.ova"), CheckOptions{Options: Options{Disk: "9"}}); err == nil {
		t.Error("a disk that was never there is a fault, and no error")
	}
}
