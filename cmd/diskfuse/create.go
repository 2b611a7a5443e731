package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
)

func createCommand() *cli.Command {
	var titles, defaults []string
	for _, d := range imgfmt.CreateDefaults() {
		titles, defaults = append(titles, d.Title), append(defaults, "NAME"+d.Extension+" is "+d.Type)
	}
	return &cli.Command{
		Name: "create", ArgsUsage: "IMAGE SIZE", Usage: "make an empty image: " + strings.Join(titles, ", "),
		Description: "SIZE is in bytes, or has K, M, G or T for powers of 1024. Nothing is ever overwritten.\n" +
			"Without --type, " + strings.Join(defaults, ", ") + ".",
		Flags: []cli.Flag{typeFlag()},
		Action: func(c *cli.Context) error {
			size, err := parseSize(c.Args().Get(1))
			if err != nil {
				return misuse(c, "%v", err)
			}
			imageType, err := chosenType(c)
			if err != nil {
				return err
			}
			return imgfmt.Create(c.Args().First(), imageType, size)
		},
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
