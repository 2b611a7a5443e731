package chain

import (
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

const (
	// MaxLayers is the limit on the length of a chain.
	MaxLayers = 1024
	// clockSlack is the coarsest step of a file's time, which is FAT's.
	clockSlack = 2 * time.Second
)

// addAncestors completes the chain.
func (b *builder) addAncestors() error {
	d := b.disk
	var images []locate.Image
	for {
		child := d.links[len(d.links)-1]
		if child.Info().Parent == nil {
			break
		}
		if len(d.links) == MaxLayers {
			return layer.Errorf(d.links[0].Source.String(), "the chain is longer than the limit of %d layers", MaxLayers).
				Advise("merge some snapshots in the hypervisor")
		}
		images = append(images, child.image())
		parent, err := b.finder.Parent(images)
		if err == nil {
			err = b.addLink(parent, false)
		}
		if err != nil {
			// Neither says that the parent is lost.
			if !b.opts.Salvage || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EMFILE) {
				return err
			}
			d.orphaned = err
			d.warn(layer.WithoutAdvice(err))
			break
		}
		b.warnIfChanged(child, d.links[len(d.links)-1])
	}
	for _, path := range b.finder.UnusedParents() {
		b.warnf(path, "--parent is ignored: no layer of %s was made from this file", d.links[0].Source)
	}
	for level := range len(d.links) - 1 {
		if err := verifyFingerprint(d.links[level], d.view(level+1)); err != nil {
			if !b.opts.Salvage {
				return err
			}
			d.warn(layer.WithoutAdvice(err))
		}
	}
	return nil
}

// warnIfChanged only warns, because a parent's time changes when it is copied too,
// and its revision when a snapshot is merged into it.
func (b *builder) warnIfChanged(child, parent *Link) {
	if recorded, actual := child.Info().Parent.Revision, parent.Info().Revision; recorded != "" && actual != recorded {
		b.warnf(parent.Source.String(), "it has been written since %s was made from it: unless that was a merge of snapshots, what is read is inconsistent", child.Source)
	}
	recorded := child.Info().Parent.Modified
	modified, slack := parent.Files[0].Info.ModTime().Truncate(time.Second), clockSlack
	if child.Info().Parent.ModifiedExactly {
		slack = 0
	}
	if !recorded.IsZero() && modified.Sub(recorded).Abs() > slack {
		b.warnf(parent.Source.String(), "its modification time is %s, but %s recorded %s: it was copied, or it has changed since",
			modified.UTC().Format(time.RFC3339), child.Source, recorded.Format(time.RFC3339))
	}
}
