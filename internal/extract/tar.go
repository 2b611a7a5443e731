package extract

import (
	"archive/tar"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

const (
	// A batch is the members that one worker reads and one write sends.
	batchBytes   = 512 << 10
	batchMembers = 256
	// heldBytes is the largest file that is held in memory to learn that all of it can be read.
	heldBytes = 8 << 20
)

// member is a file on its way into the archive.
type member struct {
	node *guesttree.Node
	name string
	// first is the member that this one is a hard link to, if any.
	first *member
	// err says why the member is left out.
	err error
	// end is where its part of the batch's buffer ends.
	end int
	// streamed is the content that follows that part, straight from the image.
	streamed body
}

type batch struct {
	members []*member
	bytes   int64
	buffer  []byte
	ready   chan struct{}
}

// archiver makes one archive. One goroutine walks the tree, workers encode
// batches of members, and another goroutine writes those in order.
type archiver struct {
	job
	ctx     context.Context
	group   *errgroup.Group
	out     *os.File
	walker  guesttree.Walker
	firsts  map[guesttree.Identity]*member
	filling *batch
	// free bounds the batches under way.
	free, queue chan *batch
}

// Tar writes the items to out as a tar archive.
func Tar(ctx context.Context, items []Item, out *os.File, observer Observer) error {
	ahead := min(2*runtime.GOMAXPROCS(0), 8) + 1
	group, ctx := errgroup.WithContext(ctx)
	a := &archiver{
		job: job{Observer: observer}, ctx: ctx, group: group, out: out, firsts: make(map[guesttree.Identity]*member),
		filling: &batch{}, free: make(chan *batch, ahead), queue: make(chan *batch, ahead),
	}
	for range ahead - 1 {
		a.free <- &batch{}
	}
	group.Go(func() error {
		defer close(a.queue)
		for _, item := range items {
			a.walker = guesttree.Walker{} // one item may lie in another
			if err := a.add(item.Node, cmp.Or(item.Name, ".")); err != nil {
				return err
			}
		}
		return a.submit()
	})
	group.Go(a.writeAll)
	return a.result(group.Wait())
}

func (a *archiver) add(n *guesttree.Node, name string) error {
	if _, ok := tarTypes[n.Stat.Mode.Type()]; !ok {
		a.Warn(n.Failure(fmt.Errorf("this %s is left out, as tar has no such type", guesttree.TypeName(n.Stat.Mode))))
		return nil
	}
	m := &member{node: n, name: name}
	if !n.IsDir() && n.Stat.Links > 1 {
		if m.first = a.firsts[n.Identity()]; m.first == nil {
			a.firsts[n.Identity()] = m
		}
	}
	b := a.filling
	b.bytes += int64(len(name))
	if b.members = append(b.members, m); m.first == nil && n.Stat.Mode.IsRegular() {
		b.bytes += min(n.Stat.Size, batchBytes)
		m.err = a.walker.Admit(n)
	}
	if b.bytes >= batchBytes || len(b.members) == batchMembers {
		if err := a.submit(); err != nil {
			return err
		}
	}
	if !n.IsDir() {
		return nil
	}
	entries, err := a.walker.Entries(n)
	if err != nil {
		a.fail(err)
	}
	for _, e := range entries {
		if child, err := n.Child(e).Open(); err != nil {
			a.fail(err)
		} else if err := a.add(child, name+"/"+e.Name); err != nil {
			return err
		}
	}
	return nil
}

// submit hands the batch that is being filled to a worker, and waits for an empty one.
func (a *archiver) submit() error {
	b := a.filling
	b.ready = make(chan struct{})
	a.queue <- b
	a.group.Go(func() error {
		defer close(b.ready)
		for _, m := range b.members {
			if encoded, err := a.encode(b.buffer, m); err != nil {
				m.err = m.node.Failure(err)
			} else {
				b.buffer = encoded
			}
			m.end = len(b.buffer)
		}
		return nil
	})
	select {
	case a.filling = <-a.free:
		return nil
	case <-a.ctx.Done():
		return context.Cause(a.ctx)
	}
}

// encode appends a member's header and, unless it is large, its content.
func (a *archiver) encode(out []byte, m *member) ([]byte, error) {
	var h tarHeader
	n := m.node
	if m.err != nil {
		return nil, m.err
	}
	h.describe(n.Stat)
	if m.first != nil {
		h.text(nameField, "path", m.name)
		h.text(linkField, "linkpath", m.first.name)
		return h.appendTo(out, tar.TypeLink, 0), nil
	}
	a.eachAttribute(n, h.attribute)
	switch {
	case n.Stat.Mode.IsRegular():
		return a.encodeFile(out, &h, m)
	case n.IsDir():
		h.text(nameField, "path", m.name+"/")
	case n.IsLink():
		target, err := n.Target()
		if err != nil {
			return nil, err
		}
		h.text(linkField, "linkpath", target)
		fallthrough
	default:
		h.text(nameField, "path", m.name)
	}
	return h.appendTo(out, tarTypes[n.Stat.Mode.Type()], 0), nil
}

// encodeFile makes sure that all of a file can be read, since a header cannot be
// taken back, and the archive must not hold zeros in place of what is lost.
func (a *archiver) encodeFile(out []byte, h *tarHeader, m *member) ([]byte, error) {
	b, err := bodyOf(m.node)
	if err != nil {
		return nil, err
	}
	b.alignRegions()
	var sparseMap []byte
	if b.storedBytes < b.Size() {
		sparseMap = h.sparse(m.name, b)
	} else {
		h.text(nameField, "path", m.name)
	}
	out = append(h.appendTo(out, tar.TypeReg, int64(len(sparseMap))+b.storedBytes), sparseMap...)
	if stored := b.storedBytes > smallBytes && transfer.IsStored(b); !stored && b.storedBytes <= heldBytes {
		start := len(out)
		out = slices.Grow(out, int(b.storedBytes))[:start+int(b.storedBytes)]
		err := b.readStored(out[start:])
		a.advance(b.storedBytes)
		return padded(out), err
	} else if !stored {
		for _, r := range b.stored {
			if err := transfer.Stream(a.ctx, b.slice(r), io.Discard, func(int64) {}); err != nil {
				return nil, err
			}
		}
	}
	m.streamed = b
	return out, nil
}

// alignRegions widens the regions to whole blocks of the archive, as GNU tar expects them.
func (b *body) alignRegions() {
	aligned := b.stored[:0]
	b.storedBytes = 0
	for _, r := range b.stored {
		start, end := r.off&^(tarBlockBytes-1), r.off+r.length
		end += min(int64(len(padding(end))), b.Size()-end)
		if last := len(aligned) - 1; last >= 0 && aligned[last].off+aligned[last].length >= start {
			start, b.storedBytes, aligned = aligned[last].off, b.storedBytes-aligned[last].length, aligned[:last]
		}
		aligned, b.storedBytes = append(aligned, region{start, end - start}), b.storedBytes+end-start
	}
	b.stored = aligned
}

func (a *archiver) writeAll() error {
	for b := range a.queue {
		<-b.ready
		if err := context.Cause(a.ctx); err != nil {
			return err
		}
		if err := a.write(b); err != nil {
			return err
		}
		clear(b.members)
		*b = batch{members: b.members[:0], buffer: b.buffer[:0]}
		a.free <- b
	}
	if err := context.Cause(a.ctx); err != nil {
		return err
	}
	_, err := a.out.Write(zeroBlocks[:])
	return err
}

func (a *archiver) write(b *batch) error {
	sent, start := 0, 0
	flush := func(end int) (err error) {
		if end > sent {
			_, err = a.out.Write(b.buffer[sent:end])
		}
		sent = end
		return err
	}
	for _, m := range b.members {
		var err error
		switch {
		case m.err != nil:
			a.fail(m.err)
		case m.first != nil && m.first.err != nil:
			a.fail(m.node.Failure(fmt.Errorf("it is another name of %s, which could not be read", m.first.name)))
			err, sent = flush(start), m.end
		case m.streamed.View != nil:
			if err = flush(m.end); err == nil {
				err = a.stream(m)
			}
		}
		if err != nil {
			return err
		}
		start, m.node, m.streamed = m.end, nil, body{} // a first name lives on
	}
	return flush(len(b.buffer))
}

func (a *archiver) stream(m *member) error {
	for _, r := range m.streamed.stored {
		if err := a.send(a.ctx, m.streamed.slice(r), a.out); err != nil {
			return fmt.Errorf("%w; the archive is cut off in this file", blame(m.node, err))
		}
	}
	_, err := a.out.Write(padding(m.streamed.storedBytes))
	return err
}
