package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
)

func convertCommand() *cli.Command {
	return &cli.Command{
		Name: "convert", ArgsUsage: "IMAGE NEW", Usage: "flatten a disk into a new VMDK, VHD or VHDX",
		Description: "NEW has the disk's size and holes, and no parent. It appears only once it is whole, and never\n" +
			"replaces a file. For a raw copy, use export.\n" + typesHelp,
		Flags:  withSourceFlags(typeFlag()),
		Action: withSource(runConvert),
	}
}

func runConvert(c *cli.Context, d source) error {
	imageType, err := chosenType(c)
	if err != nil {
		return err
	}
	if c.Args().Get(1) == "-" {
		return misuse(c, "NEW must be a file; diskfuse export writes a raw disk to stdout")
	}
	if imgfmt.FormatByExtension(c.Args().Get(1)) == imgfmt.Raw {
		return misuse(c, "%s is named like a raw disk, which diskfuse export makes", c.Args().Get(1))
	}
	defer messages.endProgress()
	opts := imgfmt.ConvertOptions{
		Type: imageType, Warn: messages.warn, SectorSize: d.sectorSize, Files: filesOf(d.disks...),
		Progress: func(done, total int64) { messages.progress("converting", done, total) },
	}
	return interruptibly(c.Context, func(ctx context.Context) error { return imgfmt.Convert(ctx, d.Source, c.Args().Get(1), opts) })
}
