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

// withFlag is for the commands that take only one IMAGE.
func withFlag() cli.Flag {
	return &cli.StringSliceFlag{Name: "with", KeepSpace: true, Usage: "`IMAGE` is another disk of the machine; repeatable"}
}

// withOpenFlags adds the flags that say how to find and read an image.
func withOpenFlags(own ...cli.Flag) []cli.Flag {
	const category = "finding and reading the image"
	return append(own,
		&cli.StringSliceFlag{Name: "parent", Category: category, KeepSpace: true, Usage: "a parent image is at `FILE`; repeatable"},
		&cli.StringSliceFlag{Name: "allow-path", Category: category, KeepSpace: true, Usage: "let the image use files or devices under `PATH`, outside its own folder; repeatable"},
		&cli.BoolFlag{Name: "confine", Category: category, DisableDefaultText: true, Usage: "follow no parent outside the image's folder"},
		&cli.BoolFlag{Name: "salvage", Category: category, DisableDefaultText: true, Usage: "read what is left of a damaged or incomplete image; lost ranges read as zeros"},
		&cli.StringFlag{Name: "format", Category: category, Usage: "skip detection: `FORMAT` is " + formatChoice()},
		&cli.StringFlag{Name: "disk", Category: category, Usage: "choose one `DISK` of a machine, by its name or its number from 1"},
		&cli.StringFlag{Name: "snapshot", Category: category, Usage: "read the disks as they were at the snapshot `NAME`, which diskfuse info lists"},
		&cli.StringFlag{Name: "cache-size", Category: category, Value: "128M", Usage: "keep up to `SIZE` of metadata and decompressed data in memory"},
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
		Format: imgfmt.Format(strings.ToLower(c.String("format"))), Snapshot: c.String("snapshot"),
		Warn: messages.warn, Note: messages.note,
		Unpacking: func(done, total int64) { messages.progress("unpacking", done, total) },
	}
	if opts.Format != "" && !slices.Contains(imgfmt.Formats(), opts.Format) {
		return opts, misuse(c, "--format takes %s, not %q", formatChoice(), opts.Format)
	}
	if slices.Contains(opts.AllowPaths, "") || slices.Contains(opts.Parents, "") {
		return opts, misuse(c, "--parent and --allow-path take a path, not an empty string")
	}
	if slices.Contains(c.StringSlice("with"), "") || c.IsSet("snapshot") && opts.Snapshot == "" {
		return opts, misuse(c, "--with and --snapshot take a name, not an empty string")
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

// withGuestFlags adds the flags that say how to read an image and the file systems in it.
func withGuestFlags(own ...cli.Flag) []cli.Flag {
	return withOpenFlags(append(own,
		boolFlag("no-replay", "show each file system as it lies on the disk, without replaying its journal"),
		boolFlag("shadows", "also show Volume Shadow Copies, as part2-shadow1 and on"),
		keyFileFlag(),
	)...)
}

func guestOptions(c *cli.Context, opts imgfmt.Options, keys volume.Keys) guesttree.Options {
	scan := volume.Options{Cache: (*blockcache.Cache)(opts.Cache), Keyring: volume.NewKeyring(keys), Shadows: c.Bool("shadows")}
	return guesttree.Options{Options: scan, NoReplay: c.Bool("no-replay"), Warn: messages.warn}
}
