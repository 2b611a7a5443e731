package imgfmt

import (
	"context"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CommitOptions say how to commit an image.
type CommitOptions struct {
	// Options say how to find the image. Force counts, but Writable and Overlay are ignored.
	Options
	// Progress, if set, is told how many of the disk's bytes are done.
	Progress func(done, total int64)
}

// Committed describes a finished Commit.
type Committed struct {
	// Parent is the image that now holds the disk.
	Parent string
	// Files are those of the top layer. They can be deleted unless it has Children.
	Files []string
	// Children are the images beside the top layer that were made from it.
	Children []string
}

// Commit merges the top layer of the image at path into its parent, which gets a
// new identity so that no other child fits it. It deletes nothing. If it fails or
// is cut off, the image still reads as the same disk, and another Commit finishes
// the work. path must be the layer's own file, not a machine.
func Commit(ctx context.Context, path string, opts CommitOptions) (Committed, error) {
	_, images, err := opts.findImages([]string{path}, false)
	if err != nil {
		return Committed{}, err
	}
	// Whoever rehearsed in an overlay may give the machine by mistake, and lose a snapshot.
	if images[0].OfMachine {
		var newest []string
		for _, image := range images {
			newest = append(newest, image.Path)
		}
		return Committed{}, layer.Errorf(path, "this is a whole machine, and commit takes the file of one overlay or snapshot").
			Advise("give the overlay itself, or to merge the newest layer of a disk, its file: " + strings.Join(newest, ", "))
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
