package ldm

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

// maxLacks is how many disks a message names.
const maxLacks = 8

var errInconsistent = errors.New("its records in the database do not fit together")

// assembly is an attempt to put one volume together.
type assembly struct {
	*volumeRecord
	group *group
	disks []*disk // those of its disks that were given
	// needed is the count of commits that a disk must have to be current.
	needed uint64
	// lacks says why each part that is not used is not.
	lacks      []string
	needsDisks bool
}

func newAssembly(g *group, v *volumeRecord) *assembly {
	a := &assembly{volumeRecord: v, group: g, needed: v.commit}
	for _, c := range v.components {
		for _, e := range c.extents {
			a.needed = max(a.needed, c.commit, e.commit)
			if d := g.byGUID[e.disk.guid]; d != nil && !slices.Contains(a.disks, d) {
				a.disks, a.needed = append(a.disks, d), max(a.needed, d.commits())
			}
		}
	}
	// Only a redundant volume goes on being written while one of its disks is away.
	if a.needed = min(a.needed, g.newest.commits()); a.redundant() {
		a.needed = g.newest.commits()
	}
	return a
}

func (a *assembly) redundant() bool { return a.shape() == "mirrored" || a.shape() == "raid5" }

func (a *assembly) shape() string {
	switch {
	case len(a.components) == 0:
		return "unknown"
	case len(a.components) > 1:
		return "mirrored"
	}
	switch c := a.components[0]; {
	case c.layout == raid5:
		return "raid5"
	case c.layout == striped:
		return "striped"
	case slices.ContainsFunc(c.extents, func(e *extent) bool { return e.disk != c.extents[0].disk }):
		return "spanned"
	}
	return "simple"
}

func inSync(state string) bool { return state == "ACTIVE" || state == "CLEAN" }

func (a *assembly) lack(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); len(a.lacks) < maxLacks && !slices.Contains(a.lacks, text) {
		a.lacks = append(a.lacks, text)
	}
}

// source returns an extent's bytes, or nil if they are missing or must not be used.
func (a *assembly) source(e *extent) rangemap.Source {
	switch d := a.group.byGUID[e.disk.guid]; {
	case d == nil:
		a.needsDisks = true
		a.lack("it lacks the dynamic disk %q, of at least %s, with the GUID %q", e.disk.name, printable.Size(e.disk.usedBytes), e.disk.guid)
	case d.db == nil && a.redundant():
		a.lack("%s is not used, as nothing shows that it is in sync", d)
	case d.db != nil && d.commits() < a.needed:
		a.lack("%s is not used, as it is stale: its database is at change %d, and that of %s at %d", d, d.commits(), a.group.newest, a.group.newest.commits())
	case e.diskAt+e.size > d.dataBytes:
		a.lack("its extent %q lies outside the data of %s", e.name, d)
	case d.dataAt+e.diskAt+e.size > d.Size() && a.redundant():
		a.lack("%s is not used, as it is cut short", d)
	default:
		return rangemap.Slice(d.Volume, d.dataAt+e.diskAt, e.size)
	}
	return nil
}

// columns lays a component's extents end to end in each of its columns.
func (a *assembly) columns(c *component) (columns []raid.Member, columnBytes int64, err error) {
	if c.columnCount == 0 || c.columnCount > raid.MaxMembers || c.extentCount != uint64(len(c.extents)) {
		return nil, 0, errInconsistent
	}
	parts, sizes := make([][]raid.Member, c.columnCount), make([]int64, c.columnCount)
	for _, e := range c.extents {
		if c.layout == concatenated && e.column != 0 {
			return nil, 0, errInconsistent
		}
		if e.column >= c.columnCount || e.columnAt != sizes[e.column] {
			return nil, 0, errInconsistent
		}
		parts[e.column], sizes[e.column] = append(parts[e.column], raid.Member{Data: a.source(e)}), e.columnAt+e.size
	}
	columns, columnBytes = make([]raid.Member, c.columnCount), slices.Min(sizes)
	for i, members := range parts {
		if view, err := (raid.Array{Level: raid.Linear, Members: members}).View(); err == nil {
			columns[i].Data = rangemap.NewView(view, columnBytes)
		} else if !errors.Is(err, raid.ErrTooFew) {
			return nil, 0, err
		}
	}
	return columns, columnBytes, nil
}

