package imgfmt_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// modelLink is a link of a random chain, and what it must read as.
type modelLink struct {
	path string
	data []byte
	// forbidden marks the sectors that must fail, as they lie in a NOACCESS extent.
	forbidden []bool
}

func drawOne[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func drawFlag(rng *rand.Rand) bool { return rng.IntN(2) == 0 }

// drawLink draws a link's content. It is smaller or larger than its parent's.
func drawLink(rng *rand.Rand, path string, parent modelLink) modelLink {
	sectors := 1 + rng.IntN(drawOne(rng, 40, 1500, 1500, 6000))
	l := modelLink{path: path, forbidden: make([]bool, sectors)}
	if l.data = testimg.Changed(rng.Uint64(), parent.data, sectors*512); parent.data == nil {
		l.data = testimg.Content(rng.Uint64(), sectors*512)
	}
	return l
}

func drawVMDKChain(t *testing.T, rng *rand.Rand) (chain []modelLink) {
	dir := t.TempDir()
	var parent modelLink
	for level := range 1 + rng.IntN(4) {
		l := drawLink(rng, filepath.Join(dir, fmt.Sprintf("link%d.vmdk", level)), parent)
		d := testimg.Descriptor{CID: uint32(level + 1), ParentCID: uint32(level)}
		if level > 0 {
			d.Parent = filepath.Base(parent.path)
		}
		// What the parent forbids, the child must hold: no builder stores what matches below.
		below := bytes.Clone(parent.data)
		for s, forbidden := range parent.forbidden {
			if forbidden && s*512 < len(l.data) {
				below[s*512] = ^l.data[s*512]
			}
		}
		if rng.IntN(3) == 0 {
			drawHosted(rng, l.data, below, &d).Write(t, l.path)
		} else {
			drawExtents(t, rng, l, below, d)
		}
		chain, parent = append(chain, l), l
	}
	return chain
}

func drawHosted(rng *rand.Rand, data, below []byte, d *testimg.Descriptor) *testimg.File {
	grain, entries := drawOne(rng, 1, 8, 16, 128), drawOne(rng, 1, 4, 7, 128, 512)
	if rng.IntN(3) == 0 {
		return testimg.Stream{Data: data, Below: below, Descriptor: d, GrainSectors: max(grain, 8), TableEntries: entries, DirectoryFirst: drawFlag(rng)}.Build()
	}
	return testimg.Hosted{
		Data: data, Below: below, Descriptor: d, GrainSectors: grain, TableEntries: entries, Version: drawOne[uint32](rng, 0, 3),
		ZeroedGrains: drawFlag(rng), NoRedundant: drawFlag(rng), AbsentTables: drawFlag(rng), Shuffle: rng.Uint64N(2),
	}.Build()
}

// drawExtents writes l as a text descriptor with extents of any size and kind.
func drawExtents(t *testing.T, rng *rand.Rand, l modelLink, parent []byte, d testimg.Descriptor) {
	d.CreateType = "custom"
	for start := 0; start < len(l.forbidden); {
		line := testimg.ExtentLine{Access: drawOne(rng, "RW", "RDONLY"), Sectors: min(1+rng.IntN(len(l.forbidden)), len(l.forbidden)-start)}
		line.File = fmt.Sprintf("extent %d-%d.vmdk", d.CID, start)
		data, below := l.data[start*512:][:line.Sectors*512], parent[min(start*512, len(parent)):]
		f := &testimg.File{}
		switch line.Type = drawOne(rng, "FLAT", "VMFS", "ZERO", "SPARSE", "SPARSE", "SPARSE", "VMFSSPARSE", "SESPARSE"); line.Type {
		case "ZERO":
			clear(data)
			line.File = ""
		case "SPARSE":
			f = drawHosted(rng, data, below, nil)
		case "VMFSSPARSE":
			f = testimg.COWD{Data: data, Below: below, GrainSectors: drawOne(rng, 1, 8), Shuffle: rng.Uint64N(2)}.Build()
		case "SESPARSE":
			f = testimg.SESparse{Data: data, Below: below, Shuffle: rng.Uint64N(2)}.Build()
		default:
			line.OffsetSectors = rng.IntN(3)
			f.Bytes = append(bytes.Repeat([]byte{0xee}, line.OffsetSectors*512), data...)
		}
		if line.File != "" {
			f.Write(t, filepath.Join(filepath.Dir(l.path), line.File))
		}
		if rng.IntN(12) == 0 {
			line.Access = "NOACCESS"
			for s := range line.Sectors {
				l.forbidden[start+s] = true
			}
		}
		d.Extents, start = append(d.Extents, line), start+line.Sectors
	}
	d.Write(t, l.path)
}

func drawVHDChain(t *testing.T, rng *rand.Rand) (chain []modelLink) {
	dir := t.TempDir()
	var parent modelLink
	for level := range 1 + rng.IntN(4) {
		l := drawLink(rng, filepath.Join(dir, fmt.Sprintf("link%d.vhd", level)), parent)
		v := testimg.VHD{
			Data: l.data, Below: parent.data, ID: [16]byte{byte(level + 1)}, Fixed: level == 0 && drawFlag(rng),
			BlockBytes: drawOne(rng, 512, 4096, 64<<10, 512<<10, 4<<20), ShortFooter: rng.IntN(4) == 0, Shuffle: rng.Uint64N(2),
		}
		if level > 0 {
			v.Parent, v.ParentID = filepath.Base(parent.path), [16]byte{byte(level)}
			v.Locators = drawOne(rng, nil, []testimg.VHDLocator{},
				[]testimg.VHDLocator{{Code: "W2ku", Path: `C:\VMs\` + v.Parent}, {Code: "MacX", Path: "file://localhost/VMs/" + v.Parent}})
		}
		if f := v.Build(); rng.IntN(3) == 0 {
			f.WriteSplit(t, l.path, len(f.Bytes)/(2+rng.IntN(10))+rng.IntN(512))
		} else {
			f.Write(t, l.path)
		}
		chain, parent = append(chain, l), l
	}
	return chain
}
