package imgfmt

import (
	"iter"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// ExtentKind says what an extent holds.
type ExtentKind string

// The kinds of extent.
const (
	Data       ExtentKind = "data"       // stored as it is
	Compressed ExtentKind = "compressed" // in grains, of which the first is at FileOffset
	Replayed   ExtentKind = "replayed"   // taken from a VHDX's pending log
	Zero       ExtentKind = "zero"       // zeros, because a layer says so
	Hole       ExtentKind = "hole"       // zeros, because no layer holds the range
	Unreadable ExtentKind = "unreadable" // reading it fails
	Lost       ExtentKind = "lost"       // would be Unreadable, but is salvaged as zeros
)

// Extent is a range of a disk that has one source.
type Extent struct {
	Offset, Length int64
	Kind           ExtentKind
	// Layer indexes Disk.Layers, or is -1 if no layer holds the range.
	Layer int
	// File is the host file of a Data, Compressed or Replayed extent, and
	// FileOffset the place in it of a Data or Compressed one.
	File       string
	FileOffset int64
	// Err says why the extent is Unreadable or Lost.
	Err error
}

// Extents yields the extents of a range in order, as the image's tables give
// them. A grain that fails its checksum is found only by reading it, unless the
// disk is salvaged.
func (d *Disk) Extents(off, length int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		var last Extent
		more := d.chain.Walk(off, length, func(p chain.Piece) bool {
			for p.Length > 0 {
				e := d.extentOf(p)
				p.At, p.Offset, p.Length = p.At+e.Length, p.Offset+e.Length, p.Length-e.Length
				if last.continuesAs(e) {
					last.Length += e.Length
					continue
				}
				if last.Length > 0 && !yield(last) {
					return false
				}
				last = e
			}
			return true
		})
		if more && last.Length > 0 {
			yield(last)
		}
	}
}

// extentOf returns as much of p as lies in one host file.
func (d *Disk) extentOf(p chain.Piece) Extent {
	e := Extent{Offset: p.At, Length: p.Length, Layer: p.Level}
	if p.Level == len(d.chain.Links()) {
		e.Layer = -1
	}
	switch p.Kind {
	case layer.Absent:
		e.Kind = Hole
	case layer.Zero:
		e.Kind = Zero
	case layer.Synthetic:
		e.Kind, e.File = Replayed, p.File.Name()
	case layer.Bad:
		e.Kind, e.Err = Unreadable, p.Err
		if d.chain.Salvaged() {
			e.Kind, e.Err = Lost, layer.WithoutAdvice(p.Err)
		}
	default:
		where := p.File.Locate(p.Offset)
		e.Kind, e.File, e.FileOffset = Compressed, where.Path, where.Offset
		if p.Kind == layer.Stored {
			e.Kind, e.Length = Data, min(p.Length, where.Length)
		}
	}
	return e
}

func (e *Extent) continuesAs(next Extent) bool {
	return e.Kind == next.Kind && e.Layer == next.Layer && e.File == next.File &&
		(e.Kind != Data || e.FileOffset+e.Length == next.FileOffset) &&
		(e.Err == nil || e.Err.Error() == next.Err.Error())
}

// DataRanges yields, in order, the offset and length of the parts of a range
// that may hold something other than zeros; they may touch each other. Unlike
// Extents it sees through to holes in the host's files. What cannot be read
// counts as data, so that whoever copies the disk meets the error.
func (d *Disk) DataRanges(off, length int64) iter.Seq2[int64, int64] {
	return d.chain.DataRanges(off, length)
}
