package rangemap

import (
	"io"
	"maps"
	"slices"
)

// Patch returns base with blocks laid over it, as by a replayed journal. The
// key of blocks is a block's number, and each run is blockBytes long.
func Patch(base Source, blockBytes int64, blocks map[int64]Run) Source {
	if len(blocks) == 0 {
		return base
	}
	return NewView(&patches{base, blockBytes, blocks, slices.Sorted(maps.Keys(blocks))}, base.Size())
}

type patches struct {
	base       io.ReaderAt
	blockBytes int64
	blocks     map[int64]Run
	sorted     []int64
}

func (p *patches) Map(off, length int64) (Run, error) {
	block, skip := off/p.blockBytes, off%p.blockBytes
	i, patched := slices.BinarySearch(p.sorted, block)
	if patched {
		run := p.blocks[block]
		return At(run.From, run.Offset+skip, p.blockBytes-skip), nil
	}
	if i < len(p.sorted) && p.sorted[i] <= (off+length)/p.blockBytes {
		length = p.sorted[i]*p.blockBytes - off
	}
	return At(p.base, off, length), nil
}
