// Bench measures diskfuse beside the other programs that show, copy or unpack a
// disk image, and beside the kernel's own work on the raw file. It runs as root:
//
//	go run ./bench -diskfuse bin/diskfuse -docs docs       everything
//	go run ./bench -rows seq-vmdk -modes warm              try one row
//	go run ./bench -rows seq-vmdk -merge -docs docs        and keep it
//	go run ./bench -modes none -docs docs                  only redraw
//
// The work folder is laid out like this:
//
//	images-SIZE/    the disks in every format, made on first use
//	scratch/        mount points and written images, gone after the run
//	last.json       what the latest run measured
//	results.json    the latest complete run, with what -merge has added since
//
// Wrong bytes from diskfuse, or its failure to run, give exit status 1. A missed
// target is flagged in the output only, since speed depends on the machine.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	kib int64 = 1 << 10
	mib int64 = 1 << 20
	gib int64 = 1 << 30
	tib int64 = 1 << 40
)

// The main goroutine keeps the first thread, for two reasons: asUser must never
// spoil that thread, and a child's Pdeathsig fires when its parent thread ends.
func init() { runtime.LockOSThread() }

type options struct {
	diskfuse, work, docs string
	rows                 *regexp.Regexp
	modes                []mode
	contestants          []contestant
	runs                 int
	sizeBytes            int64
	limit                time.Duration
	merge                bool
	complete             bool // no flag narrowed the run
}

func main() {
	opts, err := parseFlags(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	// With SIGPIPE caught, output piped into head also ends in an orderly way.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	status := 0
	if len(opts.modes) > 0 && !isolated() {
		status, err = runIsolated(ctx)
	} else {
		err = run(ctx, opts)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		status = 1
	}
	os.Exit(status)
}

func parseFlags(args []string) (options, error) {
	var o options
	names := rowNames()
	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.StringVar(&o.diskfuse, "diskfuse", "bin/diskfuse", "the `binary` to measure")
	set.StringVar(&o.work, "work", filepath.Join(os.TempDir(), "diskfuse-bench"), "`folder` for images and results")
	set.StringVar(&o.docs, "docs", "", "rewrite performance.md and performance.svg in this `folder` from results.json")
	set.IntVar(&o.runs, "runs", 5, "runs behind each median")
	set.DurationVar(&o.limit, "time", time.Second, "when to stop a fio run that has not finished; halved in the cold and user modes")
	set.BoolVar(&o.merge, "merge", false, "merge this run into results.json, which otherwise only a complete run replaces")
	rows := set.String("rows", "", "`regexp` that picks among "+strings.Join(names, " "))
	modes := set.String("modes", "warm,user,cold", "comma-separated `list`, or none")
	who := set.String("contestants", "raw,diskfuse,qemu,other", "comma-separated `list`; other is the format's own mounter, such as vmdkmount")
	size := set.String("size", "2G", "`size` of the disk, from 128M to 64G")
	err := set.Parse(args)
	if err != nil {
		return o, err
	}
	if set.NArg() > 0 || o.runs < 1 || o.limit < 10*time.Millisecond {
		return o, errors.New("give only flags, with -runs at least 1 and -time at least 10ms")
	}
	if o.rows, err = regexp.Compile(*rows); err != nil {
		return o, fmt.Errorf("-rows: %w", err)
	}
	if !slices.ContainsFunc(names, o.rows.MatchString) {
		return o, fmt.Errorf("-rows %q matches none of %s", *rows, strings.Join(names, " "))
	}
	if *modes != "none" {
		if o.modes, err = pick(*modes, allModes); err != nil {
			return o, fmt.Errorf("-modes: %w", err)
		}
	}
	if o.contestants, err = pick(*who, allContestants); err != nil {
		return o, fmt.Errorf("-contestants: %w", err)
	}
	if o.sizeBytes, err = parseSize(*size); err != nil {
		return o, err
	}
	o.complete = *rows == "" && len(o.modes) == len(allModes) && len(o.contestants) == len(allContestants)
	if o.docs != "" && len(o.modes) > 0 && !o.complete && !o.merge {
		return o, errors.New("-docs would leave this partial run out; add -merge")
	}
	o.work, err = filepath.Abs(o.work)
	return o, err
}

// pick returns the members of all that list names, in the order of all.
func pick[T ~string](list string, all []T) ([]T, error) {
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(all, T(name)) {
			return nil, fmt.Errorf("%q is not one of %v", name, all)
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(v T) bool { return !slices.Contains(names, string(v)) }), nil
}

func parseSize(s string) (int64, error) {
	digits, unit := strings.TrimSuffix(s, "M"), mib
	if d, ok := strings.CutSuffix(s, "G"); ok {
		digits, unit = d, gib
	}
	n, err := strconv.ParseInt(digits, 10, 32)
	size := n * unit
	// The smaller disks and pieces are fractions of this one, in whole MiB.
	if err != nil || digits == s || size <= 0 || size > 64*gib || size%(128*mib) != 0 {
		return 0, fmt.Errorf("-size %q: give a multiple of 128M up to 64G, such as 256M or 2G", s)
	}
	return size, nil
}

func run(ctx context.Context, o options) error {
	path := filepath.Join(o.work, "results.json")
	saved, err := loadResults(path)
	if err != nil && (len(o.modes) == 0 || !errors.Is(err, fs.ErrNotExist)) {
		return err
	}
	if len(o.modes) > 0 {
		if saved, err = measureAndSave(ctx, o, saved, path); err != nil {
			return err
		}
	} else {
		fmt.Print(saved.markdown())
	}
	if o.docs == "" {
		return nil
	}
	return writeDocs(o.docs, &saved)
}

// measureAndSave returns the saved results with this run merged in.
func measureAndSave(ctx context.Context, o options, saved results, path string) (results, error) {
	b, err := newBench(ctx, o)
	if err != nil {
		return saved, err
	}
	defer b.close()
	comparable := saved.Setup == b.fresh.Setup
	if o.merge && !comparable && saved.Setup != (setup{}) {
		return saved, fmt.Errorf("%s was measured with another size, time, machine or peer; run everything again, without -merge", path)
	}
	b.shown.Setup = b.fresh.Setup
	if comparable && !o.complete {
		b.shown = saved
	}
	start := time.Now()
	err = b.measureAll(ctx)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	fmt.Printf("\nfinished in %s\n", time.Since(start).Round(time.Second))
	if err = errors.Join(err, b.fresh.save(filepath.Join(o.work, "last.json"))); err != nil {
		return saved, err
	}
	for _, line := range b.shortfalls {
		fmt.Println(line)
	}
	if o.complete || o.merge {
		if err := b.shown.save(path); err != nil {
			return saved, err
		}
	}
	if b.failures > 0 {
		return saved, fmt.Errorf("diskfuse failed in %d rows; see FAILED above", b.failures)
	}
	return b.shown, nil
}
