package vmdk

import (
	"cmp"
	"slices"
	"sort"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// salvagedStream is a stream that, where the tables fail it, maps from the grain
// markers, each of which says where its grain belongs.
type salvagedStream struct {
	stream *stream
	broken error // why there are no tables at all
	lost   error

	once   sync.Once
	grains []foundGrain // by index
	// settled is the grain before which the stream's end hides nothing.
	settled int64
}

type foundGrain struct {
	index, at int64
	// afterGap says that damage may hide grains between this and the one before.
	afterGap bool
	// contested says that the next marker claims the same place. One of them is
	// damaged, and no checksum covers them.
	contested bool
}

func newSalvagedStream(s *stream, broken error) *salvagedStream {
	r := &salvagedStream{stream: s, broken: broken}
	r.lost = layer.Errorf(s.file.Name(), "the part of the stream that held this range is missing")
	if r.broken != nil {
		s.env.Warn(layer.Errorf(s.file.Name(), "the stream has lost its footer or directory, and is rebuilt from its markers"))
	}
	return r
}

func (r *salvagedStream) shape() shape { return r.stream.shape() }

func (r *salvagedStream) Check(c *layer.Checker) {
	if r.broken != nil {
		c.Report(layer.Damage, r.broken)
	} else {
		r.stream.Check(c)
	}
}

func (r *salvagedStream) Map(off, length int64) layer.Run {
	s, cause := r.stream, r.lost
	if off >= s.capacity {
		return pastCapacity(s.file, length)
	}
	if r.broken == nil {
		run := s.Map(off, length)
		if run.Kind != layer.Bad {
			return run
		}
		length, cause = run.Length, run.Err
	}
	r.once.Do(r.scan)
	index := off / s.grainBytes
	upTo := func(grain int64) int64 { return min(length, grain*s.grainBytes-off, s.capacity-off) }
	i := sort.Search(len(r.grains), func(i int) bool { return r.grains[i].index >= index })
	switch {
	case i == len(r.grains) && index < r.settled:
		return layer.Run{Kind: layer.Absent, Length: upTo(r.settled)}
	case i == len(r.grains):
		return layer.Unreadable(length, cause)
	case r.grains[i].index == index && r.grains[i].contested:
		return layer.Unreadable(upTo(index+1), cause)
	case r.grains[i].index == index:
		return s.run(off, upTo(index+1), r.grains[i].at, 0)
	case r.grains[i].afterGap:
		return layer.Unreadable(upTo(r.grains[i].index), cause)
	}
	return layer.Run{Kind: layer.Absent, Length: upTo(r.grains[i].index)}
}

// scan follows the markers, and after damage looks for the next one sector by
// sector. Writers emit grains in order, so a grain that is missing between two
// neighbours in the file was never there.
func (r *salvagedStream) scan() {
	s := r.stream
	gap, ordered := false, true
	at := int64(sector)
	if s.overhead < s.file.Size() {
		at = max(at, s.overhead)
	}
	for size := s.file.Size(); at < size; {
		m := readMarker(s.file, at)
		switch index := s.grainOf(m); {
		case index >= 0:
			ordered = ordered && index >= r.settled
			r.grains = append(r.grains, foundGrain{index: index, at: at, afterGap: gap})
			r.settled, gap = index+1, false
			at = m.next(at)
		case m.size == 0 && m.kind > markerEnd && m.kind <= markerFooter && m.value > 0 && m.value <= maxDirectoryEntries*entryBytes/sector:
			if !gap && m.kind == markerTable {
				r.settled = layer.RoundUp(r.settled, s.perTable)
			} else if !gap {
				r.settled = layer.CeilDiv(s.capacity, s.grainBytes)
			}
			at += sector + bytesOf(m.value)
		default:
			data, _ := s.file.NextData(at + sector)
			at, gap = layer.RoundUp(data, sector), true
		}
	}
	if !ordered {
		slices.SortStableFunc(r.grains, func(a, b foundGrain) int { return cmp.Compare(a.index, b.index) })
		for i := range r.grains {
			r.grains[i].afterGap = true
			if i > 0 && r.grains[i].index == r.grains[i-1].index {
				r.grains[i-1].contested = true
			}
		}
		r.settled = 0
	}
}
