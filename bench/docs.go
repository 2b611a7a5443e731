package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	beginMark = "<!-- bench:begin -->"
	endMark   = "<!-- bench:end -->"
)

func writeDocs(dir string, res *results) error {
	path := filepath.Join(dir, "performance.md")
	page, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		page, err = []byte("# Performance\n\n"+beginMark+endMark+"\n"), os.MkdirAll(dir, 0o755)
	}
	if err != nil {
		return err
	}
	text, err := replaceMarked(string(page), res.markdown())
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return errors.Join(
		os.WriteFile(path, []byte(text), 0o644),
		os.WriteFile(filepath.Join(dir, "performance.svg"), []byte(res.chart()), 0o644),
	)
}

func replaceMarked(page, text string) (string, error) {
	before, rest, _ := strings.Cut(page, beginMark)
	_, after, found := strings.Cut(rest, endMark)
	if !found || strings.Count(page, beginMark) != 1 || strings.Count(page, endMark) != 1 {
		return "", fmt.Errorf("put one %s and then one %s where the tables belong", beginMark, endMark)
	}
	return before + beginMark + "\n" + text + endMark + after, nil
}

type document struct{ strings.Builder }

func (d *document) printf(format string, args ...any) { fmt.Fprintf(d, format, args...) }

// plainText keeps a daemon's words from acting as Markdown or HTML.
var plainText = strings.NewReplacer("|", `\|`, "<", "&lt;", "[", `\[`)

func (d *document) tableRow(cells ...string) {
	for _, c := range cells {
		d.printf("| %s ", plainText.Replace(c))
	}
	d.printf("|\n")
}

func (d *document) tableHead(names ...string) {
	d.tableRow(names...)
	d.printf("%s|\n", strings.Repeat("| --- ", len(names)))
}

func (res *results) markdown() string {
	var d document
	res.describeSetup(&d)
	res.raceTable(&d, "The guest's files", fileRaces, fmt.Sprintf("The guest is ext4 with %s real files. diskfuse reads it from a sparse VMDK, and its rivals from the raw disk. "+
		"Each walk has a fresh mount, whose making is not timed, and all files are summed after it.", number(guestFiles)))
	res.raceTable(&d, "Copying and converting", copyRaces, fmt.Sprintf("The disk is %s of ext4, 85%% full of real files, and %s for the conversion to streamOptimized. "+
		"Both sides' times include a sync of the result, which qemu-img then compares with the source.", byteSize(res.Setup.DiskBytes/4), byteSize(res.Setup.DiskBytes/8)))
	res.raceTable(&d, "Decryption", encryptedRaces, fmt.Sprintf("The volume is %s in AES-XTS-128. dd reads it in blocks of 1 MiB, and it is then compared with the plain one.", byteSize(res.Setup.DiskBytes/encryptedDivisor)))
	res.describeMounts(&d)
	for _, m := range allModes {
		res.speedTable(&d, m)
	}
	res.costTable(&d)
	res.growthTable(&d)
	return d.String()
}

func (res *results) describeSetup(d *document) {
	s, runs := res.Setup, 0
	for _, c := range res.Cells {
		if n := len(c.Samples); n > 0 && (runs == 0 || n < runs) {
			runs = n
		}
	}
	command := "make bench"
	if s.DiskBytes != 2*gib || s.Limit != time.Second || runs < 5 {
		command = fmt.Sprintf("go run ./bench -size %dM -time %s -runs %d", s.DiskBytes/mib, s.Limit, runs)
	}
	d.printf(`Measured by %s on %s, with %s.
Versions: %s.

Each figure is the median of at least %d runs, ± half their range, and contestants take turns. A ratio
is how many times as fast diskfuse is. Unless a table says otherwise, it is for root, with the images in the host's cache.
`, "`"+command+"`", s.Hardware, s.Kernel, s.Tools, runs)
}

func (res *results) raceTable(d *document, title string, races []race, method string) {
	if !slices.ContainsFunc(races, func(r race) bool { return res.raceCell(r, diskfuse).Samples != nil }) {
		return
	}
	d.printf("\n## %s\n\n%s\n\n", title, method)
	d.tableHead("work", "diskfuse, ms", "rival", "its ms", "ratio")
	for _, r := range races {
		for _, rival := range r.entrants[1:] {
			if ours, theirs := res.raceCell(r, diskfuse), res.raceCell(r, rival.who); ours.Samples != nil || ours.Failed {
				d.tableRow(r.title, ours.times(), string(rival.who), theirs.times(), raceRatio(ours, theirs))
			}
		}
	}
}

