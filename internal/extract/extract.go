// Package extract takes files out of a guest's tree: to a stream, into a host
// folder, or as a tar archive.
//
// A file that cannot be read is reported and left out whole, and the work goes
// on. Only a failure of the destination, or an interrupt, ends it.
package extract

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

const (
	// smallBytes is the size up to which a file is read whole, with one call.
	smallBytes = 64 << 10
	// bsdtar and Go give up on a whole archive at a header of more than 1 MiB.
	maxAttributeBytes      = 256 << 10
	attributeOverheadBytes = 32
)

// Item is a file or folder to take out.
type Item struct {
	Node *guesttree.Node
	// Name is what to call it. A folder with none gives only its content.
	Name string
}

// Observer hears how the work goes. It is called from several goroutines.
type Observer struct {
	// Failed receives each file that was left out, and Warn what was left out by design.
	Failed, Warn func(error)
	// Progress receives the bytes of content that are done.
	Progress func(done int64)
}

// job is what every kind of extraction keeps count of.
type job struct {
	Observer
	done, failures atomic.Int64
}

func (j *job) fail(err error) {
	j.failures.Add(1)
	j.Failed(err)
}

func (j *job) advance(bytes int64) { j.Progress(j.done.Add(bytes)) }

// send is [transfer.Send] with the job's progress.
func (j *job) send(ctx context.Context, source rangemap.Source, out *os.File) error {
	var counted int64
	return transfer.Send(ctx, source, out, func(done int64) {
		j.advance(done - counted)
		counted = done
	})
}

// result returns the error that ended the work, or else one for what was left out.
func (j *job) result(fatal error) error {
	switch n := j.failures.Load(); {
	case fatal != nil || n == 0:
		return fatal
	case n == 1:
		return errors.New("1 file or folder could not be copied")
	default:
		return fmt.Errorf("%d files or folders could not be copied", n)
	}
}

// Cat writes the content of a regular file to out.
func Cat(ctx context.Context, file *guesttree.Node, out *os.File) error {
	content, err := file.Content()
	if err != nil {
		return err
	}
	if content.Size() > smallBytes {
		return blame(file, transfer.Send(ctx, content, out, func(int64) {}))
	}
	data := make([]byte, content.Size())
	if err := rangemap.ReadFull(content, data, 0); err != nil {
		return file.Failure(err)
	}
	if _, err := out.Write(data); err != nil {
		return transfer.WriteError{Err: err}
	}
	return nil
}

// blame names the file in an error from copying it, unless the destination failed.
func blame(file *guesttree.Node, err error) error {
	if _, writing := errors.AsType[transfer.WriteError](err); writing {
		return err
	}
	return file.Failure(err)
}

// region is a range of a file that is not a hole.
type region struct{ off, length int64 }

// maxRegions bounds the memory for one file, whose map may repeat itself without end.
const maxRegions = 1 << 20

// regions returns the parts of a file that the guest stores. Unlike DataRanges it
// does not look for holes below, which would cost a system call for each file.
func regions(content *rangemap.View) (stored []region, err error) {
	for off := int64(0); off < content.Size(); {
		run, err := content.Map(off, content.Size()-off)
		if err != nil {
			return nil, err
		}
		if last := len(stored) - 1; run.From != nil && last >= 0 && stored[last].off+stored[last].length == off {
			stored[last].length += run.Length
		} else if run.From != nil && len(stored) == maxRegions {
			return append(stored, region{off, content.Size() - off}), nil // with its holes as zeros
		} else if run.From != nil {
			stored = append(stored, region{off, run.Length})
		}
		off += run.Length
	}
	return stored, nil
}

// body is a regular file's content, with the parts of it that are not holes.
type body struct {
	*rangemap.View
	stored      []region
	storedBytes int64
}

func bodyOf(file *guesttree.Node) (b body, err error) {
	if b.View, err = file.Content(); err != nil {
		return b, err
	}
	b.stored, err = regions(b.View)
	for _, r := range b.stored {
		b.storedBytes += r.length
	}
	return b, file.Failure(err)
}

// readStored fills p, of storedBytes, with the regions one after another.
func (b body) readStored(p []byte) error {
	for _, r := range b.stored {
		if err := rangemap.ReadFull(b.View, p[:r.length], r.off); err != nil {
			return err
		}
		p = p[r.length:]
	}
	return nil
}

func (b body) slice(r region) rangemap.Source { return rangemap.Slice(b.View, r.off, r.length) }

// eachAttribute yields the extended attributes of n that Linux could hold, up to
// maxAttributeBytes in all.
func (j *job) eachAttribute(n *guesttree.Node, yield func(name string, value []byte)) {
	attributes, err := n.Attributes()
	if err != nil {
		j.Warn(fmt.Errorf("%w; its extended attributes are left out", err))
	}
	room := maxAttributeBytes
	for i, attribute := range attributes {
		if !guesttree.IsAttributeName(attribute.Name) {
			j.Warn(n.Failure(fmt.Errorf("its attribute or stream %s is left out, as Linux allows no such name", attribute.Name)))
		} else if room < 0 {
			j.Warn(n.Failure(fmt.Errorf("%d of its attributes or streams are left out, as together they are too large", len(attributes)-i)))
			return
		} else if value, err := guesttree.AttributeValue(attribute); err != nil {
			j.Warn(n.Failure(fmt.Errorf("its attribute or stream %s is left out: %w", attribute.Name, err)))
		} else {
			yield(attribute.Name, value)
			room -= len(attribute.Name) + len(value) + attributeOverheadBytes
		}
	}
}
