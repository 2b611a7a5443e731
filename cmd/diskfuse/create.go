package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
)

func createCommand() *cli.Command {
	types := imgfmt.CreateTypes()
	var titles, defaults []string
	for _, d := range imgfmt.CreateDefaults() {
		titles, defaults = append(titles, d.Title), append(defaults, "NAME"+d.Extension+" is "+d.Type)
	}
	return &cli.Command{
		Name: "create", ArgsUsage: "IMAGE SIZE", Usage: "make an empty image: " + strings.Join(titles, ", "),
		Description: "SIZE is in bytes, or has K, M, G or T for powers of 1024. Nothing is ever overwritten.\n" +
			"Without --type, " + strings.Join(defaults, ", ") + ".",
		Flags: []cli.Flag{&cli.StringFlag{Name: "type", Usage: "the image's `TYPE`: " + strings.Join(types, ", ")}},
		Action: func(c *cli.Context) error {
			size, err := parseSize(c.Args().Get(1))
			if err != nil {
				return misuse(c, "%v", err)
			}
			// The specification spells the split types both ways.
			imageType := strings.Replace(strings.ToLower(c.String("type")), "2gb", "twogb", 1)
			if imageType != "" && !slices.ContainsFunc(types, func(known string) bool { return strings.EqualFold(known, imageType) }) {
				return misuse(c, "--type takes one of %s, not %q", strings.Join(types, ", "), c.String("type"))
			}
			return imgfmt.Create(c.Args().First(), imageType, size)
		},
	}
}
