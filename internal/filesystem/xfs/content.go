package xfs

import (
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// content maps a regular file.
type content struct {
	fork
	// remaps are laid over the fork, each over those before it.
	remaps []extent
}

// Content implements [filesystem.Inode].
func (in *inode) Content() (rangemap.Mapper, error) {
	work := in.fsys.unfinished[in.number]
	data, err := in.dataFork()
	switch {
	case err != nil:
		return nil, err
	case data.format == formatLocal:
		return nil, in.damaged("is a file with its data in the inode")
	case work.exchanging:
		return nil, filesystem.Unsupported("the file was halfway through an exchange of ranges with another, which the log leaves unfinished")
	case be.Uint16(in.raw[inodeFlagsAt:])&flagRealtime != 0 && (len(data.area) > 0 || len(work.remaps) > 0):
		return nil, filesystem.Unsupported("the file's data is on an XFS realtime device")
	}
	return &content{data, work.remaps}, nil
}

// Map implements [rangemap.Mapper].
func (c *content) Map(off, length int64) (rangemap.Run, error) {
	fsys := c.in.fsys
	fileBlock, skip := off>>fsys.blockShift, off&int64(fsys.blockBytes-1)
	e, err := c.extentAt(fileBlock)
	if err != nil {
		return rangemap.Run{}, err
	}
	for _, remap := range c.remaps {
		if remap.fileBlock > fileBlock {
			e.count = min(e.count, remap.fileBlock-fileBlock)
		} else if remap.end() > fileBlock {
			e = remap.from(fileBlock)
		}
	}
	// A hole can be too long to count in bytes.
	if lastBlock := (off + length - 1) >> fsys.blockShift; e.end() <= lastBlock {
		length = e.end()<<fsys.blockShift - off
	}
	if e.hole {
		return rangemap.Hole(length), nil
	}
	start, err := fsys.locate(e.block, e.count)
	if err != nil {
		return rangemap.Run{}, err
	}
	if e.unwritten {
		return rangemap.Hole(length), nil
	}
	return rangemap.At(fsys.volume, start+skip, length), nil
}
