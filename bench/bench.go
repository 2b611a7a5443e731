package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

type bench struct {
	options
	store      store
	lock       *os.File
	ioUring    map[mode]bool
	unusable   map[mode]string // why a mode cannot run on this machine
	fresh      results         // this run
	shown      results         // this run over the saved one, for ratios to what was not run
	shortfalls []string
	failures   int
}

func (b *bench) scratch() string { return filepath.Join(b.work, "scratch") }
func (b *bench) binary() string  { return filepath.Join(b.scratch(), "diskfuse") }

func newBench(ctx context.Context, o options) (*bench, error) {
	for _, name := range []string{"fio", "qemu-img", "mkfs.ext4"} {
		if _, err := exec.LookPath(name); err != nil {
			return nil, fmt.Errorf("%s is missing; make bench installs it", name)
		}
	}
	unix.Umask(0o022) // the ordinary user reads the images
	b := &bench{options: o, ioUring: map[mode]bool{}, unusable: map[mode]string{}}
	if err := b.claimWork(); err != nil {
		return nil, err
	}
	if err := b.prepare(ctx); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

// claimWork makes and locks the work folder. Root runs a binary from it, and by
// default it lies where anyone could have made it first.
func (b *bench) claimWork() (err error) {
	if err := os.MkdirAll(b.work, 0o755); err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Lstat(b.work, &st); err != nil || st.Uid != 0 || st.Mode&0o022 != 0 {
		return fmt.Errorf("%s must be a folder that only root can write; choose another with -work", b.work)
	}
	if b.work, err = filepath.EvalSymlinks(b.work); err != nil {
		return err
	}
	if b.lock, err = os.Open(b.work); err != nil {
		return err
	}
	if err := unix.Flock(int(b.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return errors.Join(fmt.Errorf("%s is in use by another benchmark; wait for it to end", b.work), b.lock.Close())
	}
	return nil
}

func (b *bench) prepare(ctx context.Context) (err error) {
	b.store = store{filepath.Join(b.work, fmt.Sprintf("images-%dM", b.sizeBytes/mib)), b.sizeBytes}
	if err := errors.Join(os.RemoveAll(b.scratch()), os.Mkdir(b.scratch(), 0o755)); err != nil {
		return err
	}
	// The ordinary user can reach a copy, and a build during the run does not change it.
	if slices.Contains(b.contestants, diskfuse) {
		if err := copyFile(b.binary(), b.diskfuse, 0o755); err != nil {
			return fmt.Errorf("%w; build it, or name it with -diskfuse", err)
		}
	}
	var fs unix.Statfs_t
	if err := unix.Statfs(b.work, &fs); err == nil && fs.Type == unix.TMPFS_MAGIC {
		b.unusable[cold] = "the images are in memory; put them on a disk with -work"
	}
	if slices.Contains(b.modes, user) {
		if err := shareFUSE(filepath.Join(b.scratch(), "dev")); err != nil {
			b.unusable[user] = "cannot offer /dev/fuse to an ordinary user: " + oneLine(err.Error())
		} else if asUser(user, func() error { return syscall.Access(b.scratch(), unix.X_OK) }) != nil {
			b.unusable[user] = "an ordinary user cannot reach the images; move them with -work"
		}
	}
	probe := filepath.Join(b.scratch(), "probe")
	if err := os.WriteFile(probe, make([]byte, 512), 0o644); err != nil {
		return err
	}
	for _, m := range b.modes {
		b.ioUring[m] = command(ctx, m, "qemu-img", "info", "--image-opts", "driver=file,aio=io_uring,filename="+qemuEscape(probe)).Run() == nil
	}
	b.fresh.Setup, err = describeSetup(ctx, b.options)
	return err
}

func (b *bench) close() {
	if err := errors.Join(os.RemoveAll(b.scratch()), b.lock.Close()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
	}
}

func (b *bench) measureAll(ctx context.Context) error {
	for _, m := range b.modes {
		fmt.Printf("\n%s\n", m.title())
		for _, r := range allRows {
			if b.rows.MatchString(r.name) {
				if err := b.measureRow(ctx, r, m); err != nil {
					return err
				}
			}
		}
		if m == warm && slices.Contains(b.contestants, diskfuse) {
			for _, r := range allRaces {
				if b.rows.MatchString(r.name) {
					if err := b.measureRace(ctx, r); err != nil {
						return err
					}
				}
			}
			if err := b.measureGrowth(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// cannot says why a contestant cannot run a row, or nothing.
func (b *bench) cannot(who contestant, r row, m mode) string {
	switch {
	case m == cold && r.work.writes:
		return "an empty image has nothing in the cache, so the warm figures hold"
	case m == user && r.work.isTar():
		return "a loop mount needs root"
	case b.unusable[m] != "":
		return b.unusable[m]
	case who == other && (r.work.writes || r.work.writable):
		return "it cannot write"
	case who == other && r.format.mounter == "", who == qemu && r.format.driver == "":
		return "not measured for this format"
	}
	return ""
}

// knownRaw returns the raw file's samples for the same work and cache state
// earlier in this run. A row whose target is a share of them takes its own.
func (b *bench) knownRaw(r row, m mode) []sample {
	if r.in(m).ofRaw > 0 {
		return nil
	}
	if m == user {
		m = warm
	}
	for _, other := range allRows {
		if c := b.fresh.cell(other, m, rawFile); other.work == r.work && c.Samples != nil {
			return c.Samples
		}
	}
	return nil
}

func (b *bench) newJob(ctx context.Context, who contestant, r row, m mode) (j job, err error) {
	j = job{who: who, mode: m, work: r.work, limit: b.limit, img: image{format: r.format}}
	if m != warm {
		j.limit /= 2
	}
	if who == rawFile {
		j.img.format = rawDisk
	}
	if r.work.isTar() {
		j.img, err = b.store.share(ctx, tarDivisor, j.img.format)
	} else if !r.work.writes {
		j.img, err = b.store.disk(ctx, j.img.format)
	}
	if err != nil {
		return j, err
	}
	return j, setCache(m, j.img.files)
}

func (b *bench) measureRow(ctx context.Context, r row, m mode) error {
	var cells []*cell
	jobs := map[contestant]job{}
	for _, who := range b.contestants {
		c := &cell{cellKey: cellKey{r.name, m, who}, Reason: b.cannot(who, r, m)}
		cells = append(cells, c)
		if who == rawFile && c.Reason == "" {
			c.Samples = b.knownRaw(r, m)
		}
		if c.Reason == "" && c.Samples == nil {
			j, err := b.newJob(ctx, who, r, m)
			if err != nil {
				return err
			}
			jobs[who] = j
		}
	}
	for round := range b.runs {
		for turn := range cells {
			c := cells[(round+turn)%len(cells)] // nobody is always first
			j, ok := jobs[c.Who]
			if !ok {
				continue
			}
			j.checkAll = c.Who == diskfuse && r.work == seqRead && m == warm && round == 0
			s, err := b.measure(ctx, j)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			c.Samples = append(c.Samples, s)
			if err != nil {
				if c.Who == rawFile {
					return fmt.Errorf("%s on the raw file: %w", r.name, err)
				}
				c.Samples, c.Reason, c.Failed = nil, b.reason(err), true
				delete(jobs, c.Who)
			}
		}
	}
	for _, c := range cells {
		b.fresh.put(*c)
		b.shown.put(*c)
	}
	b.printRow(r, m)
	return nil
}

// reason makes an error fit for the docs, which name no path of this machine.
func (b *bench) reason(err error) string {
	return oneLine(strings.ReplaceAll(err.Error(), b.work+"/", ""))
}

func (b *bench) printRow(r row, m mode) {
	if why := b.cannot(diskfuse, r, m); why != "" {
		fmt.Printf("%-12s n/a: %s\n", r.name, why)
		return
	}
	ratio, v := b.shown.standing(r, m)
	line := fmt.Sprintf("%-12s %s, %s", r.name, r.title, r.work.unit())
	if ratio > 0 {
		line += fmt.Sprintf(": %.2f× the faster peer (%s): %s", ratio, r.in(m).target(), v)
	}
	fmt.Println(line)
	for _, who := range allContestants {
		c, note := b.shown.cell(r, m, who), ""
		if !slices.Contains(b.contestants, who) {
			note = "  (saved)"
		}
		switch {
		case c.Failed:
			fmt.Printf("    %-9s FAILED: %s%s\n", who, c.Reason, note)
		case c.Reason != "":
			fmt.Printf("    %-9s n/a: %s\n", who, c.Reason)
		case c.peakBytes() > 0:
			fmt.Printf("    %-9s %14s  %6s µs of CPU each  %4d MiB peak%s\n", who, withSpread(c.speeds()), number(c.cpu()), c.peakBytes()/mib, note)
		case c.Samples != nil:
			fmt.Printf("    %-9s %14s%s\n", who, withSpread(c.speeds()), note)
		}
	}
	if slices.Contains(b.contestants, diskfuse) {
		b.flag(v, string(m)+" "+line)
	}
}

// flag keeps a bad verdict for the summary at the end.
func (b *bench) flag(v verdict, line string) {
	if v == failed {
		b.failures++
	}
	if v == failed || v == short {
		b.shortfalls = append(b.shortfalls, fmt.Sprintf("%s: %s", v, strings.TrimSuffix(line, ": "+string(v))))
	}
}
