package fat

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sort"
)

var (
	errBrokenChain = errors.New("the cluster chain is broken")
	errChainLoop   = errors.New("the cluster chain loops")
)

// run is a stretch of adjacent clusters, in bytes.
type run struct{ fileOffset, volumeOffset, length int64 }

// table reads FAT slots through a window, since chains mostly run forwards.
type table struct {
	*Volume
	window []byte
	start  int64 // of the window, within the FAT
}

// next returns the slot of a valid cluster, and whether it marks the end of a chain.
func (t *table) next(cluster uint32) (slot uint32, end bool, err error) {
	const windowBytes = 4096
	offset, width := int64(cluster)*t.slotBits/8, (t.slotBits+7)/8
	if offset < t.start || offset+width > t.start+int64(len(t.window)) {
		t.start = offset
		size := int(min(windowBytes, t.fatBytes-offset))
		t.window = slices.Grow(t.window[:0], size)[:size]
		if err := t.read(t.window, t.fatOffset+offset); err != nil {
			return 0, false, err
		}
	}
	var raw [4]byte
	copy(raw[:width], t.window[offset-t.start:])
	slot = binary.LittleEndian.Uint32(raw[:])
	if t.slotBits == 12 && cluster%2 == 1 {
		slot >>= 4
	}
	mask := uint32(1)<<min(t.slotBits, 28) - 1
	slot &= mask
	return slot, slot >= mask-7, nil
}

// chain follows clusters from first until they hold limit bytes or the chain
// stops. ended says that it stopped at an end mark.
func (v *Volume) chain(first uint32, limit int64) (runs []run, ended bool, err error) {
	fat := table{Volume: v}
	cluster := first
	for length := int64(0); length < limit && v.isCluster(cluster); length += v.clusterBytes {
		if length >= v.clusters*v.clusterBytes {
			return nil, false, errChainLoop
		}
		offset := v.dataOffset + int64(cluster-firstCluster)*v.clusterBytes
		if last := len(runs) - 1; last >= 0 && runs[last].volumeOffset+runs[last].length == offset {
			runs[last].length += v.clusterBytes
		} else {
			runs = append(runs, run{length, offset, v.clusterBytes})
		}
		if cluster, ended, err = fat.next(cluster); err != nil {
			return nil, false, err
		}
	}
	sorted := slices.SortedFunc(slices.Values(runs), func(a, b run) int { return cmp.Compare(a.volumeOffset, b.volumeOffset) })
	for i := 1; i < len(sorted); i++ {
		if sorted[i-1].volumeOffset+sorted[i-1].length > sorted[i].volumeOffset {
			return nil, false, errChainLoop
		}
	}
	return runs, ended, nil
}

// OpenFile returns a file's content. Where its chain stops short, as after a
// crash, the start can be read and the rest is an error.
func (v *Volume) OpenFile(entry Entry) (*io.SectionReader, error) {
	runs, _, err := v.chain(entry.FirstCluster, entry.Size)
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(&content{v, runs}, 0, entry.Size), nil
}

type content struct {
	volume *Volume
	runs   []run
}

func (c *content) ReadAt(p []byte, offset int64) (int, error) {
	first := sort.Search(len(c.runs), func(i int) bool { return c.runs[i].fileOffset+c.runs[i].length > offset })
	done := 0
	for _, r := range c.runs[first:] {
		skip := offset + int64(done) - r.fileOffset
		part := p[done:][:min(int64(len(p)-done), r.length-skip)]
		if err := c.volume.read(part, r.volumeOffset+skip); err != nil {
			return done, err
		}
		if done += len(part); done == len(p) {
			return done, nil
		}
	}
	return done, errBrokenChain
}
