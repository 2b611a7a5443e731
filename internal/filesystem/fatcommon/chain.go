package fatcommon

import (
	"cmp"
	"math/bits"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

var (
	errBrokenChain = filesystem.Damaged("the cluster chain is broken")
	errChainLoop   = filesystem.Damaged("the cluster chain loops")
)

// run is adjacent clusters, and the number of a chain's clusters before them.
type run struct{ before, first, count uint32 }

const runBytes = 12

// Chain is the clusters of a file or a folder. Where it stops short, as after a
// crash, the start can be read and the rest is an error.
type Chain struct {
	volume *Volume
	// encoded is the runs, and then a byte that is 1 if the chain is whole.
	encoded []byte
}

func encodeChain(runs []run, whole bool) []byte {
	b := make([]byte, 0, len(runs)*runBytes+1)
	for _, r := range runs {
		b = le.AppendUint32(le.AppendUint32(le.AppendUint32(b, r.before), r.first), r.count)
	}
	if whole {
		return append(b, 1)
	}
	return append(b, 0)
}

func (c Chain) runs() int   { return len(c.encoded) / runBytes }
func (c Chain) whole() bool { return c.encoded[len(c.encoded)-1] == 1 }

// span returns where run i lies in the file and in the volume, in bytes.
func (c Chain) span(i int) (start, volumeOffset, length int64) {
	b, v := c.encoded[i*runBytes:], c.volume
	return int64(le.Uint32(b)) * v.ClusterBytes,
		v.DataOffset + int64(le.Uint32(b[4:])-FirstCluster)*v.ClusterBytes, int64(le.Uint32(b[8:])) * v.ClusterBytes
}

// Contiguous returns size bytes of adjacent clusters, whatever the FAT says.
func (v *Volume) Contiguous(first uint32, size int64) Chain {
	if size == 0 || !v.IsCluster(first) {
		return Chain{v, encodeChain(nil, size == 0)}
	}
	count := min(v.clustersFor(size), FirstCluster+v.Clusters-int64(first))
	return Chain{v, encodeChain([]run{{0, first, uint32(count)}}, count == v.clustersFor(size))}
}

// Chain follows the FAT for size bytes.
func (v *Volume) Chain(first uint32, size int64) (Chain, error) {
	if size <= v.ClusterBytes {
		return v.Contiguous(first, size), nil
	}
	return v.cachedChain(first, uint32(min(v.clustersFor(size), v.Clusters+1)))
}

// A file's chain is followed in stages, each so many times as long as the one before.
const (
	firstStageClusters = 256
	stageGrowth        = 16
)

// Content is Chain for a file. It follows a long chain not much further than it
// is mapped, so that many files which share one do not each cost all of it.
func (v *Volume) Content(first uint32, size int64) (rangemap.Mapper, error) {
	if size <= firstStageClusters*v.ClusterBytes {
		return v.Chain(first, size)
	}
	var latest atomic.Pointer[Chain]
	return rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		chain := latest.Load()
		if chain == nil || off >= chain.Size() {
			stage := firstStageClusters * v.ClusterBytes
			for stage <= off {
				stage *= stageGrowth
			}
			longer, err := v.Chain(first, min(stage, size))
			if err != nil {
				return rangemap.Run{}, err
			}
			chain = &longer
			latest.Store(chain)
		}
		return chain.Map(off, length)
	}), nil
}

// FolderChain follows the FAT to the end mark, for a folder that has no size.
func (v *Volume) FolderChain(first uint32) (Chain, error) { return v.cachedChain(first, toEndMark) }

// toEndMark stands for a number of clusters that is not known.
const toEndMark = 0

func (v *Volume) cachedChain(first, clusters uint32) (Chain, error) {
	encoded, err := v.chains.Derived(int64(first)<<32|int64(clusters), func() ([]byte, error) {
		runs, whole, err := v.follow(first, clusters)
		return encodeChain(runs, whole), err
	})
	return Chain{v, encoded}, err
}

func (v *Volume) follow(cluster, clusters uint32) (runs []run, whole bool, err error) {
	limit := cmp.Or(clusters, uint32(v.clustersFor(MaxFolderBytes)))
	fat := table{Volume: v}
	var count uint32
	for ; count < limit && v.IsCluster(cluster); count++ {
		if last := len(runs) - 1; last >= 0 && runs[last].first+runs[last].count == cluster {
			runs[last].count++
		} else if bits.OnesCount(uint(len(runs))) == 1 && overlap(runs) {
			// Looking each time that the runs have doubled keeps a loop from using much memory.
			return nil, false, errChainLoop
		} else {
			runs = append(runs, run{count, cluster, 1})
		}
		if cluster, err = fat.next(cluster); err != nil {
			return nil, false, err
		}
	}
	if overlap(runs) {
		return nil, false, errChainLoop
	}
	if clusters == toEndMark {
		return runs, count > 0 && cluster > v.SlotMask-EndMarks, nil
	}
	return runs, count == clusters, nil
}

func overlap(runs []run) bool {
	sorted := slices.Clone(runs)
	slices.SortFunc(sorted, func(a, b run) int { return cmp.Compare(a.first, b.first) })
	for i := 1; i < len(sorted); i++ {
		if sorted[i-1].first+sorted[i-1].count > sorted[i].first {
			return true
		}
	}
	return false
}

// Slot returns one slot of the FAT.
func (v *Volume) Slot(number uint32) (uint32, error) { return (&table{Volume: v}).next(number) }

// table reads the FAT through a window, since chains mostly run forwards.
type table struct {
	*Volume
	window []byte
	start  int64 // of the window, in the volume
}

func (t *table) next(cluster uint32) (slot uint32, err error) {
	off, width := t.FATOffset+int64(cluster)*t.SlotBits/8, (t.SlotBits+7)/8
	if off < t.start || off+width > t.start+int64(len(t.window)) {
		if t.window, err = t.restOfPage(off, width); err != nil {
			return 0, err
		}
		t.start = off
	}
	b := t.window[off-t.start:]
	if t.SlotBits == 32 {
		return le.Uint32(b) & t.SlotMask, nil
	}
	// An odd slot of FAT12 starts in the middle of a byte.
	return uint32(le.Uint16(b)) >> (int64(cluster) * t.SlotBits % 8) & t.SlotMask, nil
}

// Size returns the bytes that the chain's clusters hold.
func (c Chain) Size() int64 {
	if c.runs() == 0 {
		return 0
	}
	start, _, length := c.span(c.runs() - 1)
	return start + length
}

// Map implements [rangemap.Mapper].
func (c Chain) Map(off, _ int64) (rangemap.Run, error) {
	i := sort.Search(c.runs(), func(i int) bool {
		start, _, length := c.span(i)
		return start+length > off
	})
	if i == c.runs() {
		return rangemap.Run{}, errBrokenChain
	}
	start, volumeOffset, length := c.span(i)
	return rangemap.At(c.volume.source, volumeOffset+off-start, start+length-off), nil
}

// Walk visits the directory entries after the first skip bytes.
func (c Chain) Walk(skip int64, visit Visitor) error {
	for i := range c.runs() {
		start, volumeOffset, length := c.span(i)
		skipped := max(skip-start, 0)
		if stopped, err := c.volume.WalkRange(volumeOffset+skipped, length-skipped, visit); stopped || err != nil {
			return err
		}
	}
	if !c.whole() {
		return errBrokenChain
	}
	return nil
}
