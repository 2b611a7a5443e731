package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
)

// Open opens the image at path with its whole chain. Until it is closed, the
// disk keeps writers away from its files with locks that qemu honours.
//
// path may also be a machine, as for [OpenMachine], if that has one disk or
// Options.Disk chooses one.
func Open(path string, opts Options) (*Disk, error) {
	m, images, err := opts.findImages([]string{path}, true)
	if err != nil {
		return nil, err
	}
	d, err := chain.Open(images[0].Path, opts.forChain().For(images[0]))
	if err != nil {
		return nil, err
	}
	m.noteMembers(opts.Note, d)
	return &Disk{d}, nil
}

// OpenAll is like Open, but returns every disk of an OVA or another machine.
func OpenAll(path string, opts Options) ([]*Disk, error) {
	m, err := OpenMachine([]string{path}, opts)
	if err != nil {
		return nil, err
	}
	return m.Disks, nil
}
