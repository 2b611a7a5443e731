package transfer

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// WriteError is a failure of where the bytes go, and not of where they come from.
type WriteError struct{ Err error }

func (e WriteError) Error() string { return e.Err.Error() }
func (e WriteError) Unwrap() error { return e.Err }

// IsStored reports whether all of source lies as it is in the host's files, or is
// zeros. Only the host can then fail a read of it.
func IsStored(source rangemap.Source) bool {
	return source.Borrow(0, source.Size(), func(int, int64, int64) error { return nil }) == nil
}

// Send writes all of source at out's position. What lies as it is in the host's
// files does not pass through this process. Its errors in writing are a [WriteError].
func Send(ctx context.Context, source rangemap.Source, out *os.File, progress Progress) error {
	var done int64
	err := withDescriptor(out, func(to int) error {
		return source.Borrow(0, source.Size(), func(from int, off, length int64) error {
			for end := off + length; off < end; {
				n, err := sendPart(out, to, from, off, min(end-off, sendBytes))
				if off, done = off+n, done+n; err != nil {
					return err
				}
				if progress(done); ctx.Err() != nil {
					return context.Cause(ctx)
				}
			}
			return nil
		})
	})
	if err == nil || ctx.Err() != nil {
		return err
	}
	// Whatever stopped the kernel, plain reads and writes get past it or say whose fault it is.
	rest := rangemap.Slice(source, done, source.Size()-done)
	return Stream(ctx, rest, blamedWriter{out}, func(more int64) { progress(done + more) })
}

// sendBytes keeps progress and interrupts prompt.
const sendBytes = 16 << 20

func withDescriptor(f *os.File, use func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var used error
	err = raw.Control(func(fd uintptr) { used = use(int(fd)) })
	return errors.Join(err, used)
}

// sendPart sends the start of a range of the host file from, or of zeros if that is -1.
func sendPart(out *os.File, to, from int, off, length int64) (int64, error) {
	if from < 0 {
		n, err := out.Write(zeros[:min(length, chunkBytes)])
		return int64(n), err
	}
	// Between files this shares the blocks where the host's file system can.
	n, err := unix.CopyFileRange(from, new(off), to, nil, int(length), 0)
	if err != nil {
		n, err = unix.Sendfile(to, from, &off, int(length))
	}
	if err == nil && n == 0 {
		err = io.ErrUnexpectedEOF
	}
	return int64(max(n, 0)), err
}

type blamedWriter struct{ out io.Writer }

func (w blamedWriter) Write(p []byte) (int, error) {
	n, err := w.out.Write(p)
	if err != nil {
		return n, WriteError{err}
	}
	return n, nil
}
