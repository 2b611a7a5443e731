package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"
)

const (
	defaultCacheBytes = 128 * mib
	smallCacheBytes   = 8 * mib
	overheadBytes     = 64 * mib // what the daemon may use beyond its cache
)

// growthRows measure diskfuse against itself, as root with a warm cache.
var growthRows = []struct {
	name    string
	measure func(*bench, context.Context) ([]finding, error)
}{
	{"mount-time", (*bench).mountTime},
	{"copy", (*bench).copyTime},
	{"chain", (*bench).chainSpeed},
	{"walk", (*bench).walkMemory},
	{"tenfold", (*bench).tenfoldJobs},
	{"memory", (*bench).peakMemory},
}

func (b *bench) measureGrowth(ctx context.Context) error {
	for _, g := range growthRows {
		if !b.rows.MatchString(g.name) {
			continue
		}
		found, err := g.measure(b, ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			found = append(found, finding{What: g.name, Figure: b.reason(err), Target: "runs", Verdict: failed})
		}
		for _, f := range found {
			line := fmt.Sprintf("%-12s %s: %s (%s): %s", g.name, f.What, f.Figure, f.Target, f.Verdict)
			fmt.Println(line)
			b.flag(f.Verdict, line)
		}
		b.fresh.putFindings(g.name, found)
		b.shown.putFindings(g.name, found)
	}
	return nil
}

func (b *bench) ownJob(img image, w workload) job {
	return job{who: diskfuse, mode: warm, work: w, img: img, limit: b.limit}
}

// inTurn measures each image so many times, in turn, and returns each one's figures.
func inTurn(runs int, images []image, measure func(image) (float64, error)) ([][]float64, error) {
	for _, img := range images {
		if err := setCache(warm, img.files); err != nil {
			return nil, err
		}
	}
	figures := make([][]float64, len(images))
	for range runs {
		for i, img := range images {
			figure, err := measure(img)
			if err != nil {
				return nil, err
			}
			figures[i] = append(figures[i], figure)
		}
	}
	return figures, nil
}

// smallAndHuge returns disks of 2 GiB and 2 TiB with the same data.
func (b *bench) smallAndHuge(ctx context.Context, dataBytes int64) ([]image, error) {
	small, err := b.store.nearlyEmpty(ctx, 2*gib, dataBytes)
	if err != nil {
		return nil, err
	}
	huge, err := b.store.nearlyEmpty(ctx, 2*tib, dataBytes)
	return []image{small, huge}, err
}

func (b *bench) littleData() int64 { return min(b.sizeBytes/128, 16*mib) }

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func (b *bench) mountTime(ctx context.Context) ([]finding, error) {
	images, err := b.smallAndHuge(ctx, b.littleData())
	if err != nil {
		return nil, err
	}
	// These runs are short and noisy, so there are more of them.
	times, err := inTurn(3*b.runs, images, func(img image) (ms float64, err error) {
		err = b.withMount(ctx, b.ownJob(img, seqRead), func(_ context.Context, m *mount, _ string) (int64, error) {
			ms = millis(m.readyIn)
			return 0, nil
		})
		return ms, err
	})
	if err != nil {
		return nil, err
	}
	ratio := median(times[1]) / median(times[0])
	return []finding{{
		What:    "ms to mount and read a byte, 2 TiB against 2 GiB",
		Figure:  fmt.Sprintf("%s against %s: %.2f×", withSpread(times[1]), withSpread(times[0]), ratio),
		Target:  "under 2×",
		Verdict: metIf(ratio < 2),
	}}, nil
}

// copyAllowance is how many times as long the 2 TiB disk may take to copy: twice
// the ratio of data and tables, of which a VMDK has 4 bytes for each 64 KiB grain.
func copyAllowance(dataBytes int64) float64 {
	weight := func(diskBytes int64) float64 { return float64(dataBytes + diskBytes/(64*kib)*4) }
	return 2 * weight(2*tib) / weight(2*gib)
}

