package chain

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

// Merge is a top layer that is to be copied into its parent.
//
// Whatever of it has reached the parent, the top layer hides, so the disk reads the
// same throughout. Only the two layers' knowledge of each other is at risk:
//
//  1. Expect  the child accepts its parent as it is, and with a new identity
//  2. Renew   the parent takes that identity, and fits no other child
//  3. Follow  the child names it as other programs expect
//  4. the child's data and zeros are written to the parent
//  5. Settle  the child records the finished parent
//
// Each step is durable before the next. After a crash all are done again, with
// yet another identity.
type Merge struct {
	disk, parent *Disk
	// Dependents are the images that were made from the top layer.
	Dependents []string
}

// Top returns the layer that is merged, and Parent the one that takes it.
func (m *Merge) Top() *Link    { return m.disk.links[0] }
func (m *Merge) Parent() *Link { return m.disk.links[1] }

// Close releases the files. The parent is left valid, however far Run got.
func (m *Merge) Close() error { return errors.Join(m.parent.writer.close(), m.disk.Close()) }

// Run does the merge. progress is told how many of the disk's bytes are done.
func (m *Merge) Run(ctx context.Context, progress func(done, total int64)) error {
	parent := m.Parent()
	// What is read of the parent may be an interrupted run's, and not yet durable.
	if err := syncFiles(parent); err != nil {
		return err
	}
	child, hasRecord := m.Top().Layer.(layer.Child)
	if !hasRecord || m.Top().Info().Parent.ByName {
		child = noRecord{}
	}
	id, err := child.Expect(parent.Layer, func() (string, error) { return mergedFingerprint(m.disk) })
	if err != nil {
		return err
	}
	if err := m.change(ctx, child, id, progress); err != nil {
		return layer.Errorf(m.Top().Source.String(), "the commit is not finished (%v)", layer.WithoutAdvice(err)).
			Advise("this image still reads as the same disk, but its parent is of no use by itself until you commit again").Wrap(err)
	}
	return nil
}

// change does the steps from Renew on.
func (m *Merge) change(ctx context.Context, child layer.Child, id string, progress func(done, total int64)) error {
	parent := m.Parent()
	if err := m.renewParent(id); err != nil {
		return err
	}
	if err := child.Follow(parent.Info()); err != nil {
		return err
	}
	if err := m.copyDown(ctx, progress); err != nil {
		return err
	}
	if err := m.finishParent(); err != nil {
		return err
	}
	err := child.Settle(parent.Info(), parent.Files[0].Info.ModTime(), func() (string, error) { return fingerprint(m.parent) })
	if top := m.Top().Files[0]; err == nil && len(m.Dependents) > 0 {
		// They may know it by its time. Without the right to set that, they only warn.
		_ = os.Chtimes(top.Name(), time.Time{}, top.Info.ModTime())
	}
	return err
}

// noRecord stands in for a child that knows its parent only by name.
type noRecord struct{}

func (noRecord) Expect(layer.Layer, func() (string, error)) (string, error)  { return "", nil }
func (noRecord) Follow(*layer.Info) error                                    { return nil }
func (noRecord) Settle(*layer.Info, time.Time, func() (string, error)) error { return nil }

func (m *Merge) renewParent(id string) error {
	if renewable, ok := m.Parent().Layer.(layer.Renewable); ok {
		return renewable.Renew(id)
	}
	if !knownByTime(m.parent) {
		return nil // its fingerprint changes with its content
	}
	// A power cut can keep a write and lose the time that it gave the file.
	if err := hostfs.AdvanceTime(m.Parent().Source.Path); err != nil {
		return err
	}
	return syncFiles(m.Parent())
}

// copyDown gives the parent the top layer's data, and zeros wherever else the
// top layer hides it.
func (m *Merge) copyDown(ctx context.Context, progress func(done, total int64)) error {
	top, done := m.disk.alone(), int64(0)
	discardUpTo := func(end int64) (err error) {
		top.Walk(done, end-done, func(p Piece) bool {
			if err = context.Cause(ctx); err == nil && p.Kind != layer.Absent {
				err = m.parent.Discard(p.At, p.Length)
			}
			return err == nil
		})
		return err
	}
	err := transfer.NewContent(ctx, top, func(n int64) { progress(n, top.size) }).Each(func(off int64, data []byte) error {
		err := discardUpTo(off)
		if done = off + int64(len(data)); err == nil {
			_, err = m.parent.WriteAt(data, off)
		}
		return err
	})
	if err != nil {
		return err
	}
	defer progress(top.size, top.size)
	return discardUpTo(top.size)
}

// finishParent leaves the parent as it will stay, down to its time.
func (m *Merge) finishParent() error {
	parent := m.Parent()
	err := m.parent.writer.close()
	if provisional, ok := parent.Layer.(layer.Provisional); ok && err == nil {
		err = provisional.Reveal()
	}
	if err == nil {
		err = syncFiles(parent)
	}
	if err == nil {
		parent.Files[0].Info, err = os.Lstat(parent.Source.Path)
	}
	return err
}

func syncFiles(l *Link) error {
	for _, f := range l.Files {
		if err := hostfs.SyncFully(f.Name()); err != nil {
			return err
		}
	}
	return nil
}