func (res *results) describeMounts(d *document) {
	s := res.Setup
	d.printf(`
## Raw files through a mount

![Speed of diskfuse and its peers, row by row](performance.svg)

- The disk is %s of ext4, 85%% full of real files, converted by qemu-img or ewfacquire. The tar rows read all of a %s one. Each run has a fresh mount.
- fio runs one buffered psync job, with 1 MiB blocks where sequential. It stops after %s (%s when cold or an ordinary user), at the end of the disk, or after writing %s in sequence or %d blocks at random. The last fsync counts.
- After every run, reads are sampled against the raw disk, all guest files are summed, and all writes are read back by qemu-img. diskfuse's sequential reads are also compared whole, once for each format.
- *qemu* is qemu-storage-daemon's FUSE export, with io_uring where it can use it. *other* is vmdkmount, vhdimount or ewfmount. All have the default settings of the C allocator. *raw* is the same work on the raw file, without FUSE. The ratio is diskfuse's speed over the faster peer's.
- Cold means that the image is evicted from the page cache before each run; caches below the kernel stay as they are.
`, byteSize(s.DiskBytes), byteSize(s.DiskBytes/tarDivisor), s.Limit, s.Limit/2,
		byteSize(seqWrite.writeBytes(s.DiskBytes)), randWrite.writeBytes(s.DiskBytes)/randWrite.blockBytes)
}

func (res *results) speedTable(d *document, m mode) {
	if !slices.ContainsFunc(res.Cells, func(c cell) bool { return c.Mode == m }) {
		return
	}
	d.printf("\n### %s\n\n", m.title())
	d.tableHead("work", "unit", "raw", "diskfuse", "qemu", "other", "ratio")
	var reasons []string
	for _, r := range allRows {
		line, seen := []string{r.title, r.work.unit()}, false
		for _, who := range allContestants {
			c, text := res.cell(r, m, who), "–"
			if c.Samples != nil {
				text, seen = withSpread(c.speeds()), true
			} else if c.Reason != "" {
				reason := c.Reason
				if c.Failed {
					reason = fmt.Sprintf("%s failed: %s", who, reason)
				}
				if !slices.Contains(reasons, reason) {
					reasons = append(reasons, reason)
				}
				text, seen = fmt.Sprintf("n/a (%d)", slices.Index(reasons, reason)+1), true
			}
			line = append(line, text)
		}
		ratio, _ := res.standing(r, m)
		ratioText := "–"
		if ratio > 0 {
			ratioText = fmt.Sprintf("%.2f", ratio)
		}
		if seen {
			d.tableRow(append(line, ratioText)...)
		}
	}
	for i, reason := range reasons {
		if i == 0 {
			d.printf("\n")
		}
		d.printf("%d. %s\n", i+1, plainText.Replace(reason))
	}
}

func (res *results) costTable(d *document) {
	d.printf("\n### The daemon's CPU time and peak memory\n\nAs root, with a warm cache. CPU time is for each MiB or operation.\n\n")
	d.tableHead("work", "diskfuse", "qemu", "other")
	for _, r := range allRows {
		line, seen := []string{r.title}, false
		for _, who := range []contestant{diskfuse, qemu, other} {
			text := "–"
			if c := res.cell(r, warm, who); c.Samples != nil {
				text, seen = fmt.Sprintf("%s µs, %d MiB", number(c.cpu()), c.peakBytes()/mib), true
			}
			line = append(line, text)
		}
		if seen {
			d.tableRow(line...)
		}
	}
}

func (res *results) growthTable(d *document) {
	var found []finding
	for _, g := range growthRows {
		for _, f := range res.Findings {
			if f.Row == g.name {
				found = append(found, f)
			}
		}
	}
	var peakBytes int64
	for _, c := range res.Cells {
		if c.Who == diskfuse {
			peakBytes = max(peakBytes, c.peakBytes())
		}
	}
	if peakBytes > 0 {
		found = append(found, memoryFinding("any run of the tables above", peakBytes, defaultCacheBytes))
	}
	if len(found) == 0 {
		return
	}
	d.printf("\n## Cost as the work grows\n\nImages are sparse VMDK unless named. A tenfold disk has the smaller one as each of its ten extents. A figure with no ± is from one run.\n\n")
	d.tableHead("what", "diskfuse")
	for _, f := range found {
		d.tableRow(f.What, f.Figure)
	}
}
