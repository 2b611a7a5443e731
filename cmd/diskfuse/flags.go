package main

import (
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// heapAllowance is what the heap may hold besides the cache before the
// collector works harder.
const heapAllowance = 32 << 20

func boolFlag(name, usage string, aliases ...string) cli.Flag {
	return &cli.BoolFlag{Name: name, Aliases: aliases, Usage: usage, DisableDefaultText: true}
}

func jsonFlag() cli.Flag { return boolFlag("json", "print JSON; sizes and offsets are bytes") }

// withOpenFlags adds the flags that say how to find and read an image.
func withOpenFlags(own ...cli.Flag) []cli.Flag {
	const category = "finding and reading the image"
	return append(own,
		&cli.StringSliceFlag{Name: "parent", Category: category, KeepSpace: true, Usage: "a parent image is at `FILE`; repeatable"},
		&cli.StringSliceFlag{Name: "allow-path", Category: category, KeepSpace: true, Usage: "let the image use extents or devices under `PATH`; repeatable"},
		&cli.BoolFlag{Name: "confine", Category: category, DisableDefaultText: true, Usage: "follow no parent outside the image's folder"},
		&cli.BoolFlag{Name: "salvage", Category: category, DisableDefaultText: true, Usage: "read what is left of a damaged or incomplete image; lost ranges read as zeros"},
		&cli.StringFlag{Name: "format", Category: category, Usage: "skip detection: `FORMAT` is " + formatChoice()},
		&cli.StringFlag{Name: "disk", Category: category, Usage: "choose one `DISK` of an OVA, by its name or its number from 1"},
		&cli.StringFlag{Name: "cache-size", Category: category, Value: "128M", Usage: "keep up to `SIZE` of tables and inflated grains"},
	)
}

// formatChoice words the values of --format as "a, b or c".
func formatChoice() string {
	var names []string
	for _, format := range imgfmt.Formats() {
		names = append(names, string(format))
	}
	last := len(names) - 1
	return strings.Join(names[:last], ", ") + " or " + names[last]
}

func openOptions(c *cli.Context) (imgfmt.Options, error) {
	opts := imgfmt.Options{
		Parents: c.StringSlice("parent"), AllowPaths: c.StringSlice("allow-path"),
		Confine: c.Bool("confine"), Salvage: c.Bool("salvage"), Disk: c.String("disk"),
		Format: imgfmt.Format(strings.ToLower(c.String("format"))), Warn: messages.warn,
	}
	if opts.Format != "" && !slices.Contains(imgfmt.Formats(), opts.Format) {
		return opts, misuse(c, "--format takes %s, not %q", formatChoice(), opts.Format)
	}
	if slices.Contains(opts.AllowPaths, "") || slices.Contains(opts.Parents, "") {
		return opts, misuse(c, "--parent and --allow-path take a path, not an empty string")
	}
	size, err := parseSize(c.String("cache-size"))
	if err != nil {
		return opts, misuse(c, "--cache-size: %v", err)
	}
	opts.Cache = imgfmt.NewCache(size)
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(size + heapAllowance)
	}
	return opts, nil
}

// withDisk returns the action of a command that reads the one image that is
// its first argument.
func withDisk(use func(*cli.Context, *imgfmt.Disk) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		opts, err := openOptions(c)
		if err != nil {
			return err
		}
		d, err := imgfmt.Open(c.Args().First(), opts)
		if err != nil {
			return err
		}
		defer func() { _ = d.Close() }() // it is read-only
		return use(c, d)
	}
}

// withGuestFlags adds the flags that say how to read an image and the file systems in it.
func withGuestFlags(own ...cli.Flag) []cli.Flag {
	return withOpenFlags(append(own,
		boolFlag("no-replay", "show each file system as it lies, without its journal"),
		boolFlag("shadows", "also show Volume Shadow Copies, as part2-shadow1 and on"),
		keyFileFlag(),
	)...)
}

func guestOptions(c *cli.Context, opts imgfmt.Options, keys volume.Keys) guesttree.Options {
	scan := volume.Options{Cache: (*blockcache.Cache)(opts.Cache), Keyring: volume.NewKeyring(keys), Shadows: c.Bool("shadows")}
	return guesttree.Options{Options: scan, NoReplay: c.Bool("no-replay"), Warn: messages.warn}
}

// withGuest returns the action of a command that reads the files of the machine
// that is its first argument.
func withGuest(use func(*cli.Context, *guesttree.Machine) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		opts, err := openOptions(c)
		if err != nil {
			return err
		}
		keys, err := openKeys(c)
		if err != nil {
			return err
		}
		disks, err := imgfmt.OpenAll(c.Args().First(), opts)
		if err != nil {
			return err
		}
		defer func() {
			for _, d := range disks {
				_ = d.Close() // it is read-only
			}
		}()
		return use(c, guesttree.Open(disks, guestOptions(c, opts, keys)))
	}
}
