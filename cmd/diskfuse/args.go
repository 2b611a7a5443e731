package main

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// flagsFirst moves a command's flags in front of its other arguments, where the
// parser wants them.
func flagsFirst(app *cli.App, args []string) []string {
	if len(args) == 0 || app.Command(args[0]) == nil {
		return args
	}
	takesValue := func(arg string) bool {
		return slices.ContainsFunc(app.Command(args[0]).Flags, func(f cli.Flag) bool {
			_, isBool := f.(*cli.BoolFlag)
			return !isBool && slices.Contains(f.Names(), strings.TrimLeft(arg, "-"))
		})
	}
	flags, others := []string{args[0]}, []string{"--"}
	for i := 1; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "--":
			return slices.Concat(flags, others, args[i+1:])
		case arg == "--help" || arg == "-h":
			return []string{args[0], arg}
		case arg == "-" || !strings.HasPrefix(arg, "-"):
			others = append(others, arg)
		case takesValue(arg) && i+1 == len(args):
			return append(flags, arg) // for the parser to refuse
		case takesValue(arg):
			flags = append(flags, arg, args[i+1])
			i++
		default:
			flags = append(flags, arg)
		}
	}
	return append(flags, others...)
}

// checkArguments holds a command's arguments against its ArgsUsage.
func checkArguments(c *cli.Context) error {
	wanted := c.Command.ArgsUsage
	count := len(strings.Fields(wanted))
	if c.NArg() < count-strings.Count(wanted, "[") || c.NArg() > count && !strings.Contains(wanted, "...") || slices.Contains(c.Args().Slice(), "") {
		return misuse(c, "%s takes %s", c.Command.Name, wanted)
	}
	return nil
}

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([KMGT])I?)?B?$`)

// parseSize reads a size such as 256M or 1.5GiB. Units are powers of 1024.
func parseSize(text string) (int64, error) {
	if match := sizePattern.FindStringSubmatch(strings.ToUpper(text)); match != nil {
		size, _ := new(big.Rat).SetString(match[1])
		if match[2] != "" {
			size.Mul(size, big.NewRat(1<<(10*(1+strings.Index("KMGT", match[2]))), 1))
		}
		if size.IsInt() && size.Cmp(big.NewRat(math.MaxInt64/2, 1)) < 0 {
			return size.Num().Int64(), nil
		}
	}
	return 0, fmt.Errorf("%q is not a size in whole bytes, such as 4096, 256M or 20G", text)
}
