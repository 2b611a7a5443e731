package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
)

const typesHelp = "The name chooses the format: .vmdk, .vhd or .vhdx. Without --type, a VMDK is monolithicSparse\n" +
	"and the others are dynamic. The types dynamic and fixed are for VHD and VHDX, and the rest for VMDK."

func createCommand() *cli.Command {
	return &cli.Command{
		Name: "create", ArgsUsage: "IMAGE SIZE", Usage: "make an empty VMDK, VHD or VHDX",
		Description: "SIZE is in bytes, or has K, M, G or T for powers of 1024. Nothing is ever overwritten.\n" + typesHelp,
		Flags:       []cli.Flag{typeFlag()},
		Action: func(c *cli.Context) error {
			size, err := parseSize(c.Args().Get(1))
			if err != nil {
				return misuse(c, "%v", err)
			}
			imageType, err := chosenType(c)
			if err != nil {
				return err
			}
			if err := imgfmt.Create(c.Args().First(), imageType, size); err != nil {
				return err
			}
			warnIfMisnamed(c.Args().First())
			return nil
		},
	}
}

// warnIfMisnamed says so if --type has made another format than the image's name promises.
func warnIfMisnamed(image string) {
	d, err := imgfmt.Open(image, imgfmt.Options{})
	if err != nil {
		return // whoever opens it next is told why
	}
	defer func() { _ = d.Close() }() // it is read-only
	if made, named := d.Layers()[0].Format, imgfmt.FormatByExtension(image); named != "" && named != made {
		messages.warn(fmt.Errorf("%s: despite its name this image is a %s", image, strings.ToUpper(string(made))))
	}
}

func typeFlag() cli.Flag {
	return &cli.StringFlag{Name: "type", Usage: "the new image's `TYPE`: " + strings.Join(imgfmt.CreateTypes(), ", ")}
}

// chosenType returns the value of --type, which may be empty.
func chosenType(c *cli.Context) (string, error) {
	// The specification spells the split types both ways.
	imageType, types := strings.Replace(strings.ToLower(c.String("type")), "2gb", "twogb", 1), imgfmt.CreateTypes()
	if imageType != "" && !slices.ContainsFunc(types, func(known string) bool { return strings.EqualFold(known, imageType) }) {
		return "", misuse(c, "--type takes one of %s, not %q", strings.Join(types, ", "), c.String("type"))
	}
	return imageType, nil
}
