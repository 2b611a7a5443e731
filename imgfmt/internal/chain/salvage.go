package chain

import (
	"fmt"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// maxListedLosses is how many ranges a warning spells out.
const maxListedLosses = 16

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

// findLostGrains inflates all of a layer's grains, those that a child hides too.
func (l *Link) findLostGrains() map[blockcache.Key]error {
	lost := make(map[blockcache.Key]error)
	for _, p := range findBadGrains(l, func(int64, int) bool { return true }) {
		lost[p.Grain.Key] = p.Err
	}
	return lost
}
