package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestMedianAndSpread(t *testing.T) {
	for _, c := range []struct {
		values         []float64
		median, spread float64
	}{
		{nil, 0, 0},
		{[]float64{7}, 7, 0},
		{[]float64{400, 100, 90, 110, 100}, 100, 1.55},
		{[]float64{5, 1, 3, 9}, 4, 1},
	} {
		values := slices.Clone(c.values)
		if m, s := median(values), spread(values); m != c.median || s != c.spread || !slices.Equal(values, c.values) {
			t.Errorf("%v: median %v, spread %v, left as %v", c.values, m, s, values)
		}
	}
}

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0.5: "0.50", 9.999: "10.0", 99.96: "100", 999.6: "1,000", 16849: "16,800", 1234567: "1,230,000"} {
		if got := number(v); got != want {
			t.Errorf("number(%v) = %s, want %s", v, got, want)
		}
	}
}

func TestJudge(t *testing.T) {
	byPeer, byRaw := row{atLeast: 1.5}, row{atLeast: 3, ofRaw: 0.9}
	for _, c := range []struct {
		row             row
		ours, peer, raw float64
		want            verdict
	}{
		{byPeer, 149, 100, 0, short},
		{byPeer, 150, 100, 150, met},
		{byPeer, 400, 0, 0, unjudged},
		{byPeer, 0, 100, 0, unjudged},
		{byRaw, 899, 100, 1000, short},
		{byRaw, 900, 100, 1000, met},
		{byRaw, 900, 100, 0, met},
		{byRaw, 900, 400, 1000, short},
		{byPeer.in(cold), 99, 100, 0, short},
		{byPeer.in(user), 100, 100, 0, met},
	} {
		if got := c.row.judge(c.ours, c.peer, c.raw); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestJudgeRace(t *testing.T) {
	made := func(speed float64, bytes int64) cell {
		return cell{Samples: []sample{{Speed: speed, MadeBytes: bytes}}}
	}
	for i, c := range []struct {
		ours cell
		want verdict
	}{{made(25, 105), met}, {made(24, 100), short}, {made(25, 106), short}, {cell{Failed: true}, failed}, {cell{}, unjudged}} {
		if got := judgeRace(c.ours, made(10, 100), 2.5); got != c.want {
			t.Errorf("case %d: got %s", i, got)
		}
	}
}

func cellOf(r row, who contestant, speeds ...float64) cell {
	c := cell{cellKey: cellKey{r.name, warm, who}}
	for _, speed := range speeds {
		c.Samples = append(c.Samples, sample{Speed: speed, CPU: 20, PeakBytes: 30 * mib})
	}
	return c
}

func exampleResults() results {
	res := results{Setup: setup{DiskBytes: 2 * gib, Limit: time.Second}}
	res.put(cellOf(allRows[0], rawFile, 9000))
	res.put(cellOf(allRows[0], diskfuse, 1100, 1200, 1300))
	res.put(cellOf(allRows[0], qemu, 500))
	res.put(cellOf(allRows[0], other, 1000))
	res.put(cell{cellKey: cellKey{allRows[1].name, warm, diskfuse}, Failed: true, Reason: "a|b <c>"})
	res.put(cellOf(row{name: fileRaces[0].name}, diskfuse, 4))
	res.put(cellOf(row{name: fileRaces[0].name}, "the kernel", 5))
	res.putFindings("memory", []finding{memoryFinding("old", 192*mib, defaultCacheBytes)})
	return res
}

func TestMergeReplacesOnlyWhatWasMeasured(t *testing.T) {
	want, path := exampleResults(), filepath.Join(t.TempDir(), "results.json")
	if err := want.save(path); err != nil {
		t.Fatal(err)
	}
	res, err := loadResults(path)
	if err != nil || !reflect.DeepEqual(res, want) {
		t.Fatalf("loaded %+v, %v", res, err)
	}
	res.put(cellOf(allRows[0], diskfuse, 2000))
	if ratio, v := res.standing(allRows[0], warm); ratio != 2 || v != met || len(res.Cells) != len(want.Cells) {
		t.Errorf("ratio %v, %s, in %d cells", ratio, v, len(res.Cells))
	}
	res.putFindings("chain", []finding{{What: "other"}})
	res.putFindings("memory", []finding{{What: "new"}})
	if want := []finding{{Row: "chain", What: "other"}, {Row: "memory", What: "new"}}; !slices.Equal(res.Findings, want) {
		t.Errorf("findings %+v", res.Findings)
	}
}

func TestWriteDocs(t *testing.T) {
	res, dir := exampleResults(), t.TempDir()
	path := filepath.Join(dir, "performance.md")
	if err := os.WriteFile(path, []byte("above\n"+beginMark+"\nstale\n"+endMark+"\nbelow\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	var pages []string
	for range 2 {
		if err := writeDocs(dir, &res); err != nil {
			t.Fatal(err)
		}
		page, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		pages = append(pages, string(page))
	}
	if pages[0] != pages[1] || strings.Contains(pages[0], "stale") {
		t.Errorf("the old tables show through:\n%s", pages[1])
	}
	for _, want := range []string{
		"above\n" + beginMark + "\n", "\n" + endMark + "\nbelow\n",
		"| 9,000 ±0% | 1,200 ±8% | 500 ±0% | 1,000 ±0% | 1.20 |\n",
		"| n/a (1) | – | – | – |\n", `1. diskfuse failed: a\|b &lt;c>`,
		"| 192 MiB |\n", "| 250 ±0% | the kernel | 200 ±0% | 0.80 |", "median of at least 1 runs",
	} {
		if !strings.Contains(pages[0], want) {
			t.Errorf("no %q in:\n%s", want, pages[0])
		}
	}

	data, err := os.ReadFile(filepath.Join(dir, "performance.svg"))
	if err != nil {
		t.Fatal(err)
	}
	var svg struct {
		Text []string `xml:"text"`
	}
	if err := xml.Unmarshal(data, &svg); err != nil || !slices.Contains(svg.Text, "1,200 MiB/s (1.2×)") {
		t.Errorf("the chart says %q, %v", svg.Text, err)
	}
}

func TestBrokenMarksAreRefused(t *testing.T) {
	for _, page := range []string{"", beginMark, endMark, endMark + beginMark, beginMark + endMark + beginMark + endMark} {
		if got, err := replaceMarked(page, "x"); err == nil {
			t.Errorf("%q became %q", page, got)
		}
	}
}

func TestFlags(t *testing.T) {
	o, err := parseFlags(strings.Fields("-modes cold,warm -size 256M"))
	if err != nil || o.complete || o.sizeBytes != 256*mib || !slices.Equal(o.modes, []mode{warm, cold}) {
		t.Errorf("got %+v, %v", o, err)
	}
	if o, err := parseFlags([]string{"-docs", "docs"}); err != nil || !o.complete {
		t.Errorf("got %+v, %v", o, err)
	}
	for _, args := range []string{
		"-size 256", "-size 100M", "-size 0G", "-size 65G", "-runs 0", "-rows (", "-rows nothing",
		"-modes hot", "-contestants nbd", "-rows seq -docs docs", "stray",
	} {
		if _, err := parseFlags(strings.Fields(args)); err == nil {
			t.Errorf("%s was accepted", args)
		}
	}
}
