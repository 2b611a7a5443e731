package vhdx

import (
	"io"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// update is a change that the log makes to the file: zeros over any number of
// log sectors, or new content for exactly one.
type update struct {
	layer.Span
	// source is where the data sector is in the file, or 0 for zeros. Its own
	// markers stand in place of the leading and trailing bytes.
	source   int64
	leading  [8]byte
	trailing [4]byte
}

func (u *update) zero() bool { return u.source == 0 }

// flatten returns the effect of making updates in order, as updates that are
// sorted and disjoint. Only zeros can be cut, since all bounds are whole sectors.
func flatten(updates []update) []update {
	if len(updates) <= 1 {
		return updates
	}
	older, newer := flatten(updates[:len(updates)/2]), flatten(updates[len(updates)/2:])
	merged := make([]update, 0, len(older)+len(newer))
	var done int64 // merged is complete up to here
	for _, u := range older {
		for u.Start = max(u.Start, done); u.Start < u.End; u.Start = max(u.Start, done) {
			if len(newer) > 0 && newer[0].Start <= u.Start {
				merged, done, newer = append(merged, newer[0]), newer[0].End, newer[1:]
				continue
			}
			piece := u
			if len(newer) > 0 {
				piece.End = min(u.End, newer[0].Start)
			}
			merged, done = append(merged, piece), piece.End
		}
	}
	return slices.Concat(merged, newer)
}

// replayed is a file as it would be after a replay of its log. That holds for
// Size and ReadAt only, so it is never the File of a run.
type replayed struct {
	hostfs.File
	grown atomic.Int64 // the size that the log gives the file
	// mu keeps the log from being used again while a patch is read from it.
	mu      sync.RWMutex
	patches []update // sorted and disjoint
}

// grow extends the file with zeros to size, and to the end of the last patch.
func (r *replayed) grow(size int64) {
	if len(r.patches) > 0 {
		size = max(size, r.patches[len(r.patches)-1].End)
	}
	r.grown.Store(size)
}

func (r *replayed) Size() int64 { return max(r.grown.Load(), r.File.Size()) }

// writeBack durably makes the file what it reads as, and drops the patches.
func (r *replayed) writeBack() error {
	stored := r.File.Size()
	if r.Size() > stored {
		if err := r.Truncate(r.Size()); err != nil {
			return err
		}
	}
	sector := make([]byte, logSectorBytes)
	for _, patch := range r.patches {
		var err error
		if !patch.zero() {
			if err = r.readPatched(sector, patch.Start); err == nil {
				_, err = r.WriteAt(sector, patch.Start)
			}
		} else if patch.Start < stored {
			err = r.Punch(patch.Start, min(patch.End, stored)-patch.Start)
		}
		if err != nil {
			return err
		}
	}
	if err := r.Sync(); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.patches = nil
	return nil
}

// patchAt returns the patch that covers off, if any, and how many bytes from
// off, at most length, are in the same case.
func (r *replayed) patchAt(off, length int64) (*update, int64) {
	i := sort.Search(len(r.patches), func(i int) bool { return r.patches[i].End > off })
	if i == len(r.patches) {
		return nil, length
	}
	p := &r.patches[i]
	if p.Start > off {
		return nil, min(length, p.Start-off)
	}
	return p, min(length, p.End-off)
}

// run tells where the bytes at off really are.
func (r *replayed) run(off, length int64) layer.Run {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.runLocked(off, length)
}

func (r *replayed) runLocked(off, length int64) layer.Run {
	size := r.Size()
	if off >= size {
		return layer.Unreadable(length, layer.CutOff(r.File))
	}
	patch, length := r.patchAt(off, min(length, size-off))
	switch {
	case patch == nil && off < r.File.Size():
		return layer.StoredRun(r.File, off, length)
	case patch == nil || patch.zero():
		return layer.Run{Kind: layer.Zero, Length: length}
	}
	return layer.Run{Kind: layer.Synthetic, Length: length, File: r.File, Offset: off, Reader: r}
}

func (r *replayed) ReadAt(p []byte, off int64) (done int, err error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for done < len(p) {
		at := off + int64(done)
		if at < 0 || at >= r.Size() {
			return done, io.EOF
		}
		run := r.runLocked(at, int64(len(p)-done))
		part := p[done:][:run.Length]
		switch run.Kind {
		case layer.Stored:
			err = hostfs.ReadFull(r.File, part, at)
		case layer.Synthetic:
			err = r.readPatched(part, at)
		default:
			clear(part)
		}
		if err != nil {
			return done, err
		}
		done += len(part)
	}
	return done, nil
}

// readPatched fills p from within one data sector.
func (r *replayed) readPatched(p []byte, off int64) error {
	patch, _ := r.patchAt(off, 1)
	sector := blockcache.NewBuffer(logSectorBytes)
	defer sector.Free()
	if err := hostfs.ReadFull(r.File, sector.B, patch.source); err != nil {
		return err
	}
	copy(sector.B, patch.leading[:])
	copy(sector.B[logSectorBytes-len(patch.trailing):], patch.trailing[:])
	copy(p, sector.B[off-patch.Start:])
	return nil
}
