package chain

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	// zeroStepBytes is the size of the aligned pieces in which a write is
	// searched for zeros, which need no space over a hole.
	zeroStepBytes = 64 << 10
	copyStepBytes = 1 << 20
)

// write splits p into stretches of data and of zeros.
func (w *writer) write(p []byte, off int64) (done int64, err error) {
	step := func(at int64) []byte { return p[at:min(int64(len(p)), layer.RoundUp(off+at+1, zeroStepBytes)-off)] }
	for done < int64(len(p)) && err == nil {
		zeros, end := blockcache.AllZero(step(done)), done+int64(len(step(done)))
		for end < int64(len(p)) && blockcache.AllZero(step(end)) == zeros {
			end += int64(len(step(end)))
		}
		var n int64
		if zeros {
			n, err = w.zero(off+done, end-done, false)
		} else {
			n, err = w.put(p[done:end], off+done)
		}
		done += n
	}
	return done, err
}

func (w *writer) put(p []byte, off int64) (done int64, err error) {
	for done < int64(len(p)) {
		at := off + done
		run := w.layer.Map(at, int64(len(p))-done)
		if run.Kind == layer.Bad {
			return done, run.Err
		}
		mending := len(w.repairs) > 0
		if err := w.prepare(at); err != nil {
			return done, err
		}
		if mending { // replaying a log moves what it held
			continue
		}
		n := run.Length
		if run.Kind == layer.Stored {
			_, err = run.File.WriteAt(p[done:done+n], run.Offset)
		} else {
			n, err = w.allocate(at, n, p[done:done+n])
		}
		if err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

// zero touches only what does not read as zeros already. A stored grain keeps
// its place in the tables: punching it frees the host's space, and the grain can
// never be handed out twice.
func (w *writer) zero(off, length int64, punch bool) (done int64, err error) {
	for done < length {
		at := off + done
		run := w.layer.Map(at, length-done)
		switch run.Kind {
		case layer.Bad:
			err = run.Err
		case layer.Stored:
			err = hostfs.EachData(run.File, run.Offset, run.Length, func(inFile, n int64) error {
				if err := w.prepare(at); err != nil {
					return err
				}
				if punch {
					return run.File.Punch(inFile, n)
				}
				return hostfs.WriteZeros(run.File, inFile, n)
			})
		case layer.Absent:
			run.Length, err = w.hideParent(at, run.Length)
		case layer.Zero:
			if !run.Undefined {
				break
			}
			if err = w.prepare(at); err == nil {
				run.Length, err = w.allocate(at, run.Length, nil)
			}
		case layer.Synthetic: // it is in a log, and is stored once that is replayed
			if len(w.repairs) > 0 {
				run.Length, err = 0, w.prepare(at)
			}
		}
		if err != nil {
			return done, err
		}
		done += run.Length
	}
	return done, nil
}

// hideParent covers with zeros the first data that shows through an Absent run,
// and returns how far it got.
func (w *writer) hideParent(off, length int64) (int64, error) {
	var unit layer.Unit
	var end int64 // of the data, rounded up to a unit
	for start, n := range w.disk.DataRanges(off, length) {
		if end == 0 {
			err := w.prepare(start)
			if err == nil {
				unit, err = w.layer.Unit(start)
			}
			if err != nil {
				return 0, err
			}
		} else if start > end || start >= unit.Limit {
			break
		}
		end = unit.Start + layer.RoundUp(start+n-unit.Start, unit.Size)
	}
	if end == 0 {
		return length, nil
	}
	start := max(off, unit.Start)
	n, err := w.allocate(start, min(end, off+length)-start, nil)
	return start + n - off, err
}

// allocate gives storage to as much of an Absent or Zero range as one call can,
// fills it with p, or zeros if p is nil, and returns how much that was. The rest
// of the first and last unit is copied from what the disk shows there now.
func (w *writer) allocate(off, length int64, p []byte) (int64, error) {
	unit, err := w.layer.Unit(off)
	if err != nil {
		return 0, err
	}
	end := min(off+length, unit.Limit)
	if p == nil { // keep whole units of zeros apart, as they need no filling
		if off > unit.Start {
			end = min(end, unit.Start+unit.Size)
		} else if end < unit.Limit && end-off > unit.Size {
			end -= (end - off) % unit.Size
		}
	}
	stop := min(unit.Start+layer.RoundUp(end-unit.Start, unit.Size), unit.Limit)
	if p == nil && off == unit.Start && end == stop {
		return end - off, w.layer.Allocate(off, end, nil)
	}
	return end - off, w.layer.Allocate(unit.Start, stop, func(f hostfs.File, at int64, fresh bool) error {
		shift := at - unit.Start
		if !fresh && (p == nil || off > unit.Start || end < stop) {
			if err := f.Punch(at, stop-unit.Start); err != nil {
				return err
			}
		}
		if err := w.copyUp(f, shift, unit.Start, off); err != nil {
			return err
		}
		if p != nil {
			if _, err := f.WriteAt(p[:end-off], off+shift); err != nil {
				return err
			}
		}
		return w.copyUp(f, shift, end, stop)
	})
}

// copyUp copies the data in [start, end) of the disk to zeroed space in f that lies shift bytes on.
func (w *writer) copyUp(f hostfs.File, shift, start, end int64) error {
	for ; start < end; start += copyStepBytes {
		length := min(end-start, copyStepBytes)
		if err := w.copyStep(f, shift, start, length); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) copyStep(f hostfs.File, shift, off, length int64) error {
	holes := w.disk.walk(0, off, length, func(p Piece) bool { return p.Kind == layer.Absent || p.Kind == layer.Zero })
	if holes {
		return nil
	}
	buffer := blockcache.NewBuffer(int(length))
	defer buffer.Free()
	_, err := w.disk.read(buffer.B, off)
	if err == nil && !blockcache.AllZero(buffer.B) {
		_, err = f.WriteAt(buffer.B, off+shift)
	}
	return err
}
