package report

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/diskfuse/diskfuse/internal/printable"
)

// maxListed is how many files or damaged ranges the text form lists.
const maxListed = 20

// Columns aligns rows of text from an image.
type Columns struct {
	out    *tabwriter.Writer
	prefix string
}

// NewColumns returns columns whose rows start with prefix.
func NewColumns(w io.Writer, prefix string) *Columns {
	return &Columns{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0), prefix}
}

// Row adds a row. An empty cell shows as a dash.
func (c *Columns) Row(cells ...string) {
	for i := range cells {
		cells[i] = cmp.Or(printable.Line(cells[i]), "-")
	}
	fmt.Fprintln(c.out, c.prefix+strings.Join(cells, "\t"))
}

// Field adds a row with a name and a value, unless the value is empty.
func (c *Columns) Field(name, value string) {
	if value != "" {
		c.Row(name, value)
	}
}

// Flush writes the rows.
func (c *Columns) Flush() error { return c.out.Flush() }

func exactSize(bytes int64) string { return fmt.Sprintf("%s (%d bytes)", printable.Size(bytes), bytes) }

func (fs *FileSystem) String() string {
	switch {
	case fs == nil:
		return ""
	case fs.Label != "":
		return fs.Type + ` "` + fs.Label + `"`
	}
	return fs.Type
}

// Text returns the description laid out for people.
func (info *Info) Text() string {
	var out strings.Builder
	// section writes to a strings.Builder, which cannot fail.
	section := func(title, prefix string, rows func(*Columns)) {
		out.WriteString(title)
		c := NewColumns(&out, prefix)
		rows(c)
		_ = c.Flush()
	}
	section("", "", func(c *Columns) {
		c.Field("Disk", info.Name)
		c.Field("Format", info.Layers[0].kind())
		c.Field("Size", exactSize(info.Size))
		c.Field("Allocated", exactSize(info.Allocated))
		c.Field("File system", info.FileSystem.String())
	})

	out.WriteString("\nChain, newest first\n")
	for i, l := range info.Layers {
		indent := "  " + strings.Repeat("   ", min(i, 12))
		branch, trunk := indent, "│  "
		if i > 0 {
			branch = indent[3:] + "└─ "
		}
		if i == len(info.Layers)-1 {
			trunk = "   "
		}
		section(fmt.Sprintf("%s%s  (layer %d)\n", branch, printable.Line(filepath.Base(cmp.Or(l.Member, l.Path))), i), indent+trunk, l.fields)
	}

	if len(info.Database) > 0 {
		section("\nDisk database\n", "  ", func(c *Columns) {
			for _, p := range info.Database {
				c.Row(p.Name, p.Value)
			}
		})
	}
	if t := info.PartitionTable; t != nil {
		section(fmt.Sprintf("\nPartitions: %s, %d-byte sectors, ID %s\n", strings.ToUpper(t.Scheme), t.SectorSize, printable.Line(t.ID)), "  ", func(c *Columns) {
			c.Row("NAME", "OFFSET", "SIZE", "TYPE", "LABEL", "FILE SYSTEM")
			for _, p := range info.Partitions {
				c.Row(fmt.Sprintf("part%d", p.Number), strconv.FormatInt(p.Offset, 10), printable.Size(p.Size), cmp.Or(p.TypeName, p.Type), p.Label, p.FileSystem.String())
			}
		})
	}
	if len(info.LogicalVolumes) > 0 {
		section("\nLogical volumes\n", "  ", func(c *Columns) {
			c.Row("NAME", "SIZE", "FILE SYSTEM")
			for _, v := range info.LogicalVolumes {
				c.Row(v.Name, printable.Size(v.Size), v.FileSystem.String())
			}
		})
	}
	for _, v := range info.Volumes {
		if v.Error == "" || len(v.Details) > 0 { // else the warning says it all
			section(fmt.Sprintf("\nVolume %s\n", printable.Line(cmp.Or(v.File, v.Name))), "  ", v.fields)
		}
	}
	for _, list := range []struct {
		title  string
		ranges []Damage
	}{{"Unreadable ranges", info.Unreadable}, {"Lost ranges, which read as zeros", info.Lost}} {
		if len(list.ranges) > 0 {
			section("\n"+list.title+"\n", "  ", func(c *Columns) {
				c.Row("OFFSET", "LENGTH", "CAUSE")
				for _, r := range list.ranges[:min(len(list.ranges), maxListed)] {
					c.Row(strconv.FormatInt(r.Offset, 10), strconv.FormatInt(r.Length, 10), r.Cause)
				}
				if len(list.ranges) > maxListed {
					c.Row("…", "…", "diskfuse map lists them all")
				}
			})
		}
	}
	if len(info.Warnings) > 0 {
		section("\nWarnings\n", "  ", func(c *Columns) {
			for _, warning := range info.Warnings {
				c.Row(warning)
			}
		})
	}
	return out.String()
}

func (l Layer) kind() string {
	if l.Type == "" || l.Type == l.Format {
		return l.Format
	}
	return strings.ToUpper(l.Format) + ", " + l.Type
}

func (l Layer) fields(c *Columns) {
	c.Field("format", l.kind())
	c.Field("size", exactSize(l.Size))
	c.Field("provides", printable.Size(l.Provides))
	if l.UnitSize != 0 {
		c.Field("allocation unit", printable.Size(l.UnitSize))
	}
	for _, id := range l.IDs {
		c.Field(id.Name, id.Value)
	}
	for _, id := range l.ParentIDs {
		c.Field("parent "+id.Name, id.Value)
	}
	for _, hint := range l.ParentHints {
		c.Field("parent path", hint)
	}
	c.Field("creator", l.Creator)
	if !l.Created.IsZero() {
		c.Field("created", l.Created.Format(time.RFC3339))
	}
	if l.Unclean {
		c.Field("unclean", "yes: in use, or not closed properly")
	}
	for _, p := range l.Properties {
		if !strings.HasPrefix(strings.ToLower(p.Name), "ddb.") { // those have their own section
			c.Field(p.Name, p.Value)
		}
	}
	for _, f := range l.Files[:min(len(l.Files), maxListed)] {
		c.Field("file", fmt.Sprintf("%s, %s, modified %s", f.Path, printable.Size(f.Size), f.Modified.Format(time.RFC3339)))
	}
	if more := len(l.Files) - maxListed; more > 0 {
		c.Field("file", fmt.Sprintf("and %d more, which --json lists", more))
	}
}
