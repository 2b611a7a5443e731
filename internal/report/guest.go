package report

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/printable"
)

// Guest is the table of a machine's volumes, and the systems on them.
type Guest struct {
	Systems []System      `json:"systems"`
	Volumes []GuestVolume `json:"volumes"`
}

// System is an installed operating system.
type System struct {
	Name     string `json:"name"`
	HostName string `json:"host_name,omitempty"`
	// Root is its root's path in the tree of volumes.
	Root     string   `json:"root"`
	Warnings []string `json:"warnings,omitempty"`
}

// State says whether a volume's files can be had.
type State string

// The states of a volume.
const (
	Readable    State = "readable"
	Unreadable  State = "unreadable"  // it is damaged, locked or incomplete
	Unsupported State = "unsupported" // diskfuse does not read its type, or a feature of it
	Unknown     State = "unknown"     // it has no known file system
	NoFiles     State = "no-files"    // it is swap space, or holds other volumes
)

// GuestVolume is a row of the table of volumes.
type GuestVolume struct {
	Name       string      `json:"name"`
	Size       int64       `json:"size"`
	FileSystem *FileSystem `json:"filesystem"`
	State      State       `json:"state"`
	Reason     string      `json:"reason,omitempty"`
	Journal    string      `json:"journal,omitempty"`
	// Places are where the guest mounts it, and Subvolumes the folder of its top level.
	Places     []string `json:"places,omitempty"`
	Subvolumes string   `json:"subvolumes,omitempty"`
	Warnings   []string `json:"warnings,omitempty"`
	// Driver and Path are set by browse.
	Driver string `json:"driver,omitempty"`
	Path   string `json:"path,omitempty"`
}

// DescribeGuest opens every volume of a machine.
func DescribeGuest(m *guesttree.Machine) *Guest {
	return &Guest{
		Systems: convert(m.Systems(), func(s *guesttree.System) System { return System{s.Name, s.HostName, s.Folder, s.Warnings} }),
		Volumes: convert(m.Volumes(), describeGuestVolume),
	}
}

func describeGuestVolume(v *guesttree.Volume) GuestVolume {
	row := GuestVolume{Name: v.Name, Size: v.Source.Size(), State: Readable, Places: v.Places(), Subvolumes: v.TopLevel()}
	if v.Type != "" {
		row.FileSystem = (*FileSystem)(&v.Result)
	}
	summary, err := v.Summary()
	if err == nil {
		row.Journal, row.Warnings = string(summary.Journal), summary.Warnings
		return row
	}
	switch row.Reason = err.Error(); {
	case errors.Is(err, guesttree.ErrUnknown):
		row.State = Unknown
	case v.Benign():
		row.State = NoFiles
	case errors.Is(err, errors.ErrUnsupported):
		row.State = Unsupported
	default:
		row.State = Unreadable
	}
	return row
}

// Print writes the table. With mounted, it has the columns that browse fills.
func (g *Guest) Print(w io.Writer, mounted bool) error {
	for _, s := range g.Systems {
		name := s.Name
		if s.HostName != "" {
			name += ", host name " + s.HostName
		}
		fmt.Fprintln(w, printable.Line(name+", in "+s.Root))
	}
	if len(g.Systems) > 0 {
		fmt.Fprintln(w)
	}
	table := NewColumns(w, "")
	heading := []string{"VOLUME", "SIZE", "FILE SYSTEM", "JOURNAL", "IN THE GUEST", "FILES"}
	if mounted {
		heading = append(heading[:len(heading)-1], "DRIVER", "MOUNTED ON")
	}
	table.Row(heading...)
	for _, v := range g.Volumes {
		cells := []string{v.Name, printable.Size(v.Size), v.FileSystem.String(), v.Journal, strings.Join(v.Places, " ")}
		if mounted {
			cells = append(cells, v.Driver)
		}
		table.Row(append(cells, v.where(mounted))...)
	}
	return table.Flush()
}

func (v GuestVolume) where(mounted bool) string {
	switch {
	case v.State == Unreadable:
		return "skipped: unreadable: " + v.Reason
	case v.State != Readable:
		return "skipped: " + v.Reason
	case mounted && v.Path == "":
		return "not in the guest's tree"
	case v.Subvolumes != "":
		return fmt.Sprintf("%s, and all subvolumes in %s/", cmp.Or(v.Path, v.Name+"/"), v.Subvolumes)
	}
	return cmp.Or(v.Path, v.Name+"/")
}
