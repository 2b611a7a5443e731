package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// A race times a whole command against its rivals, as root with a warm cache.
type race struct {
	name, title string
	// image makes what the race runs on.
	image func(store, context.Context) (image, error)
	// The first entrant is diskfuse.
	entrants []entrant
}

// An entrant is one way to do a race's work.
type entrant struct {
	who contestant
	// atLeast is how many times as fast as this rival diskfuse must be.
	atLeast float64
	// run does the work once, times the part that counts, and checks the result.
	run func(*heat) error
}

// A heat is one run of one entrant.
type heat struct {
	*bench
	ctx context.Context
	img image
	dir string // an empty folder
	// sample's Speed is runs in a second.
	sample sample
}

var allRaces = slices.Concat(fileRaces, copyRaces, encryptedRaces)

// time runs a program, reads all that it prints, and then syncs the files that it wrote.
func (h *heat) time(argv []string, written ...string) (printedBytes int64, err error) {
	cmd := command(h.ctx, warm, argv[0], argv[1:]...)
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return 0, err
	}
	start := time.Now()
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	// The wrappers keep the copy a plain one, with this buffer, as a real reader's would be.
	printedBytes, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{stdout}, make([]byte, mib))
	if err = errors.Join(err, cmd.Wait()); err != nil {
		return 0, fmt.Errorf("%s: %w", filepath.Base(argv[0]), err)
	}
	for _, path := range written {
		if err := syncFile(path); err != nil {
			return 0, err
		}
	}
	h.sample.Speed = 1 / time.Since(start).Seconds()
	return printedBytes, nil
}

func syncFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func (b *bench) runHeat(ctx context.Context, e entrant, img image) (sample, error) {
	ctx, cancel := context.WithTimeout(ctx, b.patience())
	defer cancel()
	h := &heat{bench: b, ctx: ctx, img: img, dir: filepath.Join(b.scratch(), "heat")}
	// Otherwise this run's sync pays for the deletion of the last run's files.
	if err := errors.Join(os.Mkdir(h.dir, 0o755), syncFile(h.dir)); err != nil {
		return sample{}, err
	}
	err := e.run(h)
	return h.sample, errors.Join(err, os.RemoveAll(h.dir))
}

func (b *bench) measureRace(ctx context.Context, r race) error {
	img, err := r.image(b.store, ctx)
	if err != nil {
		return err
	}
	if err := setCache(warm, append(img.files, img.source)); err != nil {
		return err
	}
	cells := make([]cell, len(r.entrants))
	for round := range b.runs {
		for turn := range r.entrants {
			i := (round + turn) % len(r.entrants) // nobody is always first
			if cells[i].Failed {
				continue
			}
			s, err := b.runHeat(ctx, r.entrants[i], img)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if cells[i].Samples = append(cells[i].Samples, s); err != nil {
				cells[i] = cell{Reason: b.reason(err), Failed: true}
			}
		}
	}
	for i, c := range cells {
		c.cellKey = cellKey{r.name, warm, r.entrants[i].who}
		b.fresh.put(c)
		b.shown.put(c)
	}
	for _, rival := range r.entrants[1:] {
		ours, theirs := b.shown.raceCell(r, diskfuse), b.shown.raceCell(r, rival.who)
		v := judgeRace(ours, theirs, rival.atLeast)
		line := fmt.Sprintf("%-12s %s: %s ms against %s ms of %s: %s (at least %g): %s", r.name, r.title, ours.times(), theirs.times(), rival.who, raceRatio(ours, theirs), rival.atLeast, v)
		fmt.Println(line)
		b.flag(v, line)
	}
	return nil
}

// maxGrowth is how much larger than its rival's a file that diskfuse makes may be.
const maxGrowth = 1.05

func judgeRace(ours, theirs cell, atLeast float64) verdict {
	switch {
	case ours.Failed:
		return failed
	case ours.Samples == nil || theirs.Samples == nil:
		return unjudged
	}
	return metIf(ours.speed() >= atLeast*theirs.speed() && float64(ours.Samples[0].MadeBytes) <= maxGrowth*float64(theirs.Samples[0].MadeBytes))
}

func raceRatio(ours, theirs cell) string {
	if ours.Samples == nil || theirs.Samples == nil {
		return "–"
	}
	text := fmt.Sprintf("%.2f", ours.speed()/theirs.speed())
	if made := theirs.Samples[0].MadeBytes; made > 0 {
		text += fmt.Sprintf(", at %.1f%% of the size", 100*float64(ours.Samples[0].MadeBytes)/float64(made))
	}
	return text
}

func (res *results) raceCell(r race, who contestant) cell {
	return res.cell(row{name: r.name}, warm, who)
}

// times returns a race's milliseconds.
func (c cell) times() string {
	if c.Failed {
		return "failed: " + c.Reason
	}
	return withSpread(c.values(func(s sample) float64 { return 1000 / s.Speed }))
}
