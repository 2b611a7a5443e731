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
		block, err := f.indirectBlock(number)
		if err != nil {
			return blockRun{}, err
		}
		span /= f.blockBytes / pointerBytes
		pointers, logical = block[logical/span*pointerBytes:], logical%span
	}
	return runOfPointers(pointers, wanted), nil
}

func (f *fileSystem) indirectBlock(number int64) ([]byte, error) {
	return f.indirectBlocks.Block(number, int(f.blockBytes), func(block []byte) error { return f.readBlock(block, number) })
}

// checkIndirect refuses a map that uses an indirect block twice, by which three
// blocks can describe a billion runs. In a file that is no larger than its
// volume, the size bounds the work.
func (in *inode) checkIndirect() error {
	if in.size <= in.fs.volume.Size() || in.has(flagExtents) {
		return nil
	}
	repeated, err := in.fs.repeatedBlocks.Derived(int64(in.number), func() ([]byte, error) {
		search := repeatSearch{in.fs, map[uint32]bool{}, in.size/in.fs.blockBytes/(in.fs.blockBytes/pointerBytes) + 1}
		for level := range indirectLevels {
			if number := search.below(le.Uint32(in.raw.iBlock()[(directPointers+level)*pointerBytes:]), level); number != 0 {
				return le.AppendUint32(nil, number), nil
			}
		}
		return nil, nil
	})
	if len(repeated) > 0 {
		return in.damaged("its map uses the indirect block %d twice", le.Uint32(repeated))
	}
	return err
}

// repeatSearch visits the indirect blocks of one file.
type repeatSearch struct {
	fs   *fileSystem
	seen map[uint32]bool
	// leaves counts down the lowest indirect blocks that the file's size has room for.
	leaves int64
}

// below returns a block that is met twice, from one that has levels of indirect
// blocks below it, or else 0. What cannot be read is an error for its range alone.
func (s *repeatSearch) below(number uint32, levels int) uint32 {
	if s.fs.checkBlocks(int64(number), 1) != nil {
		return 0
	}
	if s.seen[number] {
		return number
	}
	if s.seen[number] = true; levels == 0 {
		s.leaves--
		return 0
	}
	pointers, _ := s.fs.indirectBlock(int64(number))
	for ; len(pointers) > 0 && s.leaves > 0; pointers = pointers[pointerBytes:] {
		if repeated := s.below(le.Uint32(pointers), levels-1); repeated != 0 {
			return repeated
		}
	}
	return 0
}

func runOfPointers(pointers []byte, wanted int64) blockRun {
	run := blockRun{int64(le.Uint32(pointers)), 1}
	wanted = min(wanted, int64(len(pointers)/pointerBytes))
	for run.count < wanted && run.continuedBy(int64(le.Uint32(pointers[run.count*pointerBytes:]))) {
		run.count++
	}
	return run
}
