package chain

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// AtSnapshot returns the disk as it was at a snapshot that its top layer holds.
// Like an ancestor, it borrows d's files.
func (d *Disk) AtSnapshot(s layer.Snapshot) (*Disk, error) {
	state, err := s.Open()
	if err != nil {
		return nil, err
	}
	top := *d.links[0]
	top.setLayer(state, d.salvage)
	return &Disk{shared: d.shared, links: slices.Concat([]*Link{&top}, d.links[1:]), name: s.Name, size: top.size, ancestor: true}, nil
}
