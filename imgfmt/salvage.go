package imgfmt

import (
	"errors"
	"fmt"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// maxListedLosses is how many ranges a warning spells out.
const maxListedLosses = 16

// withoutAdvice drops the way forward from a problem that is being lived with.
func withoutAdvice(err error) error {
	e, ok := errors.AsType[*imageError](err)
	if !ok {
		return err
	}
	bare := *e
	return bare.Advise("")
}

// surveyLosses finds every range of a salvaged disk that has no source, which
// takes inflating each grain once, and warns of them.
func (d *Disk) surveyLosses() {
	bad := make(map[blockcache.Key]error)
	for _, l := range d.links { // hidden grains too, which the ancestors' views show
		for _, p := range findBadGrains(l, func(int64, int) bool { return true }) {
			bad[p.Grain.Key] = p.Err
		}
	}
	d.badGrains = bad

	var listed []layer.Span
	var count, total, end int64
	for e := range d.Extents(0, d.size) {
		if e.Kind != Lost {
			continue
		}
		if count == 0 || e.Offset != end {
			if count++; count <= maxListedLosses {
				listed = append(listed, layer.Span{Start: e.Offset})
			}
		}
		total, end = total+e.Length, e.Offset+e.Length
		if count <= maxListedLosses {
			listed[count-1].End = end
		}
	}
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
	d.warn(layer.Errorf(d.links[0].source.String(), "%d bytes are lost and read as zeros (offset+length: %s)", total, strings.Join(ranges, ", ")).
		Advise("diskfuse map --salvage lists each range with its cause"))
}
