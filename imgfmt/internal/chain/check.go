package chain

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// CheckOptions say how to check an image, and whom to tell.
type CheckOptions struct {
	Options
	Repair   bool
	Progress func(done, total int64) // may be nil
	// Report takes each fault, with the file to blame if its error names none.
	// A fault of a layer that several disks share comes once for each.
	Report func(fault layer.Fault, file string, repaired bool)
}

// Check walks the whole chain of each disk in the images.
func Check(ctx context.Context, images []Image, opts CheckOptions) error {
	opts.Writable, opts.Overlay = false, ""
	c := &imageCheck{ctx: ctx, opts: opts, seenBySalvage: locate.NewSeen()}
	return EachDisk(images, opts.Options, c.checkDisk)
}

// imageCheck is one call of Check.
type imageCheck struct {
	ctx  context.Context
	opts CheckOptions
	path string // of the image that is being checked

	seenBySalvage *locate.Seen
	// verified holds the archives whose digests have been checked.
	verified    []string
	done, total int64
}

func (c *imageCheck) advance(bytes int64) {
	if c.done += bytes; c.opts.Progress != nil {
		c.opts.Progress(c.done, c.total)
	}
}

// open opens a disk strictly, or else as well as it can.
func (c *imageCheck) open(opts Options) (d *Disk, repair bool, err error) {
	opts.forRepair = c.opts.Repair
	if d, err = Open(c.path, opts); err == nil {
		if sign := d.links[0].inUse(); sign != "" && c.opts.Repair {
			_ = d.Close()
			return nil, false, layer.Errorf(d.links[0].Source.Path, "%s", sign).
				Advise("stop the virtual machine, or remove that folder if it is left over from a crash")
		}
		return d, c.opts.Repair, nil
	}
	if !mayBeDamage(err) {
		return nil, false, err
	}
	opts.Salvage, opts.Warn, opts.forRepair, opts.Seen = true, nil, false, c.seenBySalvage
	d, again := Open(c.path, opts)
	if _, several := errors.AsType[severalDisks](again); several {
		return nil, false, again
	} else if again != nil {
		return nil, false, err
	}
	c.opts.Report(layer.Fault{Class: layer.Damage, Err: err}, c.path, false)
	return d, false, nil
}

// mayBeDamage reports whether a refusal to open could be the image's fault.
func mayBeDamage(err error) bool {
	_, several := errors.AsType[severalDisks](err)
	return !several && !errors.Is(err, errBadChoice) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EBUSY) && !layer.FromHost(err)
}

// blameArchive turns the refusal of a disk into a fault if its archive is cut off
// or lacks it, so that the other disks are still checked. It returns any other.
func (c *imageCheck) blameArchive(opts Options, refusal error) error {
	memo := opts.archive
	if memo.file == nil || !mayBeDamage(refusal) || errors.Is(refusal, errors.ErrUnsupported) {
		return refusal
	}
	damage := []error{refusal}
	if memo.archive != nil {
		damage = append(damage, memo.archive.Warnings()...)
	}
	damage = slices.DeleteFunc(damage, func(err error) bool { return !errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, fs.ErrNotExist) })
	if len(damage) == 0 {
		return refusal
	}
	for _, err := range append(damage, refusal) {
		c.opts.Report(layer.Fault{Class: layer.Damage, Err: err}, c.path, false)
	}
	return nil
}

func (c *imageCheck) checkDisk(path string, opts Options) (err error) {
	c.path = path
	if opts.Salvage && c.opts.Repair {
		return layer.Errorf(c.path, "a salvaged image is read-only, and cannot be repaired")
	}
	d, repair, err := c.open(opts)
	if err != nil {
		return c.blameArchive(opts, err)
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	c.done, c.total = 0, 0
	var archives []*Link
	for _, l := range d.links {
		if c.total += l.size; l.Archive != nil && !slices.Contains(c.verified, l.Source.Path) {
			c.verified, archives = append(c.verified, l.Source.Path), append(archives, l)
			c.total += l.Archive.DigestBytes()
		}
	}
	if d.orphaned != nil {
		c.opts.Report(layer.Fault{Class: layer.Damage, Err: d.orphaned}, c.path, false)
	}
	for level, l := range d.links {
		checker := layer.NewChecker(c.ctx)
		l.Check(checker)
		if !c.verifyDigests(d.view(level), checker) {
			c.checkGrains(l, checker)
		}
		if slices.Contains(archives, l) {
			l.Archive.Verify(checker, c.advance)
		}
		if err := c.ctx.Err(); err != nil {
			return err
		}
		for _, fault := range checker.Faults {
			if level > 0 || l.Archive != nil {
				fault.Fix = nil
			}
			if repair && fault.Fix != nil {
				if err := fault.Fix(); err != nil {
					return err
				}
			}
			c.opts.Report(fault, l.Source.String(), repair)
		}
	}
	return nil
}

func (c *imageCheck) checkGrains(l *Link, checker *layer.Checker) {
	before := c.done
	findBadGrains(l, func(p Piece) { checker.Report(layer.Damage, p.Err) }, func(done int64) bool {
		c.advance(before + done - c.done)
		return !checker.Stopped()
	})
	c.advance(before + l.size - c.done)
}
