package imgfmt

import (
	"context"
	"errors"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CheckOptions say how to check an image.
type CheckOptions struct {
	// Options say how to find the image. Writable, Overlay and Force are ignored.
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

// Check walks the whole chain of each disk in an image or a machine, and returns its faults.
// An image that opens only by salvage is checked that way, and the reason is its
// first fault. With an error, the faults so far are returned too.
func Check(ctx context.Context, path string, opts CheckOptions) ([]Fault, error) {
	_, images, err := opts.findImages([]string{path}, false)
	if err != nil {
		return nil, err
	}
	var faults []Fault
	seen := make(map[Fault]bool)
	report := func(f layer.Fault, file string, repaired bool) {
		fault := Fault{Kind: FaultKind(f.Class), File: file, Offset: layer.NoOffset, Message: f.Err.Error()}
		if e, ok := errors.AsType[*layer.Error](f.Err); ok {
			fault.File, fault.Offset, fault.Message = e.File, e.Offset, e.Cause
		}
		if seen[fault] {
			return
		}
		seen[fault] = true
		if f.Fix != nil {
			fault.Cure, fault.Repaired = f.Cure, repaired
		}
		faults = append(faults, fault)
	}
	err = chain.Check(ctx, images, chain.CheckOptions{Options: opts.forChain(), Repair: opts.Repair, Progress: opts.Progress, Report: report})
	return faults, err
}
