package report

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/printable"
)

// GuestFile is a file as ls --json prints it.
type GuestFile struct {
	Name string `json:"name"`
	Path string `json:"path"`
	// PathBytes is set where JSON cannot hold the path, as it is not UTF-8.
	PathBytes []byte `json:"path_base64,omitempty"`
	*GuestInode
	Error string `json:"error,omitempty"`
}

// GuestInode is what a file records of itself.
type GuestInode struct {
	Type        string      `json:"type"`
	Size        int64       `json:"size"`
	Allocated   int64       `json:"allocated"`
	Mode        string      `json:"mode"`
	UID         uint32      `json:"uid"`
	GID         uint32      `json:"gid"`
	Links       uint32      `json:"links"`
	Inode       uint64      `json:"inode"`
	Target      string      `json:"target,omitempty"`
	TargetBytes []byte      `json:"target_base64,omitempty"`
	Device      string      `json:"device,omitempty"`
	Accessed    string      `json:"accessed,omitempty"`
	Modified    string      `json:"modified,omitempty"`
	Changed     string      `json:"changed,omitempty"`
	Born        string      `json:"born,omitempty"`
	Attributes  []Attribute `json:"attributes,omitempty"`
}

// Attribute is an extended attribute or an NTFS stream.
type Attribute struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// Listing prints files as they come. Its writer keeps its own errors.
type Listing struct {
	out        io.Writer
	long, json bool
	count      int
}

// NewListing returns a listing of names, of long lines, or in JSON.
func NewListing(out io.Writer, long, json bool) *Listing {
	return &Listing{out: out, long: long, json: json}
}

// timeText is empty for a time that is not recorded. Unlike a time.Time in JSON, it takes any year.
func timeText(t time.Time, layout string) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(layout)
}

// Add prints a file by the name shown. It returns why a part of it could not be read.
func (l *Listing) Add(n *guesttree.Node, wholePath, shown string) (err error) {
	if !l.long && !l.json {
		fmt.Fprintln(l.out, printable.Line(shown))
		return nil
	}
	stat := n.Stat
	inode := &GuestInode{
		Type: guesttree.TypeName(stat.Mode), Size: stat.Size, Allocated: stat.Allocated, Mode: fmt.Sprintf("%04o", filesystem.UnixMode(stat.Mode)&0o7777),
		UID: stat.UID, GID: stat.GID, Links: stat.Links, Inode: n.Identity().ID.Number,
	}
	size := strconv.FormatInt(stat.Size, 10)
	if n.IsLink() {
		if inode.Target, err = n.Target(); !utf8.ValidString(inode.Target) {
			inode.TargetBytes = []byte(inode.Target)
		}
		shown += " -> " + inode.Target
	} else if stat.Mode&fs.ModeDevice != 0 {
		inode.Device = fmt.Sprintf("%d:%d", stat.Major, stat.Minor)
		size = inode.Device
	}
	if !l.json {
		fmt.Fprintf(l.out, longLine, modeText(stat.Mode), stat.Links, stat.UID, stat.GID, size, timeText(stat.Modified, time.DateTime), printable.Line(shown))
		return err
	}
	inode.Accessed, inode.Modified = timeText(stat.Accessed, time.RFC3339Nano), timeText(stat.Modified, time.RFC3339Nano)
	inode.Changed, inode.Born = timeText(stat.Changed, time.RFC3339Nano), timeText(stat.Born, time.RFC3339Nano)
	attributes, attributesErr := n.Attributes()
	for _, a := range attributes {
		inode.Attributes = append(inode.Attributes, Attribute{a.Name, a.Value.Size()})
	}
	err = errors.Join(err, attributesErr)
	l.addJSON(wholePath, inode, err)
	return err
}

const longLine = "%s %3v %5v %5v %12s %19s %s\n"

// AddUnreadable prints a name whose inode cannot be read.
func (l *Listing) AddUnreadable(wholePath, shown string, why error) {
	switch {
	case l.json:
		l.addJSON(wholePath, nil, why)
	case l.long:
		fmt.Fprintf(l.out, longLine, "??????????", "?", "?", "?", "?", "?", printable.Line(shown))
	default:
		fmt.Fprintln(l.out, printable.Line(shown))
	}
}

func (l *Listing) addJSON(wholePath string, inode *GuestInode, problem error) {
	file := GuestFile{Name: path.Base(wholePath), Path: wholePath, GuestInode: inode}
	if !utf8.ValidString(wholePath) {
		file.PathBytes = []byte(wholePath)
	}
	if problem != nil {
		file.Error = problem.Error()
	}
	separator := ",\n"
	if l.count++; l.count == 1 {
		separator = "[\n"
	}
	text, _ := printable.JSON(file, "") // strings and numbers always encode
	fmt.Fprintf(l.out, "%s  %s", separator, bytes.TrimSpace(text))
}

// End ends the listing.
func (l *Listing) End() {
	if l.json && l.count == 0 {
		fmt.Fprintln(l.out, "[]")
	} else if l.json {
		fmt.Fprintln(l.out, "\n]")
	}
}

// modeText returns a mode as ls shows it.
func modeText(mode fs.FileMode) string {
	text := []byte(mode.Perm().String())
	text[0] = "?pc?d?b?-?l?s???"[filesystem.UnixMode(mode)>>12]
	for i, special := range []fs.FileMode{fs.ModeSetuid, fs.ModeSetgid, fs.ModeSticky} {
		if at := 3 + 3*i; mode&special != 0 && text[at] == 'x' {
			text[at] = "sst"[i]
		} else if mode&special != 0 {
			text[at] = "SST"[i]
		}
	}
	return string(text)
}
