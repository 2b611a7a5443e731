package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/fusefs"
	"github.com/diskfuse/diskfuse/guest"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/kernelfs"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/report"
)

func browseCommand() *cli.Command {
	return &cli.Command{
		Name: "browse", ArgsUsage: "IMAGE... DIR", Usage: "mount the guest's files, read-only",
		Description: "Each volume is a folder: DIR/part1, DIR/VG-LV, or DIR/disk where there is no partition table.\n" +
			"Journals are replayed in memory, and no link leads out of DIR. When you run this as root, the\n" +
			"kernel mounts the file systems that diskfuse does not read. Undo it with diskfuse unmount DIR.",
		Flags: withGuestFlags(append([]cli.Flag{
			jsonFlag(),
			boolFlag("root", "make DIR the guest's own tree, put together from its fstab"),
			boolFlag("raw-links", "leave symbolic links as stored, so that they may lead to this machine's files"),
			boolFlag("kernel", "use the kernel's drivers for every volume; needs root"),
			boolFlag("userspace", "use no kernel driver, even for what diskfuse does not read"),
			&cli.BoolFlag{Name: "rw", Hidden: true}, &cli.StringFlag{Name: "overlay", Hidden: true},
		}, daemonFlags()...)...),
		Action: runBrowse,
	}
}

func runBrowse(c *cli.Context) error {
	opts, err := openOptions(c)
	if err == nil {
		_, err = wantsReadOnly(c)
	}
	switch {
	case err != nil:
		return err
	case c.Bool("rw") || c.IsSet("overlay"):
		return misuse(c, "browse is read-only; to change a guest's files, use diskfuse mount with --rw or --overlay and mount the volume's raw file, as the recipe \"Edit a file in a guest\" in man diskfuse shows")
	case c.Bool("kernel") && (c.Bool("userspace") || c.Bool("root")):
		return misuse(c, "--kernel cannot go with --userspace or --root")
	case c.Bool("kernel") && os.Geteuid() != 0:
		return errors.New("only root may use the kernel's drivers; leave out --kernel")
	}
	keys, err := openKeys(c)
	if err != nil {
		return err
	}
	if !c.Bool("foreground") && !daemon.IsChild() {
		return daemon.Start(keys.serve)
	}
	images, dir := c.Args().Slice()[:c.NArg()-1], c.Args().Get(c.NArg()-1)
	b := &browser{Context: c, dir: dir}
	s := &service{dir: dir, foreground: c.Bool("foreground"), keys: keys, mount: b.mount, announce: b.announce}
	s.open = func() error {
		if err := s.openImages(images, opts); err != nil {
			return err
		}
		disks, err := presentDisks(s.machine)
		if err != nil {
			return err
		}
		b.machine = guesttree.Open(disks, guestOptions(c, opts, keys))
		return b.plan()
	}
	return s.run()
}

// browser is what browse adds to a daemon's life.
type browser struct {
	*cli.Context
	// dir is as the user gave it. If that is ".", only resolved leads into the mount.
	dir, resolved string
	machine       *guesttree.Machine
	table         *report.Guest
	// lent holds the volumes that the kernel is to mount.
	lent []loan
}

type loan struct {
	*guesttree.Volume
	settle func(mounted bool)
}

// plan opens the volumes, and sets aside those for the kernel.
func (b *browser) plan() error {
	b.table = report.DescribeGuest(b.machine)
	if b.Bool("root") {
		_, err := b.machine.Root()
		return err
	}
	for i, v := range b.machine.Volumes() {
		row := &b.table.Volumes[i]
		switch wanted := row.State != report.Readable || b.Bool("kernel"); {
		case !wanted || !v.MayHoldFiles() || !kernelfs.Knows(v.Type):
		case os.Geteuid() == 0 && !b.Bool("userspace"):
			b.lent = append(b.lent, loan{v, v.Lend()})
		case row.State == report.Unsupported:
			row.Reason += "; the kernel may, for root and without --userspace"
		}
	}
	return nil
}

func (b *browser) mount(warn func(error)) (_ *fusefs.Server, err error) {
	if b.resolved, err = mounts.Resolve(b.dir); err != nil {
		return nil, err
	}
	if current, _ := syscall.Getwd(); current == b.resolved {
		warn(fmt.Errorf(`%s: this is your current folder, so you see the guest's files only after cd "$PWD"`, b.dir))
	}
	opts := fusefs.BrowseOptions{AllowOther: b.Bool("allow-other"), Root: b.Bool("root"), RawLinks: b.Bool("raw-links"), Warn: warn}
	return fusefs.Browse(b.resolved, (*guest.Machine)(b.machine), opts)
}

// announce has the kernel mount its volumes, and prints the table.
func (b *browser) announce(rawDisks []string) error {
	for i := range b.table.Volumes {
		if row := &b.table.Volumes[i]; row.State == report.Readable {
			row.Driver, row.Path = "diskfuse", b.pathOf(row)
		}
	}
	for _, l := range b.lent {
		l.settle(b.mountInKernel(l.Volume, rawDisks))
	}
	if err := printTable(b.Context, b.table, true); err != nil {
		return err
	}
	if !slices.ContainsFunc(b.table.Volumes, func(v report.GuestVolume) bool { return v.State == report.Readable }) {
		return fmt.Errorf("%s: none of its file systems could be mounted; diskfuse mount gives the raw volumes", b.Args().First())
	}
	return nil
}

func (b *browser) pathOf(row *report.GuestVolume) string {
	switch {
	case !b.Bool("root"):
		return filepath.Join(b.dir, row.Name)
	case len(row.Places) > 0:
		return filepath.Join(b.dir, strings.TrimPrefix(row.Places[0], `C:\`))
	case len(b.table.Systems) == 0: // the one volume of a data disk
		return b.dir
	}
	return ""
}

// mountInKernel reports whether it could, and notes the outcome in the table.
func (b *browser) mountInKernel(v *guesttree.Volume, rawDisks []string) bool {
	file := rawDisks[slices.Index(b.machine.Disks(), v.Source.Disks()[0])]
	if v.Source.Kind != nil {
		file = filepath.Join(strings.TrimSuffix(file, ".raw"), v.Source.Path()+".raw")
	}
	row, dir := &b.table.Volumes[v.Number], filepath.Join(b.resolved, v.Name)
	err := kernelfs.Mount(kernelfs.Request{File: []byte(file), Dir: []byte(dir), Type: v.Type, SectorSize: v.Source.SectorSize})
	switch {
	case err != nil && row.State == report.Readable:
		messages.warn(fmt.Errorf("%s: diskfuse reads it itself, as the kernel could not: %w", v.Name, err))
	case err != nil:
		row.Reason += "; nor could the kernel mount it: " + err.Error()
	default:
		row.State, row.Driver, row.Path, row.Subvolumes = report.Readable, "kernel "+v.Type, b.pathOf(row), ""
		if row.Journal != "" {
			row.Journal = string(filesystem.JournalPending)
		}
	}
	return err == nil
}

func printTable(c *cli.Context, table *report.Guest, mounted bool) error {
	if c.Bool("json") {
		return printJSON(table)
	}
	return table.Print(os.Stdout, mounted)
}
