package ext

// Without extents, i_block is 15 block numbers. The last three lead through one,
// two and three levels of blocks that are full of more numbers. 0 is a hole.
const (
	pointerBytes   = 4
	directPointers = 12
	indirectLevels = 3
)

func (in *inode) mapIndirect(logical, wanted int64) (blockRun, error) {
	pointers := in.raw.iBlock()
	if logical < directPointers {
		return runOfPointers(pointers[logical*pointerBytes:directPointers*pointerBytes], wanted), nil
	}
	logical -= directPointers
	span := int64(1)
	for level := range indirectLevels {
		if span *= in.fs.blockBytes / pointerBytes; logical < span {
			return in.fs.followPointer(pointers[(directPointers+level)*pointerBytes:], span, logical, wanted)
		}
		logical -= span
	}
	return blockRun{}, in.damaged("it is longer than an indirect map can be")
}

// followPointer maps a block among the span blocks below the first of pointers.
func (f *fileSystem) followPointer(pointers []byte, span, logical, wanted int64) (blockRun, error) {
	for span > 1 {
		number := int64(le.Uint32(pointers))
		if number == 0 {
			return hole(span - logical), nil
		}
		block, err := f.indirectBlocks.Block(number, int(f.blockBytes), func(block []byte) error {
			return f.readBlock(block, number)
		})
		if err != nil {
			return blockRun{}, err
		}
		span /= f.blockBytes / pointerBytes
		pointers, logical = block[logical/span*pointerBytes:], logical%span
	}
	return runOfPointers(pointers, wanted), nil
}

func runOfPointers(pointers []byte, wanted int64) blockRun {
	run := blockRun{int64(le.Uint32(pointers)), 1}
	wanted = min(wanted, int64(len(pointers)/pointerBytes))
	for run.count < wanted && run.continuedBy(int64(le.Uint32(pointers[run.count*pointerBytes:]))) {
		run.count++
	}
	return run
}
