package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/extract"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

const pathsHelp = "A PATH starts with a volume (part1/etc/hosts), or is the guest's own (/etc/hosts, C:\\Windows).\n" +
	"Links are followed inside the guest only."

// errReported ends a command whose failures have been told one by one.
var errReported = errors.New("some files failed")

func catCommand() *cli.Command {
	return &cli.Command{
		Name: "cat", ArgsUsage: "IMAGE PATH...", Usage: "print the guest's files",
		Description: pathsHelp, Flags: withGuestFlags(withFlag()), Action: withGuest(runCat),
	}
}

func runCat(c *cli.Context, m *guesttree.Machine) (result error) {
	widenPipe(os.Stdout)
	for _, path := range c.Args().Tail() {
		file, err := m.Find(path, true)
		if err == nil {
			err = extract.Cat(c.Context, file, os.Stdout)
		}
		if _, writing := errors.AsType[transfer.WriteError](err); writing {
			return err
		} else if err != nil {
			messages.fail(err)
			result = errReported
		}
	}
	return result
}

func cpCommand() *cli.Command {
	return &cli.Command{
		Name: "cp", ArgsUsage: "IMAGE PATH... DEST|-", Usage: "copy the guest's files and folders out",
		Description: pathsHelp + "\n" +
			"It copies as cp -a does, but overwrites nothing, and makes no devices or set-ID files. It goes\n" +
			"on past a file that cannot be read, and then exits 1. With -, a tar archive goes to stdout.",
		// What cp needs these for is what this always does.
		Flags:  withGuestFlags(withFlag(), &cli.BoolFlag{Name: "a", Aliases: []string{"r", "R", "p"}, Hidden: true}),
		Action: withGuest(runCp), UseShortOptionHandling: true,
	}
}

func runCp(c *cli.Context, m *guesttree.Machine) error {
	paths, dest := c.Args().Slice()[1:c.NArg()-1], c.Args().Get(c.NArg()-1)
	if dest == "-" && isTerminal(os.Stdout) {
		return misuse(c, "a tar archive is not for a terminal: redirect stdout, or name a folder")
	}
	var items []extract.Item
	var missing error
	for _, path := range paths {
		n, err := m.Find(path, false)
		if err != nil {
			messages.fail(err)
			missing = errReported
			continue
		}
		if n.IsLink() {
			messages.warn(fmt.Errorf("%s: it is a symbolic link, and is copied as one; diskfuse cat gives what it leads to", path))
		}
		items = append(items, extract.Item{Node: n, Name: lastName(path, n)})
	}
	if len(items) == 0 {
		return missing
	}
	defer messages.endProgress()
	observer := extract.Observer{Failed: messages.fail, Warn: messages.warn, Progress: func(done int64) { messages.progress("copying", done, unknownTotal) }}
	var err error
	if dest == "-" {
		widenPipe(os.Stdout)
		err = extract.Tar(c.Context, items, os.Stdout, observer)
	} else {
		err = interruptibly(c.Context, func(ctx context.Context) error { return copyTo(ctx, items, len(paths) == 1, dest, observer) })
	}
	if err != nil {
		return err
	}
	return missing
}

// lastName returns the name that a path gives its copy, or "" where it means a folder's content.
func lastName(path string, n *guesttree.Node) string {
	name := filepath.Base(guesttree.Slashed(path))
	if name == "." || name == ".." || n.Parent() == n.Place {
		return ""
	}
	return name
}

// copyTo takes dest as cp does: as the folder to copy into if it is one, and else as the copy's name.
func copyTo(ctx context.Context, items []extract.Item, single bool, dest string, observer extract.Observer) error {
	info, err := os.Stat(dest)
	switch {
	case err == nil && info.IsDir():
	case err == nil:
		return fmt.Errorf("%s: it exists, and is not overwritten", dest)
	case !errors.Is(err, fs.ErrNotExist):
		return err
	case single && (items[0].Node.IsDir() || !strings.HasSuffix(dest, "/")):
		dest = strings.TrimRight(dest, "/")
		parent, name := filepath.Split(dest)
		items, dest = slices.Clone(items), parent+"."
		items[0].Name = name
	default:
		if err := os.Mkdir(dest, 0o777); err != nil {
			return err
		}
	}
	return extract.Copy(ctx, items, dest, observer)
}

// widenPipe lets the reader at the other end be woken for a MiB at a time, and not
// for each 64 KiB. Where f is no pipe, or the user's pipes are at their limit, nothing is lost.
func widenPipe(f *os.File) { _, _ = unix.FcntlInt(f.Fd(), unix.F_SETPIPE_SZ, 1<<20) }
