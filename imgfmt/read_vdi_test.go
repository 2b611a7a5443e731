package imgfmt_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestRandomVDIChainsReadAsTheirModel(t *testing.T) {
	for seed := range uint64(8) {
		rng, dir := rand.New(rand.NewPCG(seed, 4)), t.TempDir()
		if err := os.Mkdir(filepath.Join(dir, "Snapshots"), 0o755); err != nil {
			t.Fatal(err)
		}
		var path string
		var contents [][]byte
		v := testimg.VDI{Data: testimg.Content(seed, 200<<10+512)}
		for i, name := range []string{"base.vdi", "Snapshots/{2}.vdi", "Snapshots/{3}.vdi"} {
			level := uint32(i)
			v.BlockBytes, v.ExtraBytes, v.Shuffle = drawOne(rng, 512, 4096, 64<<10), drawOne(rng, 0, 0, 512), seed%3
			v.ID, v.ParentID, v.Revision, v.ParentRevision = level+1, level, level+100, v.Revision
			path = v.Build().Write(t, filepath.Join(dir, name))
			contents = append(contents, v.Data)
			v.Below, v.Data = v.Data, testimg.Changed(seed+uint64(level), v.Data, len(v.Data)+rng.IntN(2)*(64<<10))
		}
		d := openToRead(t, path, imgfmt.Options{})
		for _, data := range slices.Backward(contents) {
			wantModel(t, d, data, rng)
			d = d.Parent()
		}
		wantFaultKinds(t, path)
	}
}

func TestQemuConfirmsTheVDIBuilder(t *testing.T) {
	data, dir := testimg.Content(1, 3<<20+512), t.TempDir()
	raw, image := (&testimg.File{Bytes: data}).Write(t, filepath.Join(dir, "raw")), testimg.VDI{Data: data, ID: 1, Shuffle: 1}.Build().Write(t, filepath.Join(dir, "image"))
	testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "vdi", raw, image)
	testenv.Run(t, "qemu-img", "check", image)
}

func TestADamagedVDIGivesNoWrongByte(t *testing.T) {
	data, dir := harmContent(5), t.TempDir()
	h := harmedImage{File: testimg.VDI{Data: data, BlockBytes: 1024, Shuffle: 1}.Build(), data: data}
	h.harmEach(t, []testimg.Span{h.Directory}, []harm{harmNoise, harmZero, harmSector}, func(what string, plain, _ readOutcome) {
		if plain.refusal != nil || plain.whole() {
			t.Fatalf("%s: want only reads to fail (%v)", what, plain.refusal)
		}
	})
	for _, cut := range []int64{100, h.Directory.Offset + 6, h.Grains[0].Offset + 512, int64(len(h.Bytes)) - 1024} {
		damaged := h.copy()
		damaged.Bytes = damaged.Bytes[:cut]
		plain, _ := damaged.read(t, dir, fmt.Sprint("cut at ", cut))
		for g, grain := range h.Grains {
			if grain.Length > 0 && plain.refusal == nil && plain.failed[g*2] != (grain.Offset+512 > cut) {
				t.Fatalf("cut at %d: block %d, at %d, fails: %v", cut, g, grain.Offset, plain.failed[g*2])
			}
		}
	}

	damaged := h.copy()
	copy(damaged.At(h.Directory), h.At(h.Directory)[4:8])
	wantFaultKinds(t, damaged.store(t, dir), "leak", "overlap")
	damaged = h.copy()
	binary.LittleEndian.PutUint32(damaged.Bytes[388:], 1)
	wantFaultKinds(t, damaged.store(t, dir), "redundancy")
}
