package layer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// NoOffset is the Offset of an Error that concerns a whole file.
const NoOffset = -1

// Error is a problem with one of an image's files.
type Error struct {
	File   string // the file's path
	Offset int64  // in bytes, or -1
	Cause  string // what is wrong
	Advice string // what to do next; may be empty
	Err    error  // the underlying error, if there is one
}

func (e *Error) Error() string {
	text := e.File
	if e.Offset != NoOffset {
		text += fmt.Sprintf(" at byte %d", e.Offset)
	}
	text += ": " + e.Cause
	if e.Advice != "" {
		text += "; " + e.Advice
	}
	return text
}

func (e *Error) Unwrap() error { return e.Err }

// Advise sets the way forward.
func (e *Error) Advise(advice string) *Error {
	e.Advice = advice
	return e
}

// Wrap sets the underlying error.
func (e *Error) Wrap(err error) *Error {
	e.Err = err
	return e
}

// Advice that several formats give.
const (
	AdviceCopy    = "restore the file from a good copy"
	AdviceSalvage = "copy the file again, or pass --salvage to read what is left"
)

// Errorf returns an error about the file at path.
func Errorf(path, format string, args ...any) *Error {
	return &Error{File: path, Offset: NoOffset, Cause: fmt.Sprintf(format, args...)}
}

// ErrorAt returns an error about a place in f.
func ErrorAt(f hostfs.File, off int64, format string, args ...any) *Error {
	where := f.Locate(off)
	return &Error{File: where.Path, Offset: where.Offset, Cause: fmt.Sprintf(format, args...)}
}

// Malformed returns the error for a header that rules out opening the image.
func Malformed(f hostfs.File, off int64, format string, args ...any) error {
	return ErrorAt(f, off, format, args...).Advise(AdviceCopy)
}

// Damaged returns the error for a Bad run.
func Damaged(f hostfs.File, off int64, format string, args ...any) error {
	return ErrorAt(f, off, format, args...).Advise(AdviceSalvage)
}

// CutOff returns the error for anything that lies past the end of f. It is the
// same for all of them, so that a truncated file is reported once.
func CutOff(f hostfs.File) error {
	return ErrorAt(f, f.Size(), "the file ends here, but its data goes on (it is cut off, or a table points outside it)").
		Advise(AdviceSalvage).Wrap(io.ErrUnexpectedEOF)
}

// Read fills p from off in f, where off may come from a hostile header.
func Read(f hostfs.File, p []byte, off int64) error {
	if !hostfs.Contains(f, off, int64(len(p))) {
		return CutOff(f)
	}
	err := hostfs.ReadFull(f, p, off)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return Errorf(f.Name(), "the file has become shorter since it was opened").Wrap(err)
	}
	return err
}

// FromHost reports whether err is the host's failure and not the image's fault.
func FromHost(err error) bool {
	var host *fs.PathError
	return errors.As(err, &host)
}

// WithoutAdvice drops the way forward from a problem that is being lived with.
func WithoutAdvice(err error) error {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		return err
	}
	bare := *e
	return bare.Advise("")
}
