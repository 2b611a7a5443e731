package ext

import (
	"bytes"
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// blockRun is adjacent blocks of the volume, or a hole where physical is 0.
type blockRun struct{ physical, count int64 }

func hole(count int64) blockRun { return blockRun{count: count} }

// skip returns the run without its first blocks.
func (r blockRun) skip(count int64) blockRun {
	if r.physical != 0 {
		r.physical += count
	}
	r.count -= count
	return r
}

// continuedBy reports whether a block, or 0 for a hole, would lengthen the run.
func (r blockRun) continuedBy(physical int64) bool { return r.skip(r.count).physical == physical }

// mapBlocks returns the run at a logical block, and stops lengthening it once
// it has as many blocks as are wanted.
func (in *inode) mapBlocks(logical, wanted int64) (run blockRun, err error) {
	switch {
	case in.logged != nil:
		run, err = in.logged.mapBlocks(logical, wanted)
	case in.has(flagExtents):
		run, err = in.mapExtents(logical, wanted)
	default:
		run, err = in.mapIndirect(logical, wanted)
	}
	if err == nil && run.physical != 0 {
		err = in.fs.checkBlocks(run.physical, run.count)
	}
	return run, err
}

// Map implements [rangemap.Mapper] for an inode whose data is in blocks.
func (in *inode) Map(off, length int64) (rangemap.Run, error) {
	blockBytes := in.fs.blockBytes
	skip := off % blockBytes
	run, err := in.mapBlocks(off/blockBytes, (skip+length-1)/blockBytes+1)
	if err != nil {
		return rangemap.Run{}, err
	}
	if run.physical == 0 {
		return rangemap.Hole(run.count*blockBytes - skip), nil
	}
	return rangemap.At(in.fs.volume, run.physical*blockBytes+skip, run.count*blockBytes-skip), nil
}

func (in *inode) Content() (rangemap.Mapper, error) {
	if in.has(flagEncrypted) {
		return nil, filesystem.Unsupported("it is encrypted with fscrypt")
	}
	if !in.has(flagInlineData) {
		return in, in.checkIndirect()
	}
	rest, err := in.inlineRest()
	if err != nil {
		return nil, err
	}
	data := bytes.NewReader(slices.Concat(in.raw.iBlock(), rest))
	return rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		if off >= data.Size() {
			return rangemap.Hole(length), nil
		}
		return rangemap.At(data, off, data.Size()-off), nil
	}), nil
}

func (in *inode) Target() (string, error) {
	content, err := in.Content()
	if err != nil {
		return "", err
	}
	if in.size == 0 || in.size > in.fs.blockBytes {
		return "", in.damaged("a link's target cannot have %d bytes", in.size)
	}
	target := make([]byte, in.size)
	switch {
	case in.isFastLink():
		copy(target, in.raw.iBlock())
	case in.logged != nil && in.logged.base == nil && !in.has(flagInlineData):
		return "", filesystem.Unsupported("the link is known only from a fast commit, which does not hold its target")
	default:
		if err := rangemap.ReadFull(rangemap.NewView(content, in.size), target, 0); err != nil {
			return "", err
		}
	}
	if bytes.IndexByte(target, 0) >= 0 {
		return "", in.damaged("the link's target is shorter than its size")
	}
	return string(target), nil
}

// isFastLink reports whether i_block holds a link's target. Some old writers put
// even a short one in a block, which shows in the space that the link takes
// unless attributes in inodes of their own count towards that.
func (in *inode) isFastLink() bool {
	dataBytes := in.allocatedBytes()
	if in.xattrBlock() != 0 {
		dataBytes -= in.fs.clusterBytes
	}
	return in.size < int64(len(in.raw.iBlock())) && (dataBytes <= 0 || in.fs.Incompat&incompatEAInode != 0)
}
