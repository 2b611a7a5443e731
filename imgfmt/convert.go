package imgfmt

import (
	"context"
	"io"
	"iter"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

// Source is what Convert copies: a [Disk], or anything whose methods mean the same.
type Source interface {
	io.ReaderAt
	Size() int64
	Borrow(off, length int64, fn func(fd int, off, length int64) error) error
	DataRanges(off, length int64) iter.Seq2[int64, int64]
}

// ConvertOptions say what Convert makes.
type ConvertOptions struct {
	// Type is as for Create, but may never contradict the format that the name promises.
	Type string
	// SectorSize is the source's. It is not needed for a Disk.
	SectorSize int
	// Files are the host files that the source is read from. The new image gives the
	// group and others no permission that one of them lacks. They are not needed for a Disk.
	Files []string
	// Progress, if set, is told how many of the source's bytes are done.
	Progress func(done, total int64)
	// Warn, if set, is told what the new image does not keep, or is unfit for.
	Warn func(error)
}

// Convert makes an image with no parent that holds what source does. Zeros take
// no new space. A source that ends inside a sector is filled up with zeros. Convert
// never overwrites a file, and leaves none behind if it fails or ctx ends.
func Convert(ctx context.Context, source Source, path string, opts ConvertOptions) error {
	format, imageType, err := formats.ForNewImage(path, opts.Type)
	if err != nil {
		return err
	}
	size := source.Size()
	if size == 0 {
		return layer.Errorf(path, "the disk is empty, and an image needs at least one sector")
	}
	var notes []error
	image := layer.NewImage{
		Path: path, Type: imageType, SectorSize: layer.SectorSize, Sources: opts.Files,
		Note: func(note error) { notes = append(notes, note) },
		Content: transfer.NewContent(ctx, source, func(done int64) {
			if opts.Progress != nil {
				opts.Progress(done, size)
			}
		}),
	}
	if d, ok := source.(*Disk); ok {
		image.Sources = append(d.chain.Paths(), opts.Files...)
		for _, p := range d.Database() {
			image.Database = append(image.Database, layer.Property(p))
		}
		// An overlay of another format does not repeat its base's sector size.
		for _, l := range d.chain.Links() {
			opts.SectorSize = max(opts.SectorSize, l.Info().SectorSize)
		}
	}
	if opts.SectorSize == layer.LargeSectorSize && format.LargeSectors {
		image.SectorSize = layer.LargeSectorSize
	} else if opts.SectorSize > layer.SectorSize {
		image.Note(layer.Errorf(path, "a %s cannot record sectors of %d bytes, so a guest may not find its partitions", format.Title, opts.SectorSize))
	}
	if image.Size = layer.RoundUp(size, image.SectorSize); image.Size != size {
		image.Note(layer.Errorf(path, "a %s holds whole sectors, so %d bytes of zeros follow the disk's %d", format.Title, image.Size-size, size))
	}
	if err := create(format, image); err != nil {
		return err
	}
	for _, note := range notes {
		if opts.Warn != nil {
			opts.Warn(note)
		}
	}
	return nil
}
