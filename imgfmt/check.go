package imgfmt

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CheckOptions say how to check an image.
type CheckOptions struct {
	// Options find the image. Those that write are ignored.
	Options
	// Repair mends, in the top layer only, the faults whose cure is certain.
	Repair bool
	// Progress, if set, is told how many of a disk's bytes have been checked.
	Progress func(done, total int64)
}

// FaultKind is "unclean", "leak", "redundancy" (two copies disagree, or one is
// lost), "checksum", "overlap" or "unreadable". Later releases may add kinds.
type FaultKind string

// Fault is something wrong with an image.
type Fault struct {
	Kind    FaultKind
	File    string
	Offset  int64 // in File, or -1
	Message string
	// Cure says what a repair does about the fault; it is empty if nothing.
	Cure     string
	Repaired bool
}

// Check walks the whole chain of each disk in an image, and returns its faults.
// An image that opens only by salvage is checked that way, and the reason is its
// first fault. With an error, the faults so far are returned too.
func Check(ctx context.Context, path string, opts CheckOptions) ([]Fault, error) {
	opts.Writable, opts.Overlay = false, ""
	c := &checking{ctx: ctx, opts: opts, path: path, seen: make(map[Fault]bool)}
	err := eachDisk(opts.Options, c.checkDisk)
	return c.faults, err
}

type checking struct {
	ctx  context.Context
	opts CheckOptions
	path string

	faults []Fault
	seen   map[Fault]bool
	// verified holds the archives whose digests have been checked.
	verified    []string
	done, total int64
}

func (c *checking) add(f layer.Fault, file string, repaired bool) {
	fault := Fault{Kind: FaultKind(f.Class), File: file, Offset: layer.NoOffset, Message: f.Err.Error()}
	if e, ok := errors.AsType[*imageError](f.Err); ok {
		fault.File, fault.Offset, fault.Message = e.File, e.Offset, e.Cause
	}
	if c.seen[fault] {
		return
	}
	c.seen[fault] = true
	if f.Fix != nil {
		fault.Cure, fault.Repaired = f.Cure, repaired
	}
	c.faults = append(c.faults, fault)
}

func (c *checking) advance(bytes int64) {
	if c.done += bytes; c.opts.Progress != nil {
		c.opts.Progress(c.done, c.total)
	}
}

// open opens a disk strictly, or else as well as it can.
func (c *checking) open(opts Options) (d *Disk, repair bool, err error) {
	o := newOpener(opts)
	o.repairing = c.opts.Repair
	if d, err = o.open(c.path); err == nil {
		if lock := d.links[0].vmwareLock(); lock != "" && c.opts.Repair {
			_ = d.Close()
			return nil, false, layer.Errorf(d.links[0].source.path, "VMware may be using it (%s exists)", lock).
				Advise("stop the virtual machine, or remove that folder if it is left over from a crash")
		}
		return d, c.opts.Repair, nil
	}
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EBUSY) || layer.FromHost(err) {
		return nil, false, err
	}
	opts.Salvage, opts.Warn = true, nil
	d, again := Open(c.path, opts)
	if again != nil {
		return nil, false, err
	}
	c.add(layer.Fault{Class: layer.Damage, Err: err}, c.path, false)
	return d, false, nil
}

func (c *checking) checkDisk(opts Options) (err error) {
	if opts.Salvage && c.opts.Repair {
		return layer.Errorf(c.path, "a salvaged image is read-only, and cannot be repaired")
	}
	d, repair, err := c.open(opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	c.done, c.total = 0, 0
	var archives []*link
	for _, l := range d.links {
		if c.total += l.size; l.archive != nil && !slices.Contains(c.verified, l.source.path) {
			c.verified, archives = append(c.verified, l.source.path), append(archives, l)
			c.total += l.archive.DigestBytes()
		}
	}
	if d.orphaned != nil {
		c.add(layer.Fault{Class: layer.Damage, Err: d.orphaned}, c.path, false)
	}
	for level, l := range d.links {
		checker := layer.NewChecker(c.ctx)
		l.Check(checker)
		c.checkGrains(l, checker)
		if slices.Contains(archives, l) {
			l.archive.Verify(checker, c.advance)
		}
		if err := c.ctx.Err(); err != nil {
			return err
		}
		for _, fault := range checker.Faults {
			if level > 0 || l.archive != nil {
				fault.Fix = nil
			}
			if repair && fault.Fix != nil {
				if err := fault.Fix(); err != nil {
					return err
				}
			}
			c.add(fault, l.source.String(), repair)
		}
	}
	return nil
}

func (c *checking) checkGrains(l *link, checker *layer.Checker) {
	before := c.done
	for _, p := range findBadGrains(l, func(done int64, failures int) bool {
		c.advance(before + done - c.done)
		return failures <= layer.MaxFaults && !checker.Stopped()
	}) {
		checker.Report(layer.Damage, p.Err)
	}
	c.advance(before + l.size - c.done)
}
