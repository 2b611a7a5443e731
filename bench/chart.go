package main

import (
	"fmt"
	"html"
)

// chart draws the warm table as SVG. Each row has its own scale. The raw file is
// only a figure, since its bar would shrink the others to nothing.
func (res *results) chart() string {
	const width, left, barWidth, barHeight, gap = 860, 270, 420, 13, 12
	series := []struct {
		who          contestant
		name, colour string
	}{
		{diskfuse, "diskfuse", "#0b6bcb"},
		{qemu, "qemu-storage-daemon", "#e69f00"},
		{other, "the format's own mounter", "#9aa3ad"},
	}
	var d document
	text := func(x, y int, attributes, s string) {
		d.printf("<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(s))
	}
	bar := func(x, y, length int, colour string) {
		d.printf("<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", x, y, length, barHeight-2, colour)
	}
	text(16, 26, `font-size="15" font-weight="bold"`, warm.title()+": longer is faster")
	for i, s := range series {
		bar(left+i*170, 40, 11, s.colour)
		text(left+i*170+16, 50, `font-size="12"`, s.name)
	}
	y := 68
	for _, r := range allRows {
		var fastest float64
		for _, s := range series {
			fastest = max(fastest, res.cell(r, warm, s.who).speed())
		}
		if fastest == 0 {
			continue
		}
		text(left-10, y+10, `font-size="12" text-anchor="end"`, r.title)
		if raw := res.cell(r, warm, rawFile).speed(); raw > 0 {
			text(left-10, y+24, `text-anchor="end" fill="#59636e"`, fmt.Sprintf("raw file: %s %s", number(raw), r.work.unit()))
		}
		top := y
		for _, s := range series {
			speed := res.cell(r, warm, s.who).speed()
			if speed == 0 {
				continue
			}
			length, label := max(1, int(barWidth*speed/fastest)), number(speed)+" "+r.work.unit()
			if ratio, _ := res.standing(r, warm); s.who == diskfuse && ratio > 0 {
				label += fmt.Sprintf(" (%.1f×)", ratio)
			}
			bar(left, y, length, s.colour)
			text(left+length+6, y+9, `font-size="11"`, label)
			y += barHeight
		}
		y = max(y, top+2*barHeight) + gap
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="11" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, width, y, d.String())
}
