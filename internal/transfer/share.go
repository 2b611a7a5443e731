package transfer

import (
	"context"
	"os"

	"golang.org/x/sys/unix"
)

// share gives f, from start on, the very blocks that hold the content in the host's
// files, as XFS and Btrfs can. f must read as zeros there. It returns how far it got
// before a range that is compressed, is not aligned or lies on another file system.
//
// copy_file_range would not do: where it cannot share it copies, and fills holes.
func (c Content) share(f *os.File, start int64) (done int64) {
	if c.source == nil {
		return 0
	}
	// Whatever stops this, plain reads and writes get past it or report it.
	_ = withDescriptor(f, func(to int) error {
		return c.source.Borrow(0, c.source.Size(), func(from int, off, length int64) error {
			if from >= 0 {
				blocks := unix.FileCloneRange{Src_fd: int64(from), Src_offset: uint64(off), Src_length: uint64(length), Dest_offset: uint64(start + done)}
				if err := unix.IoctlFileCloneRange(to, &blocks); err != nil {
					return err
				}
			}
			done += length
			c.progress(done)
			return context.Cause(c.ctx)
		})
	})
	return done
}
