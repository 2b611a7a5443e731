package imgfmt

import (
	"io/fs"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
)

// Snapshot is an earlier state of a disk that its image holds within itself, as
// a qcow2 image may. A snapshot that is a file of its own is a [Disk.Parent].
type Snapshot struct {
	Name    string // which need not be unique
	Created time.Time

	open func() (*chain.Disk, error)
}

// Snapshots returns the snapshots that the top layer holds, in the image's order.
func (d *Disk) Snapshots() (snapshots []Snapshot) {
	for _, s := range d.chain.Links()[0].Info().Snapshots {
		snapshots = append(snapshots, Snapshot{s.Name, s.Created, func() (*chain.Disk, error) { return d.chain.AtSnapshot(s) }})
	}
	return snapshots
}

// Open returns the disk as it was then, under the snapshot's name. It is
// read-only, needs no Close, and is valid until the disk that listed s is closed.
func (s Snapshot) Open() (*Disk, error) {
	if s.open == nil {
		return nil, fs.ErrInvalid
	}
	d, err := s.open()
	if err != nil {
		return nil, err
	}
	return &Disk{d}, nil
}
