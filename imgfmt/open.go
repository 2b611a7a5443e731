package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
)

// Open opens the image at path with its whole chain. Until it is closed, the
// disk keeps writers away from its files with locks that qemu honours.
func Open(path string, opts Options) (*Disk, error) {
	d, err := chain.Open(path, opts.forChain())
	if err != nil {
		return nil, err
	}
	return &Disk{d}, nil
}

// OpenAll is Open for an image that may hold several disks, as an OVA may.
func OpenAll(path string, opts Options) (disks []*Disk, err error) {
	err = chain.EachDisk(opts.forChain(), func(opts chain.Options) error {
		d, err := chain.Open(path, opts)
		if err == nil {
			disks = append(disks, &Disk{d})
		}
		return err
	})
	if err != nil {
		for _, d := range disks {
			_ = d.Close()
		}
		return nil, err
	}
	return disks, nil
}
