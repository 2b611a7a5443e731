package chain

import (
	"fmt"
	"sort"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// maxListedLosses is how many ranges a warning spells out.
const maxListedLosses = 16

// lostRange is a range of a layer, and why it cannot be read.
type lostRange struct {
	layer.Span
	err error
}

// findLostGrains inflates all of a layer's grains, those that a child hides too.
// It keeps the causes of the first bad ones only. The later ones share one, and
// so neighbours take the memory of a single range.
func (l *Link) findLostGrains() (lost []lostRange) {
	another := layer.Errorf(l.Source.String(), "more compressed grains are damaged than the %d that are described", maxWarnings)
	findBadGrains(l, func(p Piece) {
		if len(lost) >= maxWarnings {
			p.Err = another
		}
		if last := len(lost) - 1; last >= maxWarnings && lost[last].End == p.At {
			lost[last].End += p.Length
		} else {
			lost = append(lost, lostRange{layer.Span{Start: p.At, End: p.At + p.Length}, p.Err})
		}
	}, func(int64) bool { return true })
	return lost
}

// markLost makes the compressed run at off a Bad one if its grain is known to be damaged.
func (l *Link) markLost(run layer.Run, off int64) layer.Run {
	lost := l.lostGrains()
	i := sort.Search(len(lost), func(i int) bool { return lost[i].End > off })
	if i < len(lost) && lost[i].Start <= off {
		return layer.Unreadable(run.Length, lost[i].err)
	}
	return run
}

// surveyLosses finds every range of a salvaged disk that has no source, which
// takes inflating each grain once, and warns of them.
func (d *Disk) surveyLosses() {
	var listed []layer.Span
	var count, total, end int64
	d.Walk(0, d.size, func(p Piece) bool {
		if p.Kind != layer.Bad {
			return true
		}
		if count == 0 || p.At != end {
			if count++; count <= maxListedLosses {
				listed = append(listed, layer.Span{Start: p.At})
			}
		}
		total, end = total+p.Length, p.At+p.Length
		if count <= maxListedLosses {
			listed[count-1].End = end
		}
		return true
	})
	if count == 0 {
		return
	}
	var ranges []string
	for _, span := range listed {
		ranges = append(ranges, fmt.Sprintf("%d+%d", span.Start, span.End-span.Start))
	}
	if count > maxListedLosses {
		ranges = append(ranges, fmt.Sprintf("and %d more", count-maxListedLosses))
	}
	d.warn(layer.Errorf(d.links[0].Source.String(), "%d bytes are lost and read as zeros (offset+length: %s)", total, strings.Join(ranges, ", ")).
		Advise("diskfuse map --salvage lists each range with its cause"))
}
