package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/printable"
)

func commitCommand() *cli.Command {
	return &cli.Command{
		Name: "commit", ArgsUsage: "IMAGE", Usage: "merge an overlay or snapshot into its parent",
		Description: "IMAGE is the overlay's or snapshot's own file. Afterwards its parent holds the whole disk, and any\n" +
			"other child of that parent no longer fits it. Nothing is deleted. If the commit is cut off, IMAGE\n" +
			"still reads as the same disk, and running commit again finishes the job.",
		Flags:  withOpenFlags(boolFlag("force", "commit although it may harm another snapshot, a running VM or its backups")),
		Action: runCommit,
	}
}

func runCommit(c *cli.Context) error {
	opts, err := openOptions(c)
	if err != nil {
		return err
	}
	opts.Force = c.Bool("force")
	var done imgfmt.Committed
	err = interruptibly(c.Context, func(ctx context.Context) (err error) {
		defer messages.endProgress()
		done, err = imgfmt.Commit(ctx, c.Args().First(), imgfmt.CommitOptions{
			Options: opts, Progress: func(done, total int64) { messages.progress("committing", done, total) },
		})
		return err
	})
	if err != nil {
		return err
	}
	top := done.Files[0]
	if len(done.Files) > 1 {
		top += " with its other files"
	}
	fate := "can be deleted, once no virtual machine refers to it"
	if len(done.Children) > 0 {
		fate = "must stay, because it is the parent of " + strings.Join(done.Children, ", ")
	}
	_, err = fmt.Printf("%s now holds the disk.\n%s %s.\n", printable.Line(done.Parent), printable.Line(top), printable.Line(fate))
	return err
}
