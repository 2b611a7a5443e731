package report

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/guesttree"
)

// Machine is what info prints. With one disk, that disk's fields are at the top
// level, and with several they are in Disks.
type Machine struct {
	Definition *Definition `json:"machine,omitempty"`
	*Info
	Disks []*Info `json:"disks,omitempty"`
	// Guest is set if a system is installed.
	Guest *Guest `json:"guest,omitempty"`
}

// Definition is what a machine's definition or folder says of it.
type Definition struct {
	Path      string     `json:"path"`
	Name      string     `json:"name,omitempty"`
	Snapshots []Snapshot `json:"snapshots"`
}

// Snapshot is an earlier state of all the disks.
type Snapshot struct {
	ID       string    `json:"id"`
	ParentID string    `json:"parent_id,omitempty"`
	Name     string    `json:"name"`
	Created  time.Time `json:"created,omitzero"`
	Current  bool      `json:"current"`
}

// DescribeMachine reads all the tables of the guest's disks, and opens its file systems.
func DescribeMachine(opened *imgfmt.Machine, guest *guesttree.Machine) *Machine {
	m := &Machine{Disks: convert(guest.Layouts(), Describe)}
	if len(m.Disks) == 1 {
		m.Info, m.Disks = m.Disks[0], nil
	}
	if opened.Path != "" {
		m.Definition = &Definition{opened.Path, opened.Name, convert(opened.Snapshots, func(s imgfmt.MachineSnapshot) Snapshot { return Snapshot(s) })}
	}
	if len(guest.Systems()) > 0 {
		m.Guest = DescribeGuest(guest)
	}
	return m
}

// Text returns the description laid out for people.
func (m *Machine) Text() string {
	// All of this writes to a strings.Builder, which cannot fail.
	var out strings.Builder
	if m.Definition != nil {
		m.Definition.print(&out)
	}
	if m.Info != nil {
		out.WriteString(m.Info.Text())
	}
	for i, disk := range m.Disks {
		if i > 0 {
			out.WriteString("\n")
		}
		fmt.Fprintf(&out, "── Disk %d of %d ──\n\n%s", i+1, len(m.Disks), disk.Text())
	}
	if m.Guest != nil {
		out.WriteString("\nGuest: ")
		_ = m.Guest.Print(&out, false)
	}
	return out.String()
}

func (d *Definition) print(out *strings.Builder) {
	c := NewColumns(out, "")
	c.Field("Machine", d.Name)
	c.Field("Found by", d.Path)
	_ = c.Flush()
	if len(d.Snapshots) > 0 {
		out.WriteString("\nSnapshots\n")
		names := make(map[string]string)
		for _, s := range d.Snapshots {
			names[s.ID] = s.Name
		}
		c = NewColumns(out, "  ")
		c.Row("NAME", "TAKEN", "FOLLOWS", "ID")
		for _, s := range d.Snapshots {
			c.Row(s.cells(cmp.Or(names[s.ParentID], s.ParentID))...)
		}
		_ = c.Flush()
	}
	out.WriteString("\n")
}

func (s Snapshot) cells(parent string) []string {
	cells := []string{s.Name, "", parent, "{" + s.ID + "}"}
	if !s.Created.IsZero() {
		cells[1] = s.Created.Format(time.RFC3339)
	}
	if s.Current {
		cells = append(cells, "the present state follows it")
	}
	return cells
}
