package hostfs

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"sort"
)

// joined is ranges of other files laid end to end. It does not own them.
type joined struct {
	name  string
	parts []part
	// grows says that the last part is a whole file, whose size may change.
	grows bool
}

type part struct {
	file   File
	start  int64 // in the joined file
	offset int64 // in file
	length int64
}

// Join presents one or more files as one. Only the last can change its size.
// Closing the result leaves them open.
func Join(name string, files ...File) File {
	j := &joined{name: name, grows: true}
	var start int64
	for _, f := range files {
		j.parts = append(j.parts, part{file: f, start: start, length: f.Size()})
		start += f.Size()
	}
	j.last().length = math.MaxInt64 - j.last().start
	return j
}

// Section presents a range that lies inside f as a file of fixed size.
// Closing the result leaves f open.
func Section(name string, f File, off, length int64) File {
	return &joined{name: name, parts: []part{{file: f, offset: off, length: length}}}
}

func (j *joined) last() *part  { return &j.parts[len(j.parts)-1] }
func (j *joined) Name() string { return j.name }
func (j *joined) Close() error { return nil }

func (j *joined) Size() int64 {
	if j.grows {
		return j.last().start + j.last().file.Size()
	}
	return j.last().start + j.last().length
}

// at returns the part that holds off, where off lies in that part's file, and
// how many of the part's bytes follow.
func (j *joined) at(off int64) (f File, inFile, left int64) {
	i := sort.Search(len(j.parts), func(i int) bool { return j.parts[i].start > off })
	p := &j.parts[max(i-1, 0)]
	return p.file, p.offset + off - p.start, p.length - (off - p.start)
}

// each calls fn for the pieces of a range; done is how much came before.
func (j *joined) each(off, length int64, fn func(f File, inFile, n, done int64) error) error {
	if off < 0 {
		return &fs.PathError{Op: "seek", Path: j.name, Err: fs.ErrInvalid}
	}
	for done := int64(0); done < length; {
		f, inFile, left := j.at(off + done)
		if left <= 0 {
			return io.EOF
		}
		n := min(left, length-done)
		if err := fn(f, inFile, n, done); err != nil {
			return err
		}
		done += n
	}
	return nil
}

func (j *joined) ReadAt(p []byte, off int64) (total int, err error) {
	err = j.each(off, int64(len(p)), func(f File, inFile, n, done int64) error {
		got, err := f.ReadAt(p[done:done+n], inFile)
		total += got
		return err
	})
	return total, err
}

func (j *joined) WriteAt(p []byte, off int64) (total int, err error) {
	err = j.each(off, int64(len(p)), func(f File, inFile, n, done int64) error {
		put, err := f.WriteAt(p[done:done+n], inFile)
		total += put
		return err
	})
	return total, err
}

func (j *joined) WriteDurably(p []byte, off int64) error {
	return j.each(off, int64(len(p)), func(f File, inFile, n, done int64) error {
		return f.WriteDurably(p[done:done+n], inFile)
	})
}

func (j *joined) Borrow(off, length int64, fn BorrowFunc) error {
	return j.each(off, length, func(f File, inFile, n, _ int64) error { return f.Borrow(inFile, n, fn) })
}

func (j *joined) Punch(off, length int64) error {
	return j.each(off, length, func(f File, inFile, n, _ int64) error { return f.Punch(inFile, n) })
}

func (j *joined) Reserve(off, length int64) error {
	return j.each(off, length, func(f File, inFile, n, _ int64) error { return f.Reserve(inFile, n) })
}

func (j *joined) Locate(off int64) Location {
	f, inFile, left := j.at(off)
	where := f.Locate(inFile)
	if left > 0 {
		where.Length = min(where.Length, left)
	}
	return where
}

func (j *joined) NextData(off int64) (start, end int64) {
	for off < j.Size() {
		f, inFile, left := j.at(off)
		start, end = f.NextData(inFile)
		if start-inFile < left {
			return off + start - inFile, off + min(end-inFile, left)
		}
		off += left
	}
	return off, math.MaxInt64
}

func (j *joined) Truncate(size int64) error {
	if !j.grows || size < j.last().start {
		return &fs.PathError{Op: "resize", Path: j.name, Err: errors.ErrUnsupported}
	}
	return j.last().file.Truncate(size - j.last().start)
}

func (j *joined) Sync() error {
	for _, p := range j.parts {
		if err := p.file.Sync(); err != nil {
			return err
		}
	}
	return nil
}