func (b *bench) copyTime(ctx context.Context) ([]finding, error) {
	var found []finding
	var peakBytes int64
	for _, dataBytes := range []int64{b.littleData(), 10 * b.littleData()} {
		images, err := b.smallAndHuge(ctx, dataBytes)
		if err != nil {
			return found, err
		}
		times, err := inTurn(b.runs, images, func(img image) (ms float64, err error) {
			err = b.withMount(ctx, b.ownJob(img, seqRead), func(ctx context.Context, m *mount, dir string) (int64, error) {
				out := filepath.Join(dir, "copy.raw")
				start := time.Now()
				// Should the mount hide its holes, this flag keeps cp from filling the host's disk.
				s, err := m.during(func() error { return tool(ctx, "cp", "--sparse=always", m.path, out) })
				ms, peakBytes = millis(time.Since(start)), max(peakBytes, s.PeakBytes)
				if err != nil {
					return 0, err
				}
				return 0, tool(ctx, "qemu-img", "compare", "-f", "raw", "-F", "raw", img.source, out)
			})
			return ms, err
		})
		if err != nil {
			return found, err
		}
		ratio := median(times[1]) / median(times[0])
		found = append(found, finding{
			What:    fmt.Sprintf("ms to `cp` %s of data, in 2 TiB against 2 GiB", byteSize(dataBytes)),
			Figure:  fmt.Sprintf("%s against %s: %.2f×", withSpread(times[1]), withSpread(times[0]), ratio),
			Target:  fmt.Sprintf("under %.1f×, twice the ratio of data and tables", copyAllowance(dataBytes)),
			Verdict: metIf(ratio < copyAllowance(dataBytes)),
		})
	}
	return append(found, memoryFinding("`cp` of 2 TiB", peakBytes, defaultCacheBytes)), nil
}

func (b *bench) chainSpeed(ctx context.Context) ([]finding, error) {
	one, err := b.store.disk(ctx, sparseVMDK)
	if err != nil {
		return nil, err
	}
	chain, err := b.store.chain(ctx)
	if err != nil {
		return nil, err
	}
	var peakBytes int64
	speeds, err := inTurn(b.runs, []image{one, chain}, func(img image) (float64, error) {
		j, isChain := b.ownJob(img, seqRead), img.path == chain.path
		j.checkAll = isChain && peakBytes == 0
		s, err := b.measure(ctx, j)
		if isChain {
			peakBytes = max(peakBytes, s.PeakBytes)
		}
		return s.Speed, err
	})
	if err != nil {
		return nil, err
	}
	share := median(speeds[1]) / median(speeds[0])
	return []finding{{
		What:    fmt.Sprintf("MiB/s from a chain of %d, dealt out in %d KiB pieces, against one layer", chainLayers, chainPieceBytes/kib),
		Figure:  fmt.Sprintf("%s against %s: %.0f%%", withSpread(speeds[1]), withSpread(speeds[0]), 100*share),
		Target:  "at least 70%",
		Verdict: metIf(share >= 0.7),
	}, memoryFinding("the chain", peakBytes, defaultCacheBytes)}, nil
}

func memoryFinding(what string, peakBytes, cacheBytes int64) finding {
	return finding{
		What:    fmt.Sprintf("peak memory, %s, %s cache", what, byteSize(cacheBytes)),
		Figure:  fmt.Sprintf("%d MiB", peakBytes/mib),
		Target:  "under " + byteSize(cacheBytes+overheadBytes),
		Verdict: metIf(peakBytes < cacheBytes+overheadBytes),
	}
}

// peakMemory uses the work that fills the cache fastest: inflating grains all
// over a disk, then ahead of a reader, and writing into new grains.
func (b *bench) peakMemory(ctx context.Context) ([]finding, error) {
	usual, err := b.store.disk(ctx, streamVMDK)
	if err != nil {
		return nil, err
	}
	tenfold, err := b.store.tenfold("tenfold", usual)
	if err = errors.Join(err, setCache(warm, usual.files)); err != nil {
		return nil, err
	}
	var found []finding
	for _, cacheBytes := range []int64{defaultCacheBytes, smallCacheBytes} {
		for _, disk := range []image{usual, tenfold} {
			j := b.ownJob(disk, randRead)
			j.cacheBytes = cacheBytes
			var s sample
			err := b.withMount(ctx, j, func(ctx context.Context, m *mount, _ string) (_ int64, err error) {
				for _, w := range []workload{seqRead, randRead} {
					if s, _, err = b.measureFio(ctx, m, w); err != nil {
						return 0, err
					}
				}
				return 0, checkRead(m.path, disk.source, disk.sizeBytes, false)
			})
			if err != nil {
				return found, err
			}
			found = append(found, memoryFinding("reading "+byteSize(disk.sizeBytes)+" of streamOptimized", s.PeakBytes, cacheBytes))
		}
		j := b.ownJob(image{format: sparseVMDK}, randWrite)
		j.cacheBytes = cacheBytes
		s, err := b.measure(ctx, j)
		if err != nil {
			return found, err
		}
		found = append(found, memoryFinding("random writes", s.PeakBytes, cacheBytes))
	}
	return found, nil
}
