package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/fusefs"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
)

func daemonFlags() []cli.Flag {
	return []cli.Flag{
		boolFlag("foreground", "stay attached and log to stderr", "f"),
		boolFlag("allow-other", "let other users read the mount, under normal permission checks"),
		boolFlag("ro", "mount read-only, as is the default; also -o ro"),
		&cli.StringSliceFlag{Name: "o", Hidden: true},
	}
}

func mountCommand() *cli.Command {
	return &cli.Command{
		Name: "mount", ArgsUsage: "IMAGE... DIR", Usage: "serve each image as a raw file",
		Description: "Each disk is DIR/NAME.raw. Beside it, DIR/NAME/ holds info.json, its partitions (part1.raw),\n" +
			"other volumes (lvm/, md/, unlocked/ and so on) and earlier states (snapshots/). The disks' paths\n" +
			"are printed once they can be read. DIR is created if it is missing. The default is read-only.\n" +
			"The files cannot be truncated, so write to them with dd conv=notrunc, not with cp or >.",
		Flags: withOpenFlags(append([]cli.Flag{
			boolFlag("rw", "write to the image itself; its parents do not change"),
			&cli.StringFlag{Name: "overlay", Usage: "write to `FILE`, a child image that is created or reopened, and leave the image as it is; for several disks, a folder"},
			boolFlag("force", "write although that may harm a snapshot, a running VM or its backups"),
			keyFileFlag(),
			&cli.StringSliceFlag{Name: kernelFlag, Hidden: true},
		}, daemonFlags()...)...),
		Action: runMount,
	}
}

func runMount(c *cli.Context) error {
	opts, err := openOptions(c)
	if err != nil {
		return err
	}
	opts.Writable, opts.Overlay, opts.Force = c.Bool("rw"), c.String("overlay"), c.Bool("force")
	images, dir := c.Args().Slice()[:c.NArg()-1], c.Args().Get(c.NArg()-1)
	readOnly, err := wantsReadOnly(c)
	switch writes := opts.Writable || opts.Overlay != ""; {
	case err != nil:
		return err
	case readOnly && writes:
		return misuse(c, "--ro and -o ro cannot go with --rw or --overlay")
	case opts.Snapshot != "" && opts.Writable && opts.Overlay == "":
		return misuse(c, "--snapshot is read-only, so it cannot go with --rw; --overlay writes on top of it")
	case c.IsSet("overlay") && opts.Overlay == "":
		return misuse(c, "--overlay takes a file name, not an empty string")
	case len(images) > 1 && isOneFile(opts.Overlay):
		return misuse(c, "a file takes the writes of one image, and %d were given: give --overlay a folder", len(images))
	case opts.Salvage && writes:
		return misuse(c, "--salvage is read-only, so it cannot go with --rw or --overlay")
	case opts.Force && !writes:
		return misuse(c, "--force goes with --rw or --overlay")
	}
	keys, err := openKeys(c)
	if err != nil {
		return err
	}
	if !c.Bool("foreground") && !daemon.IsChild() {
		return daemon.Start(keys.serve)
	}
	s := &service{dir: dir, foreground: c.Bool("foreground"), keys: keys}
	s.mount = func(warn func(error)) (*fusefs.Server, error) {
		return fusefs.Mount(dir, s.machine.Disks, fusefs.Options{
			AllowOther: c.Bool("allow-other"), Warn: warn, Cache: opts.Cache, Keys: keys, MountFlags: c.StringSlice(kernelFlag),
			States: s.machine.States,
		})
	}
	s.open = func() error { return s.openImages(images, opts) }
	s.announce = func(paths []string) error {
		_, err := fmt.Println(strings.Join(paths, "\n"))
		return err
	}
	return s.run()
}

// wantsReadOnly takes -o as people type it for mount(8), and --ro.
func wantsReadOnly(c *cli.Context) (bool, error) {
	for _, options := range c.StringSlice("o") {
		for _, option := range splitMountOptions(options) {
			if option != "ro" {
				return false, misuse(c, "-o takes only ro, not %q; give anything else as a flag, or use mount -t diskfuse", option)
			}
		}
	}
	return c.Bool("ro") || c.IsSet("o"), nil
}

// isOneFile reports whether --overlay is sure to mean a file and not a folder.
func isOneFile(overlay string) bool {
	if info, err := os.Stat(overlay); err == nil {
		return !info.IsDir()
	}
	return imgfmt.FormatByExtension(overlay) != ""
}
