package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/guesttree"
)

// This file opens what a command's arguments mean. Package imgfmt decides that.

// imagesOf returns the first argument, and the other disks that --with gives.
func imagesOf(c *cli.Context) []string {
	return slices.Concat([]string{c.Args().First()}, c.StringSlice("with"))
}

// presentDisks returns the disks to read as one guest, and says so if some that were given are not among them.
func presentDisks(m *imgfmt.Machine) ([]*imgfmt.Disk, error) {
	disks, err := m.Present()
	if err == nil && len(m.States) > 1 {
		var names []string
		for _, d := range disks {
			names = append(names, d.Name())
		}
		messages.note(fmt.Sprintf("some of the images are other states of the same disks: taking %s", strings.Join(names, ", ")))
	}
	return disks, err
}

// withMachine runs use on the machine that a command's one IMAGE and its --with mean.
func withMachine(c *cli.Context, use func(m *imgfmt.Machine, present []*imgfmt.Disk, opts imgfmt.Options) error) error {
	opts, err := openOptions(c)
	if err != nil {
		return err
	}
	m, err := imgfmt.OpenMachine(imagesOf(c), opts)
	if messages.endProgress(); err != nil {
		return err
	}
	defer func() { _ = m.Close() }() // it is read-only
	present, err := presentDisks(m)
	if err != nil {
		return err
	}
	return use(m, present, opts)
}

// withGuest returns the action of a command that reads a machine's files.
func withGuest(use func(*cli.Context, *guesttree.Machine) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		keys, err := openKeys(c)
		if err != nil {
			return err
		}
		return withMachine(c, func(_ *imgfmt.Machine, present []*imgfmt.Disk, opts imgfmt.Options) error {
			return use(c, guesttree.Open(present, guestOptions(c, opts, keys)))
		})
	}
}

// withDisk returns the action of a command that reads one disk.
func withDisk(use func(*cli.Context, *imgfmt.Disk) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		opts, err := openOptions(c)
		if err != nil {
			return err
		}
		if c.IsSet("with") {
			messages.warn(errors.New("--with is ignored, as only one whole disk is read"))
		}
		d, err := imgfmt.Open(c.Args().First(), opts)
		if messages.endProgress(); err != nil {
			return err
		}
		defer func() { _ = d.Close() }() // it is read-only
		return use(c, d)
	}
}
