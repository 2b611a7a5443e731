package main

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/report"
)

func infoCommand() *cli.Command {
	return &cli.Command{
		Name: "info", ArgsUsage: "IMAGE", Usage: "show the disks, their chains and partitions, the snapshots and the system",
		Flags:  withOpenFlags(jsonFlag(), withFlag(), keyFileFlag()),
		Action: runInfo,
	}
}

func runInfo(c *cli.Context) error {
	keys, err := openKeys(c)
	if err != nil {
		return err
	}
	return withMachine(c, func(m *imgfmt.Machine, present []*imgfmt.Disk, opts imgfmt.Options) error {
		guestOpts := guestOptions(c, opts, keys)
		guestOpts.Shadows = true
		info := report.DescribeMachine(m, guesttree.Open(present, guestOpts))
		if c.Bool("json") {
			return printJSON(info)
		}
		_, err := fmt.Print(info.Text())
		return err
	})
}

func printJSON[T *report.Machine | *report.Guest | checkReport](value T) error {
	text, err := printable.JSON(value, "  ")
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	return err
}

func mapCommand() *cli.Command {
	return &cli.Command{
		Name: "map", ArgsUsage: "IMAGE", Usage: "show which layer and file holds each range",
		Description: "Layer 0 is the image itself, layer 1 its parent, and so on. Offsets and lengths are bytes.",
		Flags: withOpenFlags(jsonFlag(), withFlag(),
			&cli.StringFlag{Name: "layer", Usage: "show only what changed in one `LAYER`, given by its number or its file's name"}),
		Action: withDisk(runMap),
	}
}

// mapEntry is an extent as map --json prints it.
type mapEntry struct {
	Offset     int64             `json:"offset"`
	Length     int64             `json:"length"`
	Kind       imgfmt.ExtentKind `json:"kind"`
	Layer      *int              `json:"layer,omitempty"`
	File       string            `json:"file,omitempty"`
	FileOffset *int64            `json:"file_offset,omitempty"`
	Cause      string            `json:"cause,omitempty"`
}

func runMap(c *cli.Context, d *imgfmt.Disk) error {
	level := 0
	if c.IsSet("layer") {
		if level = findLayer(d.Layers(), c.String("layer")); level < 0 {
			return misuse(c, "the chain has no layer %q: give a number from 0 to %d, or a file's name", c.String("layer"), len(d.Layers())-1)
		}
		// Seen from the top, later snapshots would hide some of its changes.
		for range level {
			d = d.Parent()
		}
	}
	out := bufio.NewWriter(os.Stdout)
	const columns = "%15v %15v  %-10v %5v %15v  %v\n"
	separator := "[\n"
	if !c.Bool("json") {
		fmt.Fprintf(out, columns, "OFFSET", "LENGTH", "KIND", "LAYER", "FILE OFFSET", "FILE")
	}
	for e := range d.Extents(0, d.Size()) {
		if c.IsSet("layer") && e.Layer != 0 {
			continue
		}
		entry := newMapEntry(e, level)
		if !c.Bool("json") {
			fmt.Fprintf(out, columns, e.Offset, e.Length, e.Kind, orDash(entry.Layer), orDash(entry.FileOffset), printable.Line(cmp.Or(e.File, entry.Cause, "-")))
			continue
		}
		text, err := printable.JSON(entry, "")
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s  %s", separator, bytes.TrimSpace(text))
		separator = ",\n"
	}
	if c.Bool("json") && separator == ",\n" {
		fmt.Fprintln(out, "\n]")
	} else if c.Bool("json") {
		fmt.Fprintln(out, "[]")
	}
	return out.Flush()
}

func newMapEntry(e imgfmt.Extent, level int) mapEntry {
	entry := mapEntry{Offset: e.Offset, Length: e.Length, Kind: e.Kind, File: e.File}
	if e.Layer >= 0 {
		entry.Layer = new(e.Layer + level)
	}
	if e.Kind == imgfmt.Data || e.Kind == imgfmt.Compressed {
		entry.FileOffset = &e.FileOffset
	}
	if e.Err != nil {
		entry.Cause = e.Err.Error()
	}
	return entry
}

func orDash[T int | int64](n *T) string {
	if n == nil {
		return "-"
	}
	return strconv.FormatInt(int64(*n), 10)
}

// findLayer returns the layer with that number or name, or -1.
func findLayer(layers []imgfmt.Layer, choice string) int {
	if n, err := strconv.Atoi(choice); err == nil && n >= 0 && n < len(layers) {
		return n
	}
	return slices.IndexFunc(layers, func(l imgfmt.Layer) bool {
		name := filepath.Base(cmp.Or(l.Member, l.Path))
		return name == filepath.Base(choice) || name == choice+filepath.Ext(name)
	})
}
