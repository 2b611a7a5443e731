package chain

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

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

// SnapshotChoice is an earlier state of a disk.
type SnapshotChoice struct {
	// Name is that of an ancestor, with or without its extension, or of a snapshot inside a layer.
	Name string
	// Files are the disks of the machine's snapshot of that name, if it has one.
	Files []string
	// Others are the names of the machine's snapshots, for a message.
	Others []string
}

// maxListedSnapshots is how many names a message gives.
const maxListedSnapshots = 20

// state is a layer, or a snapshot inside it.
type state struct {
	level  int
	inside *layer.Snapshot
}

// statesNamed returns the states that fit a choice, and the names of all earlier ones.
func (d *Disk) statesNamed(choice SnapshotChoice) (found []state, names []string) {
	isNamed := func(l *Link) bool {
		file := path.Base(cmp.Or(l.Source.Member, l.Source.Path))
		return choice.Name == l.Source.Stem() || path.Base(choice.Name) == file
	}
	for level, l := range d.links {
		if slices.Contains(choice.Files, l.Source.Path) {
			return []state{{level: level}}, nil
		}
		if level > 0 {
			if names = append(names, l.Source.Stem()); isNamed(l) {
				found = append(found, state{level: level})
			}
		}
		for _, s := range l.Info().Snapshots {
			if names = append(names, s.Name); s.Name == choice.Name {
				found = append(found, state{level, &s})
			}
		}
	}
	if len(found) == 0 && isNamed(d.links[0]) {
		found = []state{{}}
	}
	return found, names
}

// rewind drops what the disk has gained since the chosen snapshot.
func (b *builder) rewind() error {
	d, choice := b.disk, b.opts.snapshot
	top := d.links[0].Source.String()
	found, names := d.statesNamed(choice)
	switch {
	case len(found) > 1:
		return layer.Errorf(top, "it has %d snapshots named %q", len(found), choice.Name).Advise("diskfuse mount shows each under snapshots/").Wrap(errBadChoice)
	case len(found) == 0 && len(choice.Files) > 0 && len(names) > 0:
		return layer.Errorf(top, "it does not descend from the snapshot %q", choice.Name).Advise("give the machine's folder in its place").Wrap(errBadChoice)
	case len(found) == 0:
		missing := layer.Errorf(top, "it has no snapshot %q", choice.Name).Advise(snapshotAdvice(slices.Concat(choice.Others, names))).Wrap(errBadChoice)
		if len(names) > 0 || b.opts.batch.given == nil {
			return missing
		}
		// The machine's other disks may have it, and this one be outside its snapshots.
		b.opts.batch.lacking = append(b.opts.batch.lacking, missing)
		return nil
	}
	if level := found[0].level; level > 0 {
		d.links = d.links[level:]
		d.name, d.size = d.links[0].Source.Stem(), d.links[0].size
	}
	if found[0].inside == nil {
		return nil
	}
	if b.opts.Overlay != "" {
		return layer.Errorf(top, "an overlay cannot lie on a snapshot inside a file").Advise("export that state, and write to the copy")
	}
	then, err := d.AtSnapshot(*found[0].inside)
	if err == nil {
		d.links, d.size = then.links, then.size
	}
	return err
}

func snapshotAdvice(names []string) string {
	if len(names) == 0 {
		return "leave out --snapshot"
	}
	var quoted []string
	for _, name := range names[:min(len(names), maxListedSnapshots)] {
		quoted = append(quoted, strconv.Quote(name))
	}
	if len(names) > maxListedSnapshots {
		quoted = append(quoted, "and more, which diskfuse info lists")
	}
	return "there are " + strings.Join(quoted, ", ")
}

func takenAsItIs(lacking error) error {
	return fmt.Errorf("%w, nor any other, so it is read as it is now", layer.WithoutAdvice(lacking))
}
