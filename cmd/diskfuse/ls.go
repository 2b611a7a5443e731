package main

import (
	"bufio"
	"cmp"
	"os"
	"path"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/report"
)

func lsCommand() *cli.Command {
	return &cli.Command{
		Name: "ls", ArgsUsage: "IMAGE [PATH]", Usage: "list the guest's volumes, or its files",
		Description: "With no PATH, it prints the table of volumes.\n" + pathsHelp,
		Flags: withGuestFlags(
			boolFlag("l", "show modes, owners, sizes, times in UTC and links' targets"),
			boolFlag("R", "list subfolders too, and show each file by its whole path"),
			jsonFlag(), withFlag(),
			&cli.BoolFlag{Name: "a", Hidden: true}, // nothing is hidden anyway
		),
		Action: withGuest(runLs), UseShortOptionHandling: true,
	}
}

func runLs(c *cli.Context, m *guesttree.Machine) error {
	given := c.Args().Get(1)
	if given == "" && !c.Bool("R") {
		return printTable(c, report.DescribeGuest(m), false)
	}
	n, err := m.Find(given, false)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	l := &lister{recursive: c.Bool("R"), Listing: report.NewListing(out, c.Bool("l"), c.Bool("json"))}
	if n.IsLink() && !c.Bool("l") && !c.Bool("json") { // as ls does
		if target, err := m.Find(given+"/", true); err == nil {
			n = target
		}
	}
	if n.IsDir() {
		l.folder(n, guesttree.Slashed(given))
	} else {
		l.report(l.Add(n, guesttree.Slashed(given), given))
	}
	l.End()
	return cmp.Or(out.Flush(), l.result)
}

type lister struct {
	*report.Listing
	walker    guesttree.Walker
	recursive bool
	result    error
}

func (l *lister) report(err error) {
	if err != nil {
		messages.fail(err)
		l.result = errReported
	}
}

func (l *lister) folder(dir *guesttree.Node, dirPath string) {
	entries, err := l.walker.Entries(dir)
	l.report(err)
	for _, e := range entries {
		whole, shown := path.Join(dirPath, e.Name), e.Name
		if l.recursive {
			shown = whole
		}
		n, err := dir.Child(e).Open()
		if err != nil {
			l.AddUnreadable(whole, shown, err)
			l.report(err)
			continue
		}
		if l.report(l.Add(n, whole, shown)); l.recursive && n.IsDir() {
			l.folder(n, whole)
		}
	}
}
