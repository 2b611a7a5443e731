package imgfmt

import (
	"context"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CommitOptions say how to commit an image.
type CommitOptions struct {
	// Options find the image. Of those that write, only Force counts.
	Options
	// Progress, if set, is told how many of the disk's bytes are done.
	Progress func(done, total int64)
}

// Committed describes a finished Commit.
type Committed struct {
	// Parent is the image that now holds the disk.
	Parent string
	// Files are those of the top layer. Nothing needs them but Children, the
	// images beside it that were made from it.
	Files, Children []string
}

// Commit merges the top layer of the image at path into its parent, which gets a
// new identity so that no other child fits it. It deletes nothing. Whenever it
// fails, or is cut off, the image still reads as the same disk, and another Commit
// finishes the work. path is the layer's own file, not a machine.
func Commit(ctx context.Context, path string, opts CommitOptions) (Committed, error) {
	_, images, err := opts.findImages([]string{path}, true)
	if err != nil {
		return Committed{}, err
	}
	// Whoever rehearsed in an overlay may give the machine by mistake, and lose a snapshot.
	if images[0].OfMachine {
		return Committed{}, layer.Errorf(path, "this is a whole machine, and merging its newest layer would end the snapshot below that").
			Advise("give the overlay itself, or if you do mean that layer, " + images[0].Path)
	}
	m, err := chain.OpenMerge(ctx, images[0].Path, opts.forChain().For(images[0]))
	if err != nil {
		return Committed{}, err
	}
	if opts.Progress == nil {
		opts.Progress = func(_, _ int64) {}
	}
	if err := m.Run(ctx, opts.Progress); err != nil {
		_ = m.Close() // it can only repeat the failure
		return Committed{}, err
	}
	done := Committed{Parent: m.Parent().Source.Path, Children: m.Dependents}
	for _, f := range m.Top().Files {
		done.Files = append(done.Files, f.Name())
	}
	return done, m.Close()
}