// componentView returns one copy of the volume.
func (a *assembly) componentView(c *component) (*rangemap.View, error) {
	columns, columnBytes, err := a.columns(c)
	if err != nil {
		return nil, err
	}
	array := raid.Array{Level: raid.Linear, Members: columns, MemberBytes: columnBytes, Salvaged: a.salvaged(), Dirty: !inSync(a.state)}
	switch c.layout {
	case concatenated:
	case striped:
		array.Level, array.ChunkBytes = 0, c.chunkBytes
	case raid5:
		array.Level, array.Layout, array.ChunkBytes = 5, raid.LeftSymmetric, c.chunkBytes
		for _, e := range c.extents {
			if e.marks != 0 && columns[e.column].Data != nil {
				a.lack("its extent %q is not used, as it is marked and may be out of sync", e.name)
				columns[e.column].Data = nil
			}
		}
		if array.Missing() > 0 && !inSync(a.state) {
			a.lack("its parity is not in sync")
			return nil, raid.ErrTooFew
		}
	default:
		return nil, fmt.Errorf("its layout, %d, is not known", c.layout)
	}
	view, err := array.View()
	if err == nil && view.Size() < a.size {
		return nil, errInconsistent
	}
	return view, err
}

func (c *component) marked() bool {
	return c.marks != 0 || slices.ContainsFunc(c.extents, func(e *extent) bool { return e.marks != 0 })
}

func (a *assembly) salvaged() bool {
	return slices.ContainsFunc(a.disks, func(d *disk) bool { return d.Salvaged })
}

// view returns the first copy of the volume that is whole and in sync. The others
// stand in for what salvage has lost of it.
func (a *assembly) view() (*rangemap.View, error) {
	if a.size == 0 || a.componentCount == 0 || a.componentCount != uint64(len(a.components)) {
		return nil, errInconsistent
	}
	// A mark that every copy has does not tell a good one from a bad one.
	anyUnmarked := slices.ContainsFunc(a.components, func(c *component) bool { return !c.marked() })
	var first *rangemap.View
	var copies []raid.Member
	for _, c := range a.components {
		if len(a.components) > 1 && (!inSync(c.state) || c.marked() && anyUnmarked) {
			a.lack("its copy %q is not used, as it is not known to be in sync", c.name)
			continue
		}
		view, err := a.componentView(c)
		if err != nil && !errors.Is(err, raid.ErrTooFew) {
			a.lack("%v", err)
		} else if err == nil {
			first, copies = cmp.Or(first, view), append(copies, raid.Member{Data: view})
		}
	}
	switch {
	case first == nil:
		return nil, errors.New(a.explain())
	case a.salvaged() && inSync(a.state):
		return raid.Array{Level: 1, MemberBytes: a.size, Members: copies, Salvaged: true}.View()
	}
	return first, nil
}

// explain says what is lacking, and what to do about it.
func (a *assembly) explain() string {
	text := strings.Join(a.lacks, "; ")
	switch {
	case a.needsDisks && a.group.isCopy:
		return text + "; a disk appears twice, as in a clone or a snapshot, so give one copy at a time"
	case a.needsDisks:
		return text + "; give all the machine's disks"
	}
	return text
}

func (a *assembly) report(s *volume.Scan) {
	name := a.group.newest.db.groupName + "-" + a.name
	spec := volume.Spec{
		Name: name, UUID: a.guid, Identity: a.guid, What: fmt.Sprintf("dynamic volume %q", name), SectorSize: int(a.group.newest.sectorBytes),
		Details: []volume.Detail{{Name: "type", Value: a.shape()}},
	}
	if a.driveHint != "" {
		spec.Details = append(spec.Details, volume.Detail{Name: "drive", Value: a.driveHint})
		spec.What += fmt.Sprintf(" (%s)", printable.Line(a.driveHint))
	}
	for _, d := range a.disks {
		spec.On = append(spec.On, d.Volume)
	}
	view, err := a.view()
	if err != nil {
		if len(spec.On) == 0 {
			spec.On = append(spec.On, a.group.newest.Volume)
		}
		s.Fail(spec, err)
		return
	}
	if spec.Map, spec.Size = view, a.size; s.Add(spec) == nil {
		return
	}
	if len(a.lacks) > 0 {
		s.Warn("%s is read degraded: %s", spec.What, a.explain())
	}
	if a.shape() == "mirrored" && !inSync(a.state) {
		s.Warn("%s is in the state %q, so its copies may differ; the one that has been in place longest is read", spec.What, a.state)
	}
	for _, d := range a.disks {
		if twin := d.twins[a.guid]; twin != nil {
			s.Supersede(twin)
		}
	}
}
