package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// A wholeDiskJob is a command that goes through all of an image.
type wholeDiskJob struct {
	title string
	// makes is the format of the result.
	makes format
	// arguments prepares the job, and returns what makes diskfuse leave its result at out.
	arguments func(h *heat, out string) ([]string, error)
}

func copyingWith(words ...string) func(*heat, string) ([]string, error) {
	return func(h *heat, out string) ([]string, error) { return append(slices.Clone(words), h.img.path, out), nil }
}

var wholeDiskJobs = []wholeDiskJob{
	{"`export`", rawDisk, copyingWith("export")},
	{"`convert` to dynamic VHDX", dynamicVHDX, copyingWith("convert")},
	{"`convert` to streamOptimized", streamVMDK, copyingWith("convert", "--type", "streamOptimized")},
	{"`commit`", sparseVMDK, func(h *heat, base string) ([]string, error) {
		top, err := h.layerOver(base)
		return []string{"commit", top}, err
	}},
}

// tenfoldJobs runs each job once on a disk, and once on ten times as much.
func (b *bench) tenfoldJobs(ctx context.Context) (found []finding, err error) {
	one, err := b.store.share(ctx, tarDivisor, sparseVMDK)
	if err != nil {
		return nil, err
	}
	ten, err := b.store.tenfold("tenfold-share", one)
	if err = errors.Join(err, setCache(warm, one.files)); err != nil {
		return nil, err
	}
	for _, j := range wholeDiskJobs {
		small, err := b.runHeat(ctx, entrant{run: j.run}, one)
		if err != nil {
			return found, err
		}
		large, err := b.runHeat(ctx, entrant{run: j.run}, ten)
		if err != nil {
			return found, err
		}
		ratio := small.Speed / large.Speed
		found = append(found, finding{
			What: fmt.Sprintf("time and peak memory, %s of %s against %s", j.title, byteSize(ten.sizeBytes), byteSize(one.sizeBytes)),
			Figure: fmt.Sprintf("%.2f s against %.2f s: %.1f×; %d MiB against %d MiB",
				1/large.Speed, 1/small.Speed, ratio, large.PeakBytes/mib, small.PeakBytes/mib),
			Target:  "under 20×, and under " + byteSize(defaultCacheBytes+overheadBytes),
			Verdict: metIf(ratio < 20 && large.PeakBytes < defaultCacheBytes+overheadBytes),
		})
	}
	return found, nil
}

func (j wholeDiskJob) run(h *heat) error {
	out := filepath.Join(h.dir, "out."+j.makes.ext)
	arguments, err := j.arguments(h, out)
	if err != nil {
		return err
	}
	h.sample.PeakBytes, err = h.peakOf(arguments, func(argv []string) error {
		_, err := h.time(argv, out)
		return err
	})
	if err != nil {
		return err
	}
	return tool(h.ctx, "qemu-img", "compare", "-f", h.img.format.driver, "-F", j.makes.driver, h.img.path, out)
}

// peakOf has run start diskfuse with some arguments, and returns its peak resident size.
func (b *bench) peakOf(arguments []string, run func(argv []string) error) (int64, error) {
	// The peak that a child reports includes its parent's, so time(1) stands between.
	peak := filepath.Join(b.scratch(), "peak")
	if err := run(append([]string{"time", "-f", "%M", "-o", peak, b.binary()}, arguments...)); err != nil {
		return 0, err
	}
	text, err := os.ReadFile(peak)
	peakKiB, parseErr := strconv.ParseInt(string(bytes.TrimSpace(text)), 10, 64)
	return peakKiB * kib, errors.Join(err, parseErr)
}
